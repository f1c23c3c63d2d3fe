// Package live tests what changes while a service runs: its configuration and its credentials.
package live

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func two(a, b *testdb.Cluster, orders string) alias.Config {
	return alias.Config{
		Pools: map[string]alias.Pool{"a": {URL: a.URL(), MaxConns: 4}, "b": {URL: b.URL(), MaxConns: 1}},
		Aliases: map[string]alias.Alias{
			"Orders": {Pool: orders, FailFast: true},
			"Other":  {Pool: "b"},
		},
	}
}

func resize(cfg alias.Config, name string, maxConns int) alias.Config {
	p := cfg.Pools[name]
	p.MaxConns = maxConns
	cfg.Pools[name] = p
	return cfg
}

func TestReload(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		a, b := s.Start(t, testdb.Options{}), s.Start(t, testdb.Options{})
		port := func(t *testing.T, c h.Caller) int {
			t.Helper()
			port, err := c.Port(h.Context(t))
			require.NoError(t, err)
			return port
		}
		session := func(t *testing.T, c h.Caller) int64 {
			t.Helper()
			id, err := c.SessionID(h.Context(t))
			require.NoError(t, err)
			return id
		}

		t.Run("under load no call fails", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, two(a, b, "a"))
			orders := svc.View("Orders")
			var next atomic.Int64
			var stop atomic.Bool
			var wg sync.WaitGroup
			for worker := range 12 {
				wg.Go(func() {
					for !stop.Load() && !t.Failed() {
						id := next.Add(1)
						if worker%2 == 0 {
							assert.NoError(t, orders.Insert(ctx, id))
						} else {
							assert.NoError(t, orders.InTx(ctx, func(tx h.Caller) error { return tx.Insert(ctx, id) }))
						}
					}
				})
			}
			changes := []func(alias.Config){
				func(cfg alias.Config) { resize(cfg, "a", 1) },
				func(cfg alias.Config) { resize(cfg, "a", 9) },
				func(cfg alias.Config) { cfg.Aliases["Orders"] = alias.Alias{Pool: "b"} },
				func(cfg alias.Config) { cfg.Aliases["Orders"] = alias.Alias{Pool: "a", MaxConns: 2} },
				func(cfg alias.Config) {
					cfg.Aliases["Orders"] = alias.Alias{Pool: "a", MaxConns: 1, Mode: failover.StrictWriter}
				},
				func(cfg alias.Config) { cfg.Pools["a"] = alias.Pool{URL: b.URL()} },
				func(cfg alias.Config) { cfg.Aliases["New"] = alias.Alias{Pool: "a"}; delete(cfg.Aliases, "Other") },
				func(cfg alias.Config) { delete(cfg.Pools, "a"); cfg.Aliases["Orders"] = alias.Alias{Pool: "b"} },
			}
			for i := range 3 * len(changes) {
				cfg := two(a, b, "a")
				changes[i%len(changes)](cfg)
				assert.NoError(t, svc.Reload(cfg))
				if i%5 == 0 {
					assert.NoError(t, svc.Restart("Orders"))
				}
				goal := next.Load() + 30
				h.Eventually(t, "calls go on", func() bool { return next.Load() > goal || t.Failed() })
			}
			stop.Store(true)
			wg.Wait()
			onA, onB := h.Count(t, a.Nodes[0]), h.Count(t, b.Nodes[0])
			assert.EqualValues(t, next.Load(), onA+onB)
			assert.Positive(t, min(onA, onB))
			assert.Zero(t, svc.Alias("Orders").Lost)
		})

		t.Run("handles follow, calls finish where they are, other pools stay", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, two(a, b, "a"))
			orders, other := svc.View("Orders"), svc.View("Other")
			kept := session(t, other.Caller)
			tx, err := orders.Begin(ctx)
			require.NoError(t, err)

			cfg := two(a, b, "b")
			delete(cfg.Pools, "a")
			require.NoError(t, svc.Reload(cfg))
			assert.Equal(t, b.Nodes[0].Addr.Port, port(t, orders.Caller))
			assert.Equal(t, kept, session(t, other.Caller))
			assert.Equal(t, a.Nodes[0].Addr.Port, port(t, tx.Caller))
			require.NoError(t, tx.Commit())
			h.Eventually(t, "the old pool is closed", func() bool {
				n, err := a.Nodes[0].Connections(ctx)
				return err == nil && n == 0
			})

			require.NoError(t, svc.Restart("Orders"))
			assert.NotEqual(t, kept, session(t, other.Caller))
		})

		t.Run("a resize keeps the connections and frees the waiters", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, two(a, b, "a"))
			other, addr := svc.View("Other"), b.Nodes[0].Addr
			conn, err := other.Pin(ctx)
			require.NoError(t, err)
			waiter := h.Go(t, func() error { return other.Ping(ctx) })
			h.Eventually(t, "it queues", func() bool { return svc.Host(addr).Waiting == 1 })
			require.NoError(t, svc.Test(ctx, "Other"), "a busy pool can be tested")

			require.NoError(t, svc.Reload(resize(two(a, b, "a"), "b", 2)))
			require.NoError(t, waiter())
			conn.Release()
			assert.Equal(t, 2, svc.Host(addr).Idle)
			require.NoError(t, svc.Restart("Orders"))
			assert.Equal(t, 2, svc.Stats().Pools[1].MaxConns, "a restart of another pool keeps the new size")

			require.NoError(t, svc.Reload(two(a, b, "a")))
			h.Eventually(t, "the pool shrinks", func() bool { return svc.Host(addr).Idle == 1 })
			assert.EqualValues(t, 2, svc.Host(addr).Dials)
		})

		t.Run("a removed alias fails until it is back", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, two(a, b, "a"))
			orders := svc.View("Orders")
			cfg := two(a, b, "a")
			delete(cfg.Aliases, "Orders")
			require.NoError(t, svc.Reload(cfg))
			require.ErrorIs(t, orders.Ping(ctx), pool.ErrUnknownAlias)
			require.NoError(t, svc.Reload(two(a, b, "a")))
			assert.NoError(t, orders.Ping(ctx))
		})

		t.Run("an alias is moved off a dead pool", func(t *testing.T) {
			cfg := two(a, b, "a")
			cfg.Aliases["Patient"] = alias.Alias{Pool: "a"}
			ctx, svc := h.Context(t), s.Open(t, cfg)
			orders, patient := svc.View("Orders"), svc.View("Patient")
			require.NoError(t, svc.Test(ctx, "Orders"))
			a.Nodes[0].Kill()
			require.ErrorIs(t, orders.Ping(ctx), failfast.ErrTripped)
			require.ErrorContains(t, svc.Test(ctx, "Patient"), a.Nodes[0].Addr.String())
			waiter := h.Go(t, func() error { return patient.Ping(context.Background()) })
			h.Eventually(t, "it waits", func() bool { return svc.HeldBack("Patient") == 1 })

			cfg = two(a, b, "b")
			cfg.Aliases["Patient"] = alias.Alias{Pool: "b"}
			require.NoError(t, svc.Reload(cfg))
			require.NoError(t, waiter())
			require.NoError(t, orders.Ping(ctx))
			assert.Len(t, svc.Events(pool.EventCleared), 1)
		})
	})
}

