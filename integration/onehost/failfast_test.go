package onehost

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func awaitClear(t *testing.T, v h.View) {
	t.Helper()
	h.Eventually(t, "the watcher clears the alias", func() bool { return !v.DB.Tripped() })
	h.Eventually(t, "calls work", func() bool { return v.Ping(h.Context(t)) == nil })
}

func TestTripOnRefusedConnect(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		node, svc := c.Nodes[0], s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
		fast, slow := svc.View("Fast"), svc.View("Slow")
		require.NoError(t, fast.Insert(ctx, 1))

		before := time.Now()
		node.Kill()
		err := fast.Insert(ctx, 2)
		require.ErrorIs(t, err, failfast.ErrTripped)
		tripped, _ := errors.AsType[*failfast.TrippedError](err)
		assert.Equal(t, "Fast", tripped.Alias)
		assert.WithinRange(t, tripped.Since, before, time.Now())
		assert.ErrorContains(t, tripped.Cause, node.Addr.String())
		assert.Equal(t, "08004", h.SQLState(err))
		assert.True(t, pool.SafeToRetry(err))

		dials := svc.Host(node.Addr).Dials
		for range 200 {
			_, pinErr := fast.Pin(ctx)
			_, txErr := fast.Begin(ctx)
			_, queryErr := fast.Int(ctx, "select 1")
			for _, err := range []error{pinErr, txErr, queryErr, fast.Ping(ctx)} {
				require.ErrorIs(t, err, failfast.ErrTripped)
			}
		}
		assert.Equal(t, dials, svc.Host(node.Addr).Dials, "no caller dials while tripped")
		assert.EqualValues(t, 801, svc.Alias("Fast").Rejected)

		patient := h.Go(t, func() error { return slow.Insert(ctx, 3) })
		h.Eventually(t, "the other alias waits", func() bool { return svc.HeldBack("Slow") == 1 })
		require.NoError(t, node.Start(ctx))
		require.NoError(t, patient())
		require.NoError(t, fast.Insert(ctx, 4))
		assert.Equal(t, 3, h.Count(t, node))
		assert.Len(t, svc.Events(pool.EventTripped), 1)
		assert.Len(t, svc.Events(pool.EventCleared), 1)
		assert.Less(t, strings.Count(svc.Log(), "\n"), 8, "an outage logs a few lines")
	})
}

func TestTripOnSilentServer(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		node, cfg := c.Nodes[0], alias.Pool{URL: c.URL(), MaxConns: 2, ConnectTimeout: 1500 * time.Millisecond}

		t.Run("with deadlines shorter than connect_timeout", func(t *testing.T) {
			fast := s.Open(t, h.Config(cfg)).View("Fast")
			h.Eventually(t, "calls work", func() bool { return fast.Ping(ctx) == nil })
			require.NoError(t, node.Freeze())
			h.Eventually(t, "it trips", func() bool {
				return errors.Is(fast.Ping(h.Within(t, 30*time.Millisecond)), failfast.ErrTripped)
			})
			require.NoError(t, node.Thaw())
			awaitClear(t, fast)
		})

		t.Run("queued callers are released, and sent calls are left alone", func(t *testing.T) {
			svc := s.Open(t, h.Config(cfg))
			fast := svc.View("Fast")
			conns := pin(t, fast, 2)
			var queued []func() error
			for range 20 {
				queued = append(queued, h.Go(t, func() error { return fast.Insert(ctx, 99) }))
			}
			h.Eventually(t, "all queue", func() bool { return svc.Host(node.Addr).Waiting == 20 })
			require.NoError(t, node.Freeze())
			sent := h.Go(t, func() error { return conns[0].Insert(ctx, 1) })
			for _, wait := range queued {
				require.ErrorIs(t, wait(), failfast.ErrTripped)
			}
			require.NoError(t, node.Thaw())
			require.NoError(t, sent())
			release(conns)
			awaitClear(t, fast)
			assert.Equal(t, 1, h.Count(t, node))
		})

		t.Run("a caller whose idle connection is being checked is released", func(t *testing.T) {
			fast := s.Open(t, h.Config(cfg)).View("Fast")
			require.NoError(t, fast.Ping(ctx))
			require.NoError(t, node.Freeze())
			time.Sleep(1100 * time.Millisecond) // the age from which a connection is pinged
			require.ErrorIs(t, fast.Insert(ctx, 98), failfast.ErrTripped)
			require.NoError(t, node.Thaw())
		})
	})
}

