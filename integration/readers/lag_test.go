package readers

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const maxLag = 2 * time.Second

func (c trio) admin(t *testing.T, statement string) {
	t.Helper()
	_, err := c.Nodes[0].Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(h.Context(t)))
}

// hold keeps a replica from applying, while it seems to replicate as usual.
func (c trio) hold(t *testing.T, n *testdb.Node) (release func()) {
	ctx := h.Context(t)
	if c.Engine == dsn.Postgres {
		require.NoError(t, n.PauseApply(ctx))
		return func() { require.NoError(t, n.ResumeApply(ctx)) }
	}
	conn, err := n.Admin().Conn(ctx)
	require.NoError(t, err)
	_, err = conn.ExecContext(ctx, "lock tables items read")
	require.NoError(t, err)
	return func() {
		_, err := conn.ExecContext(ctx, "unlock tables")
		require.NoError(t, err)
		require.NoError(t, conn.Close())
	}
}

func awaitProblem(t *testing.T, svc *h.Service, n *testdb.Node, text string) {
	t.Helper()
	h.Eventually(t, "the problem is: "+text, func() bool { return strings.Contains(svc.Host(n.Addr).Problem, text) })
}

// neverLate watches both readers for twice the limit.
func (c trio) neverLate(t *testing.T, svc *h.Service) {
	t.Helper()
	begun := time.Now()
	h.Eventually(t, "twice max_lag has passed", func() bool {
		for _, n := range c.Nodes[1:] {
			host := svc.Host(n.Addr)
			require.LessOrEqual(t, host.Lag, maxLag)
			require.Contains(t, []string{"", "slow to answer a probe"}, host.Problem)
		}
		return time.Since(begun) > 2*maxLag
	})
	c.awaitSpread(t, svc.View("Reports"), 1, 2)
}

func TestMaxLag(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		c := start(t, s)
		limited := alias.Pool{Failover: failover.Config{MaxLag: maxLag}}
		if s.Engine == dsn.Postgres {
			c.admin(t, "revoke execute on function pg_last_wal_replay_lsn from public")
		}
		svc := c.open(t, limited)
		orders, search, reports := svc.View("Orders"), svc.View("Search"), svc.View("Reports")
		step := func(name string, run func(*testing.T)) { require.True(t, t.Run(name, run)) }

		step("a missing privilege is named, and granting it is enough", func(t *testing.T) {
			privilege := s.Pick("EXECUTE", "REPLICA MONITOR")
			awaitProblem(t, svc, c.Nodes[1], privilege)
			awaitProblem(t, svc, c.Nodes[2], privilege)
			assert.Equal(t, 0, c.node(t, search.Caller))
			require.ErrorContains(t, reports.Ping(h.Context(t)), privilege)

			c.admin(t, s.Pick("grant execute on function pg_last_wal_replay_lsn to public", h.GrantReplicaStatus()))
			settle(t, svc)
			c.awaitSpread(t, search, 1, 2)
			warnings := svc.Events(pool.EventWarning)
			require.Len(t, warnings, 2, "one for each reader")
			assert.ErrorContains(t, warnings[0].Err, privilege)
		})

		step("an idle primary makes no reader late", func(t *testing.T) {
			require.NoError(t, orders.Insert(h.Context(t), 1))
			c.neverLate(t, svc)
			assert.Equal(t, map[int]int{0: 1}, c.spread(t, orders, 1))
			c.awaitSpread(t, c.open(t, limited).View("Reports"), 1, 2)
		})

		step("a late reader is out until it catches up", func(t *testing.T) {
			release := c.hold(t, c.Nodes[1])
			require.NoError(t, orders.Insert(h.Context(t), 2))
			awaitProblem(t, svc, c.Nodes[1], "behind, and max_lag is 2s")
			assert.Greater(t, svc.Host(c.Nodes[1].Addr).Lag, maxLag)
			assert.Equal(t, map[int]int{2: 10}, c.spread(t, reports, 10))
			assert.Equal(t, map[int]int{2: 10}, c.spread(t, c.open(t, limited).View("Reports"), 10), "from a new pool's first call on")
			release()
			c.awaitSpread(t, reports, 1, 2)
			assert.Equal(t, 2, h.Count(t, c.Nodes[1]))
		})

		step("readers that are cut off from the writer are out", func(t *testing.T) {
			ctx := h.Context(t)
			for _, n := range c.Nodes[1:] {
				require.NoError(t, n.PauseReplication(ctx))
			}
			require.NoError(t, orders.Insert(ctx, 3))
			h.Eventually(t, "no reader is left", func() bool { return !svc.Alias("Reports").Ready })
			assert.Equal(t, map[int]int{0: 10}, c.spread(t, search, 10))
			require.ErrorContains(t, reports.Ping(h.Within(t, 100*time.Millisecond)), "behind")
			for _, n := range c.Nodes[1:] {
				require.NoError(t, n.ResumeReplication(ctx))
			}
			require.NoError(t, c.WaitReplicated(ctx))
			c.awaitSpread(t, search, 1, 2)
		})

		step("readers keep serving when the writer dies", func(t *testing.T) {
			c.Nodes[0].Kill()
			c.neverLate(t, svc)
			c.awaitSpread(t, c.open(t, limited).View("Reports"), 1, 2)
		})
	})
}
