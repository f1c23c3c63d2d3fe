package writer

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestContextThatEndsBeforeADemotionIsConfirmedIsReported(t *testing.T) {
	harness.Views(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		proxy := harness.Proxy(t, c.Nodes[0])
		p := alias.Pool{URL: c.URLFor(proxy.Addr), ConnectTimeout: harness.Patience}
		p.Failover.Mode, p.Topology.StallAfter, p.Topology.Refresh = failover.StrictWriter, harness.Patience, harness.Patience
		db := s.Open(t, harness.Config(p)).View("Slow")
		require.NoError(t, db.Insert(harness.Context(t), 1))
		require.NoError(t, c.Nodes[0].SetReadOnly(harness.Context(t), true))

		// The caller gives up when the probe that its error has caused goes out.
		ctx, cancel := context.WithCancel(harness.Context(t))
		defer cancel()
		var writer atomic.Int64
		proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
			if bytes.Contains(chunk.Data, []byte("insert into items")) {
				writer.Store(int64(chunk.Conn))
			}
			if conn := writer.Load(); conn != 0 && conn != int64(chunk.Conn) && chunk.ToServer {
				cancel()
				return testdb.Swallow
			}
			return testdb.Pass
		})
		err := db.Exec(ctx, "insert into items values (2)")
		assert.ErrorIs(t, err, context.Canceled)
		assert.ErrorContains(t, err, "read-only")
	})
}
