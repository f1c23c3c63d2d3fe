package overload

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestOverloadedPoolGoesOnAnswering(t *testing.T) {
	t.Parallel()
	const conns, callTime, patience = 4, 100 * time.Millisecond, 1500 * time.Millisecond
	h.Views(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		r := start(t, s, testdb.Options{})
		svc, v := r.serve(t, alias.Pool{MaxConns: conns})
		var answered, refused atomic.Int64
		var callers sync.WaitGroup
		for arrivals := time.Tick(callTime / conns / 4); answered.Load() < 150 || !svc.Host(r.node.Addr).Overloaded; <-arrivals {
			require.Less(t, refused.Load(), int64(5000), "the pool has collapsed")
			callers.Go(func() {
				switch err := v.Sleep(h.Within(t, patience), callTime.Seconds()); {
				case err == nil:
					answered.Add(1)
				case errors.Is(err, pool.ErrBusy):
					assert.True(t, pool.SafeToRetry(err))
					refused.Add(1)
				default:
					assert.ErrorIs(t, err, context.DeadlineExceeded)
				}
			})
		}
		callers.Wait()
		assert.Less(t, svc.Alias("Slow").Abandoned, answered.Load()/5)
		h.Eventually(t, "the overload ends", func() bool { return len(svc.Events(pool.EventOverloadEnded)) > 0 })
		assert.Len(t, svc.Events(pool.EventOverloaded), 1)
		assert.False(t, svc.Host(r.node.Addr).Overloaded)
	})
}

func TestShortDeadlineIsNoFailover(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		// The pool is cold, and its first logins take far longer than any deadline.
		began := time.Now()
		svc, v := r.serve(t, alias.Pool{}, pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			time.Sleep(time.Until(began.Add(400 * time.Millisecond)))
			return new(net.Dialer).DialContext(ctx, network, address)
		}))
		var callers sync.WaitGroup
		for i := range 20 {
			callers.Go(func() {
				for n := 0; n < 100 && !t.Failed(); n++ {
					ctx := h.Within(t, time.Duration(i+1)*time.Millisecond)
					var err error
					if n%2 == 0 {
						err = v.Sleep(ctx, 0.004)
					} else {
						err = v.InTx(ctx, func(c h.Caller) error { return cmp.Or(c.Sleep(ctx, 0.002), io.EOF) })
					}
					assert.False(t, isFailover(err), err)
				}
			})
		}
		callers.Wait()
		assert.Positive(t, svc.Alias("Slow").Timeouts)
		assert.Zero(t, svc.Alias("Slow").Lost)
		assert.NoError(t, v.Ping(h.Context(t)))
	})
}

func TestBurstWithNoDeadlineAllFinishes(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc, v := r.serve(t, alias.Pool{AcquireTimeout: h.Patience})
		var callers sync.WaitGroup
		for range 10_000 {
			callers.Go(func() { assert.NoError(t, v.Exec(context.Background(), "select 1")) })
		}
		callers.Wait()
		assert.Empty(t, svc.Events(pool.EventOverloaded))
	})
}

func (r rig) shared(aliases map[string]alias.Alias) alias.Config {
	for name, a := range aliases {
		a.Pool = "main"
		aliases[name] = a
	}
	return alias.Config{Pools: map[string]alias.Pool{"main": {URL: r.URL(), MaxConns: 4, AcquireTimeout: time.Hour}}, Aliases: aliases}
}

func TestReserveAndMaxWaitDuringAFlood(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc := r.Open(t, r.shared(map[string]alias.Alias{"Orders": {}, "Audit": {ReservedConns: 1}, "Search": {MaxWait: 20 * time.Millisecond}}))
		unlock := r.lockRow(t)
		var flood sync.WaitGroup
		for range 100 {
			flood.Go(func() { assert.NoError(t, svc.View("Orders").Exec(h.Context(t), increment)) })
		}
		r.awaitIncrementing(t, 3)
		h.Eventually(t, "the reserve is open", func() bool { return svc.Host(r.node.Addr).Idle == 1 })
		for id := range int64(5) {
			require.NoError(t, svc.View("Audit").Insert(h.Context(t), id))
		}
		assert.Zero(t, svc.Alias("Audit").Waits)

		err := svc.View("Search").Ping(h.Context(t))
		require.ErrorIs(t, err, pool.ErrBusy)
		assert.ErrorContains(t, err, "held by Orders (3), and a reserve keeps 1 free")
		assert.True(t, pool.SafeToRetry(err))
		assert.NotErrorIs(t, err, context.DeadlineExceeded)

		require.NoError(t, svc.Reload(r.shared(map[string]alias.Alias{"Orders": {}, "Audit": {}})))
		r.awaitIncrementing(t, 4)
		unlock()
		flood.Wait()
		assert.Equal(t, 100, r.increments(t))
	})
}

func TestAliasCapBoundsAbandonedWorkAndReportsItsOverload(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc := r.Open(t, r.shared(map[string]alias.Alias{"Orders": {MaxConns: 1}}))
		unlock := r.lockRow(t)
		var callers sync.WaitGroup
		for range 6 {
			callers.Go(func() {
				for ctx := h.Context(t); !svc.Alias("Orders").Overloaded && ctx.Err() == nil; {
					assert.Error(t, svc.View("Orders").Exec(h.Within(t, 100*time.Millisecond), increment))
					assert.LessOrEqual(t, r.incrementing(t), 1)
				}
			})
		}
		callers.Wait()
		h.Eventually(t, "the overload ends", func() bool { return len(svc.Events(pool.EventOverloadEnded)) > 0 })
		began := svc.Events(pool.EventOverloaded)
		require.Len(t, began, 1)
		assert.Equal(t, "Orders", began[0].Alias)
		unlock()
		assert.Zero(t, r.increments(t))
	})
}

func TestMaxWaitDoesNotBoundTheWaitForAFailover(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc := r.Open(t, r.shared(map[string]alias.Alias{"Search": {MaxWait: time.Millisecond}}))
		require.NoError(t, svc.View("Search").Ping(h.Context(t)), "nor that for a login")
		r.node.Kill()
		_ = svc.View("Search").Ping(h.Within(t, 100*time.Millisecond)) // has the pool notice
		svc.AwaitHost(r.node.Addr, pool.HostDown)
		wait := h.Go(t, func() error { return svc.View("Search").Ping(h.Context(t)) })
		require.NoError(t, r.node.Start(h.Context(t)))
		assert.NoError(t, wait())
	})
}
