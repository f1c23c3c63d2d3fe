package readers

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestCallsPassOverAReaderThatIsFull(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), start(t, s)
		require.NoError(t, c.Nodes[0].LimitConnections(ctx, 2))
		require.NoError(t, c.WaitReplicated(ctx))
		// The monitors of two pools take both places on a node.
		fill := func(n *testdb.Node) { settle(t, c.open(t, alias.Pool{URL: c.URL(n)})) }
		p := alias.Pool{MaxConns: 1, Failover: failover.Config{ReaderStrategy: failover.RoundRobin}}
		p.Topology.Refresh, p.Topology.StallAfter = time.Hour, time.Hour // no slow probe leaves a reader out
		svc := c.open(t, p)
		settle(t, svc)
		reports := svc.View("Reports")

		fill(c.Nodes[1])
		h.Eventually(t, "the full reader has been tried", func() bool {
			require.Equal(t, map[int]int{2: 10}, c.spread(t, reports, 10))
			return svc.Host(c.Nodes[1].Addr).DialErrors > 0
		})

		require.NoError(t, c.Nodes[0].LimitConnections(ctx, 1))
		require.NoError(t, c.WaitReplicated(ctx))
		conn := c.pinOn(t, reports, 2)
		require.NoError(t, conn.Exec(ctx, "begin")) // so that it is closed on its return
		conn.Release()
		err := reports.Ping(ctx)
		require.ErrorContains(t, err, s.Pick("too many connections", "max_user_connections"), "with every reader full")
		assert.True(t, pool.SafeToRetry(err))
	})
}
