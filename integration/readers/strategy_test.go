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
	"github.com/standfast-db/standfast/topology"
)

func TestStrategies(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		c := start(t, s)
		with := func(t *testing.T, cfg failover.Config) (*h.Service, h.View) {
			// No probe runs during a count: one that is slow would change the route.
			svc := c.open(t, alias.Pool{Failover: cfg, Topology: topology.Config{Refresh: time.Hour, HighRefresh: time.Hour}})
			settle(t, svc)
			return svc, svc.View("Reports")
		}

		for name, strategy := range map[string]failover.Strategy{"the default": "", "round-robin": failover.RoundRobin} {
			t.Run(name+" takes turns", func(t *testing.T) {
				svc, v := with(t, failover.Config{ReaderStrategy: strategy})
				assert.Equal(t, map[int]int{1: 20, 2: 20}, c.spread(t, v, 40))
				assert.Equal(t, map[int]int{1: 20, 2: 20}, c.spread(t, svc.View("Search"), 40))
				assert.Equal(t, map[int]int{0: 10}, c.spread(t, svc.View("Orders"), 10))
			})
		}

		// The bounds below are over six standard deviations wide.
		t.Run("random", func(t *testing.T) {
			_, v := with(t, failover.Config{ReaderStrategy: failover.Random})
			counts, repeats, last := map[int]int{}, 0, 0
			for range 400 {
				node := c.node(t, v.Caller)
				if counts[node]++; node == last {
					repeats++
				}
				last = node
			}
			assert.Zero(t, counts[0])
			assert.InDelta(t, 200, counts[1], 65)
			assert.InDelta(t, 200, repeats, 65, "it does not take turns")
		})

		t.Run("weighted-random", func(t *testing.T) {
			_, v := with(t, failover.Config{ReaderStrategy: failover.WeightedRandom, Weights: map[string]int{c.Nodes[2].Addr.String(): 4}})
			counts := c.spread(t, v, 400)
			assert.Zero(t, counts[0])
			assert.InDelta(t, 320, counts[2], 52)
		})

		t.Run("least-connections", func(t *testing.T) {
			_, v := with(t, failover.Config{ReaderStrategy: failover.LeastConnections})
			held := c.pinOn(t, v, 1)
			assert.Equal(t, map[int]int{2: 20}, c.spread(t, v, 20))
			held.Release()
			assert.Equal(t, map[int]int{1: 10, 2: 10}, c.spread(t, v, 20))
		})

		t.Run("fastest-response follows a change", func(t *testing.T) {
			one, two := h.Proxy(t, c.Nodes[1]), h.Proxy(t, c.Nodes[2])
			far := func(testdb.Chunk) testdb.Verdict {
				time.Sleep(30 * time.Millisecond) // the distance to the host
				return testdb.Pass
			}
			one.Intercept(far)
			svc := c.open(t, alias.Pool{
				URL:      c.URLFor(c.Nodes[0].Addr, one.Addr, two.Addr),
				Failover: failover.Config{ReaderStrategy: failover.FastestResponse},
			})
			settle(t, svc)
			c.awaitSpread(t, svc.View("Reports"), 2)
			one.Intercept(nil)
			two.Intercept(far)
			c.awaitSpread(t, svc.View("Reports"), 1)
		})

		t.Run("an SQL error is no fault", func(t *testing.T) {
			svc, v := with(t, failover.Config{})
			for range 4 {
				require.Error(t, v.Exec(h.Context(t), "select * from nowhere"))
				require.Error(t, v.Insert(h.Context(t), 1))
			}
			for _, n := range c.Nodes {
				assert.InDelta(t, 1, svc.Host(n.Addr).Score, 0)
			}
		})

		t.Run("an excluded host earns its way back with no traffic", func(t *testing.T) {
			svc, v := with(t, failover.Config{})
			score := func() float64 { return svc.Host(c.Nodes[1].Addr).Score }
			conn := c.pinOn(t, v, 1)
			require.NoError(t, c.Nodes[1].KillConnections(h.Context(t)))
			require.ErrorIs(t, conn.Exec(h.Context(t), "select 1"), failover.ErrReconnected)
			conn.Release()
			require.Less(t, score(), 1.0)
			for range 10 {
				if c.node(t, v.Caller) == 1 {
					require.InDelta(t, 1, score(), 0, "a flawed host got a call")
				}
			}
			h.Eventually(t, "it is flawless", func() bool { return score() == 1 })
			c.awaitSpread(t, v, 1, 2)
		})
	})
}
