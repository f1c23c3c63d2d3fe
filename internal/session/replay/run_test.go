package replay

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

// A lock timeout ends the transaction on a MySQL server with innodb_rollback_on_timeout, and not on another.
func TestReplayStopsIfTheSameErrorEndsTheTransaction(t *testing.T) {
	ran, endsTx := 0, false
	driver := &enginetest.Driver{OnRun: func(c *enginetest.Conn, _ engine.Op) (engine.Result, error) {
		ran, c.Tx = ran+1, !endsTx
		return engine.Result{}, enginetest.ServerError(engine.SQL)
	}}
	link, _, err := engine.NewEndpoint(dsn.Addr{}).Dial(t.Context(), engine.DialOptions{Driver: driver, Timeout: time.Minute})
	require.NoError(t, err)
	j := New(dsn.MySQL)
	for range 2 {
		op := engine.Op{SQL: "delete from items"}
		entry := j.Keep(&op)
		result, _ := link.Run(t.Context(), op)
		j.Add(entry, &result)
	}
	require.NoError(t, j.Replay(t.Context(), &link))

	ran, endsTx = 0, true
	assert.Equal(t, differs(0), j.Replay(t.Context(), &link))
	assert.Equal(t, 1, ran, "the second would commit by itself")
}
