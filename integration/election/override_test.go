package election

import (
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
	"github.com/standfast-db/standfast/topology"
)

func (c *client) accept(addr dsn.Addr) error { return c.AcceptWriter("main", addr.String()) }

// withBackup returns a name that leads to a primary on timeline 2, and a primary
// on timeline 1 that stands for its backup.
func (r *rig) withBackup() (only name, backup *testdb.Node) {
	r.t.Helper()
	r.promote(r.Nodes[1])
	return r.name(r.Nodes[1]), r.Nodes[0]
}

func TestOperatorAcceptsARestoredHost(t *testing.T) {
	onPostgresViews(t, 2, func(t *testing.T, r *rig) {
		only, backup := r.withBackup()
		c := r.serve(alias.Pool{URL: r.URLFor(only.Addr)})
		only.moveTo(backup)
		for _, replace := range []func(){func() {}, c.restart, c.reload} {
			replace()
			c.AwaitHost(only.Addr, pool.HostBarred)
			assert.ErrorContains(t, c.refuses(), "AcceptWriter")
		}

		require.NoError(t, c.accept(only.Addr))
		c.writes(backup)
		c.restart()
		c.writes(backup)
	})
}

func TestAcceptWriterRefuses(t *testing.T) {
	onEngines(t, 3, func(t *testing.T, r *rig) {
		primary, standby, dead := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		c := r.serve(alias.Pool{})
		dead.Kill()
		c.AwaitHost(dead.Addr, pool.HostDown)
		unlisted := r.name(primary)

		assert.ErrorContains(t, c.AcceptWriter("mian", primary.Addr.String()), "mian")
		assert.Error(t, c.AcceptWriter("main", ""))
		for _, addr := range []dsn.Addr{unlisted.Addr, standby.Addr, dead.Addr} {
			assert.ErrorContains(t, c.accept(addr), addr.String())
		}
		assert.Zero(t, unlisted.Accepted())
		c.writes(primary)

		require.NoError(t, c.accept(primary.Addr), "the writer itself")
		c.writes(primary)
		assert.Empty(t, c.Events(pool.EventWriterChanged))
		require.NoError(t, c.Close(h.Context(t)))
		assert.Error(t, c.accept(primary.Addr))
	})
}

func TestAcceptWriterHoldsWhenTheOverruledHostReturns(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		accepted, overruled := r.Nodes[0], r.Nodes[1]
		c := r.serve(alias.Pool{})
		c.leaveStale()
		overruled.Kill()
		c.AwaitHost(overruled.Addr, pool.HostDown)
		ctx, id := h.Context(t), r.id()
		waiting := h.Go(t, func() error { return c.writer.Insert(ctx, id) })
		h.Eventually(t, "the write waits", func() bool { return c.HeldBack("Slow") == 1 })

		require.NoError(t, c.accept(accepted.Addr))
		require.NoError(t, waiting())
		r.requireItem(accepted, id)
		r.boot(overruled)
		for _, replace := range []func(){func() {}, c.restart, c.reload} {
			replace()
			c.AwaitHost(overruled.Addr, pool.HostBarred)
			c.writes(accepted)
		}
		accepted.Kill()
		c.AwaitHost(accepted.Addr, pool.HostDown)
		_ = c.refuses()
		r.boot(accepted)
		c.writes(accepted)
		assert.Equal(t, 1, h.Count(t, overruled))
	})
}

// On PostgreSQL the third node's new timeline has the number of the overruled one.
func TestFailoverAfterALiveWriterWasOverruled(t *testing.T) {
	onEngines(t, 3, func(t *testing.T, r *rig) {
		accepted, overruled, third := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		c := r.serve(alias.Pool{})
		c.leaveStale()
		require.NoError(t, c.accept(accepted.Addr))
		c.writes(accepted)
		c.AwaitHost(overruled.Addr, pool.HostBarred)

		r.follow(third, accepted)
		c.AwaitHost(third.Addr, pool.HostReader)
		r.crash(accepted)
		r.promote(third)
		c.writesTo(third.Addr, third)
		assert.Equal(t, 1, h.Count(t, overruled))
	})
}

const reviveAfter = time.Second

// revivers opens two pools: one revives after reviveAfter, and one never does.
func (r *rig) revivers(url string) (soon, never *client) {
	r.t.Helper()
	p := alias.Pool{URL: url, Failover: failover.Config{Timeout: pause}}
	p.Topology.ReviveAfter = reviveAfter
	soon = r.serve(p)
	p.Topology.ReviveAfter = topology.Never
	return soon, r.serve(p)
}

// requireRevived checks that addr became the writer by the wait alone.
func (c *client) requireRevived(addr dsn.Addr, since time.Time) {
	t := c.r.t
	t.Helper()
	h.Eventually(t, "a writer is revived", func() bool { return len(c.Events(pool.EventWriterRevived)) > 0 })
	e := c.Events(pool.EventWriterRevived)[0]
	assert.Equal(t, addr.String(), e.Host)
	assert.GreaterOrEqual(t, e.Time.Sub(since), reviveAfter)
}

func TestTimeRestoresTheLastWritersAddress(t *testing.T) {
	on(t, postgres, 2, func(t *testing.T, r *rig) {
		only, backup := r.withBackup()
		soon, never := r.revivers(r.URLFor(only.Addr))
		restored := time.Now()
		only.moveTo(backup)

		soon.requireRevived(only.Addr, restored)
		soon.writesTo(only.Addr, backup)
		never.AwaitHost(only.Addr, pool.HostBarred)
		_ = never.refuses()
	})
}

func TestTimeRestoresARebuiltCluster(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		rebuilt := start(t, r.Suite, testdb.Options{Nodes: 2})
		first, second := r.name(r.Nodes[0]), r.name(r.Nodes[1])
		soon, never := r.revivers(r.URLFor(first.Addr, second.Addr))
		r.crash(r.Nodes[0])
		r.promote(r.Nodes[1])
		soon.writesTo(second.Addr, r.Nodes[1])
		never.writesTo(second.Addr, r.Nodes[1])
		// On MariaDB only these writes tell the two clusters apart.
		soon.awaitProbes()
		never.awaitProbes()

		replaced := time.Now()
		second.moveTo(rebuilt.Nodes[1])
		first.moveTo(rebuilt.Nodes[0])
		soon.writesTo(first.Addr, rebuilt.Nodes[0])
		soon.AwaitHost(second.Addr, pool.HostReader)
		soon.requireRevived(first.Addr, replaced)
		never.AwaitHost(first.Addr, pool.HostBarred)
		_ = never.refuses()
		require.NoError(t, never.accept(first.Addr))
		never.writes(rebuilt.Nodes[0])
		never.AwaitHost(second.Addr, pool.HostReader)
	})
}
