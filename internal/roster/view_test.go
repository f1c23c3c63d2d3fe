package roster_test

import (
	"io"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/roster"
)

func addr(host string) dsn.Addr { return dsn.Addr{Host: host, Port: 5432} }

func TestProblemsNameEachHost(t *testing.T) {
	err := roster.Problems([]roster.Host{
		{Addr: addr("db1"), State: roster.Down, Err: io.EOF},
		{Addr: addr("db2"), State: roster.Reader},
		{Addr: addr("db3"), State: roster.Writer},
		{Addr: addr("::1"), State: roster.Unknown},
	})
	assert.EqualError(t, err, "db1:5432: EOF; db2:5432: is read-only; db3:5432: is the writer; [::1]:5432: has not answered yet")
	assert.ErrorIs(t, err, io.EOF)
}

func TestViewResolvesDoubtsUpToItsRound(t *testing.T) {
	view := roster.View{Hosts: []roster.Host{{Addr: addr("db1"), Cleared: 9}, {Addr: addr("db2"), Cleared: 4}}}
	assert.True(t, view.Resolves(roster.Doubt{Addr: addr("db2"), Round: 4}))
	assert.False(t, view.Resolves(roster.Doubt{Addr: addr("db2"), Round: 5}))
	assert.True(t, view.Resolves(roster.Doubt{Addr: addr("db3"), Round: 5}), "nobody waits for a host that has left")
}