func TestRestartRemembersTheReplacedWriter(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{Nodes: 2})
		old, heir := c.Nodes[0], c.Nodes[1]
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
		slow := svc.View("Slow")
		require.NoError(t, slow.Ping(ctx))
		old.Kill()
		require.NoError(t, heir.Promote(ctx))
		require.NoError(t, slow.Insert(ctx, 1))
		require.NoError(t, old.Start(ctx))
		heir.Kill()

		require.NoError(t, svc.Restart("Slow"))
		svc.AwaitHost(old.Addr, pool.HostBarred)
		require.ErrorIs(t, slow.Insert(h.Within(t, 300*time.Millisecond), 2), failover.ErrFailed)
		assert.Zero(t, h.Count(t, old))

		// Taking the successor out of the URL is the operator's way to overrule that.
		require.NoError(t, svc.Reload(h.Config(alias.Pool{URL: c.URL(old)})))
		assert.NoError(t, slow.Insert(ctx, 3))
	})
}

func TestAConnectionFromBeforeAReloadIsFencedToo(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{Nodes: 2})
		old, heir := c.Nodes[0], c.Nodes[1]
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL(old)}))
		conn, err := svc.View("Slow").Pin(ctx)
		require.NoError(t, err)
		defer conn.Release()
		require.NoError(t, svc.Reload(h.Config(alias.Pool{URL: c.URL(), Topology: topology.Config{Refresh: 50 * time.Millisecond}})))
		require.NoError(t, conn.Insert(ctx, 1))
		svc.AwaitHost(heir.Addr, pool.HostReader)

		require.NoError(t, old.Freeze())
		require.NoError(t, heir.Promote(ctx))
		svc.AwaitHost(heir.Addr, pool.HostWriter)
		require.NoError(t, old.Thaw())
		require.ErrorIs(t, conn.Insert(ctx, 2), failover.ErrReconnected)
		assert.Equal(t, 1, h.Count(t, old))
	})
}

func TestReloadsComeFasterThanLogins(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		cluster := s.Start(t, testdb.Options{})
		slowly := pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			if err := task.Sleep(ctx, 30*time.Millisecond); err != nil {
				return nil, err
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		})
		config := func(i int) alias.Config { return h.Config(alias.Pool{URL: cluster.URL(), EFM: efm.Config{Count: i}}) }
		svc := s.Open(t, config(1), slowly)
		storm := task.StartJob(func(ctx context.Context) {
			for i := 2; task.Sleep(ctx, 25*time.Millisecond) == nil; i++ {
				assert.NoError(t, svc.Reload(config(i)))
			}
		})
		defer storm.Stop()

		for id := range int64(50) {
			require.NoError(t, svc.View("Fast").Insert(h.Context(t), id))
			time.Sleep(10 * time.Millisecond)
		}
		storm.Stop()
		assert.Equal(t, 50, h.Count(t, cluster.Nodes[0]))
	})
}
