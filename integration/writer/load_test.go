package writer

import (
	"context"
	"errors"
	"math"
	"net"
	"runtime"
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
	"github.com/standfast-db/standfast/topology"
)

const callers, maxConns = 16, 8

// load is callers that insert without end.
type load struct {
	done [callers]atomic.Int64
	stop func()

	mu     sync.Mutex
	acked  []int64
	failed map[int64]error
}

func (r *rig) load(t *testing.T, v h.View) *load {
	l := &load{failed: map[int64]error{}}
	var stopped atomic.Bool
	var wg sync.WaitGroup
	ctx := h.Context(t)
	for i := range callers {
		wg.Go(func() {
			for pace := time.Tick(5 * time.Millisecond); !stopped.Load() && ctx.Err() == nil; <-pace {
				id := r.id()
				err := v.Insert(ctx, id)
				l.mu.Lock()
				if err == nil {
					l.acked = append(l.acked, id)
					l.done[i].Add(1)
				} else {
					l.failed[id] = err
				}
				l.mu.Unlock()
			}
		})
	}
	l.stop = func() { stopped.Store(true); wg.Wait() }
	t.Cleanup(l.stop)
	l.awaitProgress(t)
	return l
}

// awaitProgress waits until every caller has made a few more writes.
func (l *load) awaitProgress(t *testing.T) {
	t.Helper()
	for i := range l.done {
		goal := l.done[i].Load() + 3
		h.Eventually(t, "every caller writes", func() bool { return l.done[i].Load() >= goal })
	}
}

// check stops the load. Every write after the one numbered since that was
// acknowledged must be on n, and none that was called safe to retry.
func (l *load) check(t *testing.T, n *testdb.Node, since int64, failovers int) {
	t.Helper()
	l.stop()
	rows, err := n.Observer().QueryContext(h.Context(t), "select id from items")
	require.NoError(t, err)
	defer rows.Close()
	stored := map[int64]bool{}
	for rows.Next() {
		var id int64
		require.NoError(t, rows.Scan(&id))
		stored[id] = true
	}
	require.NoError(t, rows.Err())

	require.Greater(t, l.acked[len(l.acked)-1], since)
	for _, id := range l.acked {
		require.True(t, id <= since || stored[id], "write %d was acknowledged and is lost", id)
	}
	assert.LessOrEqual(t, len(l.failed), failovers*maxConns, "%v", l.failed)
	for id, err := range l.failed {
		is(t, err, failover.ErrReconnected)
		assert.False(t, pool.SafeToRetry(err) && stored[id], "write %d took effect: %v", id, err)
	}
}

// fault is a way to lose a primary, and to bring it back still writable.
type fault struct {
	strike, undo func(context.Context, *testdb.Node) error
}

var (
	killed = fault{
		func(_ context.Context, n *testdb.Node) error { n.Kill(); return nil },
		func(ctx context.Context, n *testdb.Node) error { return n.Start(ctx) },
	}
	frozen = fault{
		func(_ context.Context, n *testdb.Node) error { return n.Freeze() },
		func(_ context.Context, n *testdb.Node) error { return n.Thaw() },
	}
	demoted = fault{strike: func(ctx context.Context, n *testdb.Node) error { return n.SetReadOnly(ctx, true) }}
)

func TestPrimaryKilledAndBackUnfenced(t *testing.T) { onViews(t, 2, killed.underLoad) }
func TestPrimaryFrozenAndBackUnfenced(t *testing.T) { onViews(t, 2, frozen.underLoad) }
func TestPrimaryMadeReadOnly(t *testing.T)          { onViews(t, 2, demoted.underLoad) }

