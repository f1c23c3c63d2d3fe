package hoststate_test

import (
	"io"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hoststate"
)

func addr(host string) dsn.Addr { return dsn.Addr{Host: host, Port: 5432} }

func TestProblemsNameEachHost(t *testing.T) {
	err := hoststate.Problems([]hoststate.Host{
		{Addr: addr("db1"), State: hoststate.Down, Err: io.EOF},
		{Addr: addr("db2"), State: hoststate.Reader},
		{Addr: addr("db3"), State: hoststate.Writer},
		{Addr: addr("::1"), State: hoststate.Unknown},
	})
	assert.EqualError(t, err, "db1:5432: EOF; db2:5432: is read-only; db3:5432: is the writer; [::1]:5432: has not answered yet")
	assert.ErrorIs(t, err, io.EOF)
}

func TestSnapshotAnswersRechecksUpToItsRound(t *testing.T) {
	view := hoststate.Snapshot{Hosts: []hoststate.Host{{Addr: addr("db1"), Rechecked: 9}, {Addr: addr("db2"), Rechecked: 4}}}
	assert.True(t, view.Answers(hoststate.Recheck{Addr: addr("db2"), Round: 4}))
	assert.False(t, view.Answers(hoststate.Recheck{Addr: addr("db2"), Round: 5}))
	assert.True(t, view.Answers(hoststate.Recheck{Addr: addr("db3"), Round: 5}), "nobody waits for a host that has left")
}
