package election

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

func TestStalePrimaryStaysBarredThroughASwitchover(t *testing.T) {
	onViews(t, 3, func(t *testing.T, r *rig) {
		stale, second, third := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		c := r.serve(alias.Pool{})
		c.leaveStale()

		r.demote(second)
		c.AwaitHost(second.Addr, pool.HostReader)
		_ = c.refuses()
		r.promote(third)
		c.writes(third)
		assert.Equal(t, pool.HostBarred, c.Host(stale.Addr).State)
		assert.Zero(t, h.Count(t, stale))
	})
}

// impatient has every wait of the pool end well within a pause.
var impatient = alias.Pool{
	Failover: failover.Config{Timeout: pause / 4},
	Topology: topology.Config{ReviveAfter: pause / 4},
}

// asleep probes only when a call meets a fault.
var asleep = topology.Config{Refresh: time.Hour, HighRefresh: time.Hour, StallAfter: time.Hour}

func TestWaitingDoesNotRestoreAStalePrimary(t *testing.T) {
	onViews(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		c := r.serve(impatient)
		c.leaveStale()

		next.Kill()
		c.AwaitHost(next.Addr, pool.HostDown)
		time.Sleep(pause)
		assert.ErrorContains(t, c.refuses(), "AcceptWriter")
		for _, replace := range []func(){c.restart, c.reload} {
			replace()
			c.AwaitHost(next.Addr, pool.HostDown)
			time.Sleep(pause)
			_ = c.refuses()
		}
		r.boot(next)
		c.writesTo(next.Addr, next)
		assert.Zero(t, h.Count(t, stale))
		assert.Empty(t, c.Events(pool.EventWriterRevived))
	})
}

// The successor was last seen with exactly what the stale primary has.
func TestStalePrimaryLacksWritesThatNoProbeSaw(t *testing.T) {
	on(t, mariadb, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		p := impatient
		p.Topology = asleep
		p.Topology.ReviveAfter = impatient.Topology.ReviveAfter
		c := r.serve(p)
		r.crash(stale)
		r.promote(next)
		h.Eventually(t, "a call has found the successor", func() bool { return c.writer.Ping(h.Context(t)) == nil })
		c.writes(next)
		next.Kill()
		h.Eventually(t, "a call has found the writer dead", func() bool {
			return c.writer.Ping(h.Within(t, pause)) != nil && c.Host(next.Addr).State == pool.HostDown
		})
		r.boot(stale)

		c.awaitAnswer(stale.Addr)
		time.Sleep(pause)
		_ = c.refuses()
		assert.Zero(t, h.Count(t, stale))
	})
}

func TestStalePrimaryGainsNothingByWritesOfItsOwn(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		c := r.serve(impatient)
		c.leaveStale()
		const own = 5 // more than its successor has made
		for range own {
			r.admin(stale, fmt.Sprintf("insert into items values (%d)", r.id()))
		}
		c.awaitProbes()

		next.Kill()
		c.AwaitHost(next.Addr, pool.HostDown)
		time.Sleep(pause)
		_ = c.refuses()
		assert.Equal(t, own, h.Count(t, stale))
	})
}

func TestStalePrimaryUnderAnotherAddress(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		first, spare := r.name(stale), r.name(stale)
		spare.unplug()
		c := r.open(alias.Pool{URL: r.URLFor(first.Addr, spare.Addr, next.Addr)})
		c.AwaitHost(next.Addr, pool.HostReader)
		c.AwaitHost(first.Addr, pool.HostWriter)
		r.crash(stale)
		first.unplug()
		r.promote(next)
		c.writesTo(next.Addr, next)

		next.Kill()
		c.AwaitHost(next.Addr, pool.HostDown)
		r.boot(stale)
		spare.moveTo(stale)
		c.awaitAnswer(spare.Addr)
		_ = c.refuses()
		r.boot(next)
		c.writes(next)
		assert.Zero(t, h.Count(t, stale))
	})
}

func TestStalePrimaryBehindTheOnlyName(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		stale, next := r.Nodes[0], r.Nodes[1]
		only := r.name(stale)
		c := r.serve(alias.Pool{URL: r.URLFor(only.Addr), Failover: failover.Config{Mode: failover.StrictWriter}})
		r.crash(stale)
		c.AwaitHost(only.Addr, pool.HostDown)
		r.promote(next)
		only.moveTo(next)
		c.writesTo(only.Addr, next)
		c.awaitProbes()

		only.unplug()
		c.AwaitHost(only.Addr, pool.HostDown)
		r.boot(stale)
		only.moveTo(stale)
		c.awaitAnswer(only.Addr)
		_ = c.refuses()
		only.moveTo(next)
		c.writesTo(only.Addr, next)
		assert.Zero(t, h.Count(t, stale))
	})
}

// circle fails over from the first node to the second and the third, which each
// take a write and die. The first has followed the third unseen, behind the name,
// and is then promoted. What it holds is all that speaks for it.
func (r *rig) circle() (*client, name) {
	r.t.Helper()
	first, second, third := r.Nodes[0], r.Nodes[1], r.Nodes[2]
	front := r.name(first)
	c := r.open(alias.Pool{URL: r.URLFor(front.Addr, second.Addr, third.Addr)})
	c.AwaitHost(front.Addr, pool.HostWriter)
	c.awaitProbes()
	r.crash(first)
	front.unplug()
	r.promote(second, third)
	c.writesTo(second.Addr, second)
	c.awaitProbes()
	r.crash(second)
	r.promote(third, first)
	c.writesTo(third.Addr, third)
	c.awaitProbes()
	r.crash(third)
	r.promote(first)
	return c, front
}

func TestFailbackToARebuiltPrimary(t *testing.T) {
	onEngines(t, 3, func(t *testing.T, r *rig) {
		c, front := r.circle()
		front.moveTo(r.Nodes[0])
		c.writesTo(front.Addr, r.Nodes[0])
		assert.Equal(t, 3, h.Count(t, r.Nodes[0]))
		assert.Empty(t, c.Events(pool.EventWriterRevived))
	})
}

func TestFailbackAfterTheLastWriterHasLeftTheURL(t *testing.T) {
	onEngines(t, 3, func(t *testing.T, r *rig) {
		c, front := r.circle()
		c.config.URL = r.URLFor(front.Addr, r.Nodes[1].Addr)
		c.reload()
		front.moveTo(r.Nodes[0])
		c.writesTo(front.Addr, r.Nodes[0])
	})
}

func TestFailbackUnderASerializableRole(t *testing.T) {
	on(t, postgres, 3, func(t *testing.T, r *rig) {
		r.makeRoleSerializable()
		c, front := r.circle()
		front.moveTo(r.Nodes[0])
		c.writesTo(front.Addr, r.Nodes[0])
	})
}