func (f fault) underLoad(t *testing.T, r *rig) {
	ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]
	svc, v := r.serve(t, alias.Pool{MaxConns: maxConns})
	l := r.load(t, v)

	require.NoError(t, f.strike(ctx, old))
	since := r.id() // replication is asynchronous, so earlier writes may be lost
	if f.undo == nil {
		svc.AwaitHost(old.Addr, pool.HostReader)
		require.NoError(t, r.WaitReplicated(ctx))
		since = 0
	}
	r.promote(t, next)
	l.awaitProgress(t)
	if f.undo != nil {
		require.NoError(t, f.undo(ctx, old))
		assert.Equal(t, old.Addr.String(), awaitEvent(t, svc, pool.EventTwoWriters).Host)
		svc.AwaitHost(old.Addr, pool.HostBarred)
		l.awaitProgress(t)
		assert.Zero(t, ask(t, old, "select count(*) from items where id > %d", since+callers))
	}
	l.check(t, next, since, 1)
	assert.Len(t, svc.Events(pool.EventWriterChanged), 1)
	assert.Empty(t, svc.Events(pool.EventEFMAbort))
}

func TestTheOnlyHostFrozen(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		ctx, node := h.Context(t), r.Nodes[0]
		svc, _ := r.serve(t, alias.Pool{MaxConns: 2, ConnectTimeout: 2 * time.Second})
		fast := svc.View("Fast")
		held := pin(t, fast)
		require.NoError(t, node.Freeze())
		sent := h.Go(t, func() error { return held.Insert(ctx, 1) })
		h.Eventually(t, "the stalled call trips the alias", fast.DB.Tripped)
		dials := svc.Host(node.Addr).Dials
		for range 100 {
			require.ErrorIs(t, fast.Insert(ctx, 2), failfast.ErrTripped)
		}
		assert.Equal(t, dials, svc.Host(node.Addr).Dials)

		require.NoError(t, node.Thaw())
		require.NoError(t, sent())
		h.Eventually(t, "it clears", func() bool { return !fast.DB.Tripped() })
		require.NoError(t, fast.Insert(ctx, 2))
	})
}

// ownGoroutines counts those that the library has started and keeps.
func ownGoroutines() int {
	least, buf := math.MaxInt, make([]byte, 16<<20)
	for range 3 {
		count := 0
		for stack := range strings.SplitSeq(string(buf[:runtime.Stack(buf, true)]), "\n\n") {
			if strings.Contains(stack, "standfast-db/standfast/") && !strings.Contains(stack, "/integration/") && !strings.Contains(stack, "/testdb") {
				count++
			}
		}
		least = min(least, count)
	}
	return least
}

// It counts goroutines, so it runs alone.
func TestAThousandWaitingCallers(t *testing.T) {
	h.Views(t, func(t *testing.T, s h.Suite) {
		const crowd, search, redial = 1000, 50 * time.Millisecond, 200 * time.Millisecond
		r := start(t, s, testdb.Options{Nodes: 2})
		ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]
		var dials atomic.Int64
		svc, v := r.serve(t, alias.Pool{
			URL: r.URL() + "?sslmode=disable", MaxConns: maxConns, AcquireTimeout: h.Patience,
			Topology: topology.Config{SearchInterval: search}, Failover: failover.Config{ReconnectInterval: redial},
		}, pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, network, address)
		}))
		r.crash(t, old)
		var waits []func() error
		join := func(n int) {
			for len(waits) < n {
				waits = append(waits, h.Go(t, func() error { return v.Insert(ctx, r.id()) }))
			}
			awaitWaiting(t, svc, n)
			awaitProbes(t, svc, 12)
		}
		join(1)
		goroutines := ownGoroutines()

		began, probed, dialled := time.Now(), probes(svc), dials.Load()
		join(crowd)
		probed, dialled = probes(svc)-probed, dials.Load()-dialled
		took := time.Since(began)
		redials := int64(took/(redial/2)) + 2 // jitter takes off up to a half
		assert.LessOrEqual(t, dialled, redials)
		assert.LessOrEqual(t, probed, int64(took/search)+2+redials)
		h.Eventually(t, "there are no more goroutines than for one caller", func() bool { return ownGoroutines() <= goroutines })

		r.promote(t, next)
		var errs []error
		for _, wait := range waits {
			errs = append(errs, wait())
		}
		require.NoError(t, errors.Join(errs...))
		assert.Equal(t, crowd, h.Count(t, next))
		assert.LessOrEqual(t, svc.Host(next.Addr).Dials, int64(maxConns))
		open, err := next.Connections(ctx)
		require.NoError(t, err)
		assert.LessOrEqual(t, open, maxConns+1)
	})
}
