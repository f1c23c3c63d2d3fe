package readers

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// TestLossAndReturn is one story: each step starts where the last one ended.
func TestLossAndReturn(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		c := start(t, s)
		const maxConns = 3
		svc := c.open(t, alias.Pool{MaxConns: maxConns})
		settle(t, svc)
		orders, search, reports, fast := svc.View("Orders"), svc.View("Search"), svc.View("Reports"), svc.View("Fast")
		step := func(name string, run func(*testing.T)) { require.True(t, t.Run(name, run)) }

		step("a frozen reader costs only the call on it", func(t *testing.T) {
			own := c.open(t, alias.Pool{EFM: efm.Config{DetectionTime: time.Second, Interval: 500 * time.Millisecond, Count: 2}})
			settle(t, own)
			v := own.View("Reports")
			conn := c.pinOn(t, v, 1)
			require.NoError(t, c.Nodes[1].Freeze())
			stuck := h.Go(t, func() error { return conn.Exec(context.Background(), "select 1") })
			assert.Equal(t, map[int]int{2: 10}, c.spread(t, v, 10), "a call that has sent nothing moves")
			require.ErrorIs(t, stuck(), failover.ErrReconnected)
			assert.Equal(t, 2, c.node(t, conn.Caller))
			require.NoError(t, c.Nodes[1].Thaw())
			c.awaitSpread(t, reports, 1, 2)
		})

		step("a dead reader costs only the calls on it", func(t *testing.T) {
			ctx := h.Context(t)
			survivor := c.pinOn(t, reports, 2)
			var served, lost atomic.Int64
			var stop atomic.Bool
			var callers sync.WaitGroup
			defer callers.Wait()
			defer stop.Store(true)
			for range 8 {
				callers.Go(func() {
					for !stop.Load() && ctx.Err() == nil {
						if err := reports.Sleep(ctx, 0.01); err == nil {
							served.Add(1)
						} else {
							lost.Add(1)
							assert.ErrorIs(t, err, failover.ErrReconnected)
						}
					}
				})
			}
			h.Eventually(t, "traffic flows", func() bool { return served.Load() > 30 })
			c.Nodes[1].Kill()
			before := served.Load()
			h.Eventually(t, "traffic goes on", func() bool { return served.Load() > before+60 })
			stop.Store(true)
			callers.Wait()
			assert.LessOrEqual(t, lost.Load(), int64(maxConns))
			assert.Equal(t, 2, c.node(t, survivor.Caller))
			c.awaitSpread(t, search, 2)
			assert.NoError(t, fast.Ping(ctx), "one dead reader trips nothing")
		})

		step("each mode with no reader left", func(t *testing.T) {
			ctx := h.Context(t)
			c.Nodes[2].Kill()
			_ = search.Ping(ctx) // it may meet a connection that has just died
			svc.AwaitHost(c.Nodes[2].Addr, pool.HostDown)
			assert.Equal(t, map[int]int{0: 10}, c.spread(t, search, 10))
			require.NoError(t, orders.Insert(ctx, 1))
			require.ErrorIs(t, fast.Ping(ctx), failfast.ErrTripped)

			err := reports.Ping(h.Within(t, 200*time.Millisecond))
			require.ErrorIs(t, err, failover.ErrFailed)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.ErrorContains(t, err, c.Nodes[0].Addr.String()+": is the writer")

			fresh := c.open(t, alias.Pool{})
			require.ErrorIs(t, fresh.View("Reports").Ping(ctx), failover.ErrFailed)
			assert.Equal(t, 0, c.node(t, fresh.View("Search").Caller))
			alone := c.open(t, alias.Pool{URL: c.URL(c.Nodes[0])})
			assert.Equal(t, 0, c.node(t, alone.View("Reports").Caller), "the writer of a one-host cluster")
		})

		step("traffic leaves the writer when a reader returns", func(t *testing.T) {
			ctx := h.Context(t)
			waiting := h.Go(t, func() error { return reports.Ping(ctx) })
			h.Eventually(t, "a call waits", func() bool { return svc.HeldBack("Reports") == 1 })
			require.NoError(t, c.Nodes[1].Start(ctx))
			require.NoError(t, waiting())
			c.awaitSpread(t, search, 1)
			c.awaitSpread(t, fast, 1)
			require.NoError(t, c.Nodes[2].Start(ctx))
			c.awaitSpread(t, search, 1, 2)
		})

		step("a promoted reader leaves a strict-reader alias", func(t *testing.T) {
			ctx := h.Context(t)
			conn := c.pinOn(t, reports, 1)
			c.Nodes[0].Kill()
			require.NoError(t, c.Nodes[1].Promote(ctx))
			_ = orders.Ping(ctx) // it may meet a connection that has just died
			assert.Equal(t, 1, c.node(t, orders.Caller))
			assert.Equal(t, map[int]int{2: 10}, c.spread(t, reports, 10))
			c.awaitSpread(t, search, 2)
			conn.Release()
			assert.Equal(t, map[int]int{2: 10}, c.spread(t, reports, 10))
		})
	})
}
