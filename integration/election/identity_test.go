package election

import (
	"fmt"
	"slices"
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

// awaitForeign waits until a host is barred, and an event has said why.
func (c *client) awaitForeign(addr dsn.Addr) {
	c.r.t.Helper()
	c.AwaitHost(addr, pool.HostBarred)
	h.Eventually(c.r.t, "an event names the cause", func() bool {
		return slices.ContainsFunc(c.RecentEvents(), func(e pool.Event) bool {
			return e.Host == addr.String() && strings.Contains(fmt.Sprint(e.Message, e.Err), "another cluster")
		})
	})
}

func TestPrimaryOfAnotherCluster(t *testing.T) {
	onPostgresViews(t, 2, func(t *testing.T, r *rig) {
		primary, standby := r.Nodes[0], r.Nodes[1]
		other := start(t, r.Suite, testdb.Options{Nodes: 2})
		foreign := other.Nodes[1]
		other.promote(foreign) // so that its timeline is the higher
		mistake := r.name(foreign)
		mistake.unplug()
		p := impatient
		p.URL = r.URLFor(mistake.Addr, primary.Addr, standby.Addr)
		c := r.open(p)
		c.AwaitHost(standby.Addr, pool.HostReader)
		c.writesTo(primary.Addr, primary)
		mistake.moveTo(foreign)
		c.AwaitHost(mistake.Addr, pool.HostBarred)

		// The standby still answers, so no wait lets the other cluster in.
		r.crash(primary)
		c.AwaitHost(primary.Addr, pool.HostDown)
		time.Sleep(pause)
		_ = c.refuses()
		c.awaitForeign(mistake.Addr)
		c.restart()
		c.AwaitHost(standby.Addr, pool.HostReader)
		_ = c.refuses()
		r.boot(primary)
		c.writesTo(primary.Addr, primary)
		assert.Zero(t, h.Count(t, foreign))
	})
}

func TestPrimaryOfAnotherClusterIsTheOnlyHostUp(t *testing.T) {
	on(t, postgres, 1, func(t *testing.T, r *rig) {
		primary, foreign := r.Nodes[0], start(t, r.Suite, testdb.Options{}).Nodes[0]
		mistake := r.name(foreign)
		mistake.unplug()
		p := impatient
		p.URL = r.URLFor(primary.Addr, mistake.Addr)
		c := r.open(p)
		c.writesTo(primary.Addr, primary)
		mistake.moveTo(foreign)
		c.AwaitHost(mistake.Addr, pool.HostBarred)

		// A host that is down has not been rebuilt.
		primary.Kill()
		c.AwaitHost(primary.Addr, pool.HostDown)
		time.Sleep(pause)
		_ = c.refuses()
		r.boot(primary)
		c.writesTo(primary.Addr, primary)
		assert.Zero(t, h.Count(t, foreign))
	})
}

func TestStandbyOfAnotherClusterServesNoReads(t *testing.T) {
	onPostgresViews(t, 2, func(t *testing.T, r *rig) {
		primary, standby := r.Nodes[0], r.Nodes[1]
		foreign := start(t, r.Suite, testdb.Options{Nodes: 2}).Nodes[1]
		c := r.open(alias.Pool{
			URL:      r.URLFor(foreign.Addr, primary.Addr, standby.Addr),
			Failover: failover.Config{Mode: failover.StrictReader},
		})
		c.AwaitHost(primary.Addr, pool.HostWriter)
		c.AwaitHost(standby.Addr, pool.HostReader)
		c.awaitProbes()
		for range 20 {
			port, err := c.View("Slow").Port(h.Context(t))
			require.NoError(t, err)
			require.Equal(t, standby.Addr.Port, port)
		}
		c.awaitForeign(foreign.Addr)
	})
}

// awaitTwins waits until one of two addresses is the writer, and the other its duplicate.
func (c *client) awaitTwins(a, b dsn.Addr) {
	c.r.t.Helper()
	h.Eventually(c.r.t, "two addresses are one writer", func() bool {
		states := []pool.HostState{c.Host(a).State, c.Host(b).State}
		return slices.Contains(states, pool.HostWriter) && slices.Contains(states, pool.HostDuplicate)
	})
}

func TestVirtualAddressBesideTheHosts(t *testing.T) {
	onViews(t, 2, func(t *testing.T, r *rig) {
		old, next := r.Nodes[0], r.Nodes[1]
		vip := r.name(old)
		c := r.open(alias.Pool{URL: r.URLFor(vip.Addr, old.Addr, next.Addr)})
		c.writes(old)
		c.awaitTwins(vip.Addr, old.Addr)
		c.AwaitHost(next.Addr, pool.HostReader)

		vip.unplug()
		c.writesTo(old.Addr, old)
		vip.moveTo(old)
		c.awaitTwins(vip.Addr, old.Addr)
		assert.Empty(t, c.Events(pool.EventTwoWriters))

		r.crash(old)
		r.promote(next)
		vip.moveTo(next)
		c.awaitTwins(vip.Addr, next.Addr)
		c.writes(next)
		assert.Empty(t, c.Events(pool.EventTwoWriters))

		r.boot(old)
		c.AwaitHost(old.Addr, pool.HostBarred)
		vip.moveTo(old)
		c.writesTo(next.Addr, next)
		next.Kill()
		c.AwaitHost(next.Addr, pool.HostDown)
		_ = c.refuses()
		assert.Equal(t, 2, h.Count(t, old))
	})
}

func TestTwoAddressesOfAWriterThatRestarts(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		only := r.Nodes[0]
		vip := r.name(only)
		c := r.open(alias.Pool{URL: r.URLFor(vip.Addr, only.Addr)})
		c.writes(only)
		c.awaitTwins(vip.Addr, only.Addr)

		only.Kill()
		c.AwaitHost(vip.Addr, pool.HostDown)
		c.AwaitHost(only.Addr, pool.HostDown)
		r.boot(only)
		c.awaitTwins(vip.Addr, only.Addr)
		c.writes(only)
		c.restart()
		c.writes(only)
		assert.Empty(t, c.Events(pool.EventTwoWriters))
	})
}
