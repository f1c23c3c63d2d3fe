package election

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// openAfterFailover returns a pool that has written to the second node, and has
// never seen the first, which is down.
func (r *rig) openAfterFailover() *client {
	r.t.Helper()
	next := r.Nodes[1]
	r.crash(r.Nodes[0])
	r.promote(next)
	c := r.open(alias.Pool{})
	c.writesTo(next.Addr, next)
	c.awaitProbes()
	return c
}

func TestUnknownStalePrimaryWhileTheWriterIsReadOnly(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		c := r.openAfterFailover()
		r.boot(stale)
		c.AwaitHost(stale.Addr, pool.HostBarred)
		c.awaitProbes()

		r.demote(next)
		c.AwaitHost(next.Addr, pool.HostReader)
		_ = c.refuses()
		require.NoError(t, next.SetReadOnly(h.Context(t), false))
		c.writes(next)
	})
}

func TestUnknownStalePrimaryWhileTheWriterIsDown(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		c := r.openAfterFailover()
		next.Kill()
		c.AwaitHost(next.Addr, pool.HostDown)

		r.boot(stale)
		c.awaitAnswer(stale.Addr)
		_ = c.refuses()
		r.boot(next)
		c.writes(next)
	})
}

func TestWritableReplicaWhileTheOnlyOtherHostIsReadOnly(t *testing.T) {
	on(t, mariadb, 2, func(t *testing.T, r *rig) {
		primary, replica := r.Nodes[0], r.Nodes[1]
		r.showReplication()
		c := r.serve(alias.Pool{})
		r.admin(replica, "set global read_only = off")
		c.AwaitHost(replica.Addr, pool.HostBarred)
		c.awaitProbes()

		r.demote(primary)
		c.AwaitHost(primary.Addr, pool.HostReader)
		_ = c.refuses()
		require.NoError(t, primary.SetReadOnly(h.Context(t), false))
		c.writes(primary)
	})
}

// promoteWithARestart makes the second node a primary that has taken a write, and brings
// the first back unfenced. The pool sees none of the steps.
func (r *rig) promoteWithARestart(p alias.Pool) *client {
	r.t.Helper()
	stale, next := r.Nodes[0], r.Nodes[1]
	p.Topology = asleep
	c := r.serve(p)
	r.crash(stale)
	r.promote(next)
	next.Kill()
	r.boot(next)
	r.admin(next, "insert into items values (-1)")
	r.boot(stale)
	return c
}

func TestStandbyThatWasPromotedWithARestart(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		r.showReplication()
		r.promoteWithARestart(alias.Pool{}).writes(r.Nodes[1])
	})
}

// Without REPLICATION CLIENT, MySQL does not show that the standby has stopped replicating.
func TestStandbyThatMayHaveBeenPromotedWithARestart(t *testing.T) {
	on(t, mariadb, 2, func(t *testing.T, r *rig) {
		var addrs []dsn.Addr
		for _, n := range r.Nodes {
			door := h.Proxy(t, n)
			door.Intercept(func(c testdb.Chunk) testdb.Verdict { // makes MariaDB as silent
				return testdb.Replace(bytes.ReplaceAll(c.Data, []byte("Slaves_running"), []byte("No_such_status")))
			})
			addrs = append(addrs, door.Addr)
		}
		c := r.promoteWithARestart(alias.Pool{URL: r.URLFor(addrs...)})
		_ = c.refuses()
		for _, addr := range addrs {
			c.AwaitHost(addr, pool.HostBarred)
		}
		assert.Zero(t, h.Count(t, r.Nodes[0]))
	})
}

func TestIdlePoolFindsThePromotedHostBehindAVirtualAddress(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		vip := r.name(stale)
		c := r.open(alias.Pool{URL: r.URLFor(vip.Addr, stale.Addr, next.Addr), Topology: asleep})
		c.awaitTwins(vip.Addr, stale.Addr)
		c.AwaitHost(next.Addr, pool.HostReader)

		r.crash(stale)
		r.promote(next)
		vip.moveTo(next)
		r.boot(stale)
		c.writes(next)
	})
}

func TestOtherClusterStaysBarredWhenTheDeadWriterLeavesTheURL(t *testing.T) {
	on(t, postgres, 2, func(t *testing.T, r *rig) {
		primary, standby := r.Nodes[0], r.Nodes[1]
		foreign := start(t, r.Suite, testdb.Options{}).Nodes[0]
		mistake := r.name(foreign)
		mistake.unplug()
		c := r.open(alias.Pool{URL: r.URLFor(primary.Addr, standby.Addr, mistake.Addr)})
		c.writesTo(primary.Addr, primary)
		mistake.moveTo(foreign)
		c.awaitForeign(mistake.Addr)

		r.crash(primary)
		c.config.URL = r.URLFor(standby.Addr, mistake.Addr)
		c.reload()
		c.awaitAnswer(standby.Addr)
		_ = c.refuses()
		r.promote(standby)
		c.writesTo(standby.Addr, standby)
		assert.Zero(t, h.Count(t, foreign))
	})
}

// The first node has all that its own successor had, and lacks the third's write.
func TestFormerPrimaryRebuiltFromAStaleOne(t *testing.T) {
	onEngines(t, 3, func(t *testing.T, r *rig) {
		first, second, third := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		front := r.name(first)
		c := r.serve(alias.Pool{URL: r.URLFor(front.Addr, second.Addr, third.Addr)})
		r.crash(first)
		front.unplug()
		r.promote(second, third, first)
		c.writesTo(second.Addr, second)
		c.awaitProbes()
		r.crash(second)
		r.promote(third)
		c.writesTo(third.Addr, third)
		c.awaitProbes()

		r.promote(first) // on PostgreSQL, to a timeline with the number of the third's
		front.moveTo(first)
		c.AwaitHost(front.Addr, pool.HostBarred)
		third.Kill()
		c.AwaitHost(third.Addr, pool.HostDown)
		_ = c.refuses()
		r.boot(third)
		c.writes(third)
	})
}

// Both are promoted from the first node, so their timelines have one number.
func TestStandbyPromotedAfterItsSibling(t *testing.T) {
	on(t, postgres, 3, func(t *testing.T, r *rig) {
		next, late := r.Nodes[1], r.Nodes[2]
		c := r.serve(alias.Pool{})
		r.crash(r.Nodes[0])
		r.promote(next)
		c.writesTo(next.Addr, next)
		r.promote(late)
		c.AwaitHost(late.Addr, pool.HostBarred)
		c.awaitProbes()

		next.Kill()
		c.AwaitHost(next.Addr, pool.HostDown)
		_ = c.refuses()
		r.boot(next)
		c.writes(next)
	})
}

// The address led to the first node when the second replaced it.
func TestVirtualAddressOfAFormerWriterLeadsToANewOne(t *testing.T) {
	onEngines(t, 3, func(t *testing.T, r *rig) {
		first, second, third := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		vip := r.name(first)
		c := r.serve(alias.Pool{URL: r.URLFor(vip.Addr, second.Addr, third.Addr), Topology: asleep})
		r.crash(first)
		vip.unplug()
		r.promote(second, third)
		require.NoError(t, c.writer.Ping(h.Context(t)))

		r.crash(second)
		r.promote(third)
		vip.moveTo(third)
		c.restart()
		c.writes(third)
	})
}