func TestStartWithTheDatabaseDown(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		node := c.Nodes[0]
		node.Kill()
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
		require.ErrorIs(t, svc.View("Fast").Ping(ctx), failfast.ErrTripped)

		err := svc.View("Slow").Ping(ctx)
		require.ErrorIs(t, err, failover.ErrFailed, "a pool that has never connected does not wait")
		assert.ErrorContains(t, err, node.Addr.String())
		assert.ErrorContains(t, err, "refused")
		assert.NotErrorIs(t, err, context.DeadlineExceeded)
		assert.NotContains(t, err.Error(), testdb.Password[:8])

		require.NoError(t, node.Start(ctx))
		awaitClear(t, svc.View("Fast"))
		assert.NoError(t, svc.View("Slow").Ping(ctx))
	})
}

func TestALoginAloneDoesNotClear(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		proxy := h.Proxy(t, c.Nodes[0])
		var swallowed atomic.Int64
		proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
			if chunk.ToServer && strings.Contains(string(chunk.Data), "read_only") {
				swallowed.Add(1)
				return testdb.Swallow
			}
			return testdb.Pass
		})
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URLFor(proxy.Addr), ConnectTimeout: time.Second}))
		h.Eventually(t, "three logins have worked", func() bool { return swallowed.Load() >= 3 })
		assert.True(t, svc.DB("Fast").Tripped())
		assert.Empty(t, svc.Events(pool.EventCleared))
		proxy.Intercept(nil)
		awaitClear(t, svc.View("Fast"))
	})
}

func TestNoFalseAlarm(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{Settings: map[string]string{"max_connections": "400"}})
		node := c.Nodes[0]
		quiet := func(t *testing.T, svc *h.Service) {
			t.Helper()
			assert.Empty(t, svc.Events(pool.EventTripped))
			assert.False(t, svc.DB("Fast").Tripped())
		}
		drained := func() bool { n, err := node.Connections(ctx); return err == nil && n == 0 }

		t.Run("a storm of cancels", func(t *testing.T) {
			svc := s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 4, ConnectTimeout: h.Patience}))
			fast := svc.View("Fast")
			require.NoError(t, fast.Ping(ctx))
			var wg sync.WaitGroup
			for range 16 {
				wg.Go(func() {
					for i := range 25 {
						err := fast.Sleep(h.Within(t, time.Duration(i)*time.Millisecond), 0.2)
						if err != nil {
							assert.ErrorIs(t, err, context.DeadlineExceeded)
						}
					}
				})
			}
			wg.Wait()
			require.NoError(t, fast.Ping(ctx))
			quiet(t, svc)
			assert.Empty(t, svc.Events(pool.EventHostDown))
			assert.Zero(t, svc.Alias("Fast").Lost)
		})

		t.Run("a full server", func(t *testing.T) {
			h.Eventually(t, "earlier sessions are gone", drained)
			require.NoError(t, node.LimitConnections(ctx, 3))
			defer func() { require.NoError(t, node.LimitConnections(ctx, -1)) }()
			svc := s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
			fast := svc.View("Fast")
			conns := pin(t, fast, 2)
			third := h.Go(t, func() error { return fast.Ping(ctx) })
			h.Eventually(t, "connects are refused", func() bool { return svc.Host(node.Addr).DialErrors >= 3 })

			late := s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
			err := late.View("Fast").Ping(ctx)
			require.ErrorContains(t, err, s.Pick("too many connections", "max_user_connections"))
			assert.True(t, pool.SafeToRetry(err))
			quiet(t, late)

			release(conns)
			require.NoError(t, third(), "it waits for an open connection")
			quiet(t, svc)
		})

		for name, wrong := range map[string][3]string{
			"a wrong password":    {testdb.Password[:8], "nonesuch", s.Pick("28P01", "1045")},
			"an unknown database": {"/" + testdb.Database, "/nonesuch", s.Pick("3D000", "1044")},
		} {
			t.Run(name, func(t *testing.T) {
				var dials atomic.Int64
				start, pause := time.Now(), 100*time.Millisecond
				url := strings.Replace(c.URL(), wrong[0], wrong[1], 1) + "?sslmode=disable"
				svc := s.Open(t, h.Config(alias.Pool{URL: url, Failover: failover.Config{ReconnectInterval: pause}}),
					pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
						dials.Add(1)
						return new(net.Dialer).DialContext(ctx, network, address)
					}))
				h.Eventually(t, "it has tried several times", func() bool {
					err := svc.View("Fast").Ping(ctx)
					require.ErrorContains(t, err, wrong[2])
					require.NotErrorIs(t, err, failover.ErrFailed)
					return dials.Load() >= 4
				})
				assert.LessOrEqual(t, dials.Load(), int64(time.Since(start)/pause)+1)
				quiet(t, svc)
			})
		}
	})
}
