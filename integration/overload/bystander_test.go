package overload

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// storm has half of the calls cancelled at random moments. The others share their
// connections, and must each get their own answer.
func storm(t *testing.T, r rig, v h.View, calls int) {
	// A MariaDB SLEEP that is killed returns 1, and no error.
	echo := r.Pick("select ?::bigint from pg_sleep(?)", "select ? + sleep(?)")
	var callers sync.WaitGroup
	const workers = 8
	for worker := range uint64(workers) {
		callers.Go(func() {
			random := seed.Rand(t, worker)
			for i := 0; i < calls/workers && !t.Failed(); i++ {
				want, seconds := random.Int64N(1<<40), 0.004*random.Float64()
				got, err := v.Int(h.Context(t), echo, want, seconds)
				assert.NoError(t, err)
				assert.Equal(t, want, got)

				// The clock starts once the call has its connection.
				ctx, cancel := context.WithCancel(h.Context(t))
				fuse := &fuse{length: time.Duration(random.IntN(3000)) * time.Microsecond, cancel: cancel, value: want}
				if i%4 == 0 {
					err = v.InTx(ctx, func(c h.Caller) (err error) {
						got, err = c.Int(ctx, echo, fuse, seconds)
						return err
					})
				} else {
					got, err = v.Int(ctx, echo, fuse, seconds)
				}
				cancel()
				if err == nil {
					assert.Equal(t, want, got)
				} else if !errors.Is(err, sql.ErrTxDone) {
					assert.ErrorIs(t, err, context.Canceled)
				}
			}
		})
	}
	callers.Wait()
}

// fuse is an argument that cancels its call some time after the driver has read it.
type fuse struct {
	length time.Duration
	cancel func()
	value  int64
}

func (f *fuse) Value() (driver.Value, error) {
	time.AfterFunc(f.length, f.cancel)
	return f.value, nil
}

// delayCancels holds up one cancel in four, for longer than a statement takes.
func delayCancels(proxy *testdb.Proxy) (seen *atomic.Int64) {
	seen = new(atomic.Int64)
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if isCancel(c) {
			if n := seen.Add(1); n%4 == 0 {
				time.Sleep(time.Duration(n%23) * time.Millisecond)
			}
		}
		return testdb.Pass
	})
	return seen
}

func TestCancelsNeverHitAnotherStatement(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		proxy := h.Proxy(t, r.node)
		svc, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr), MaxConns: 4})
		cancels := delayCancels(proxy)
		storm(t, r, v, 1200)
		t.Log(cancels.Load(), "cancels,", svc.Host(proxy.Addr).Dials, "dials")
		assert.Greater(t, cancels.Load(), int64(100))
		assert.Zero(t, svc.Alias("Slow").Lost)
	})
}

func TestCancelsBehindPgBouncerNeverHitAnotherStatement(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{})
	proxy, err := testdb.NewProxy(h.PgBouncer(t, r.node, "default_pool_size = 4"))
	require.NoError(t, err)
	t.Cleanup(proxy.Close)
	_, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr) + "&default_query_exec_mode=exec", MaxConns: 6})
	cancels := delayCancels(proxy)
	storm(t, r, v, 800)
	assert.Greater(t, cancels.Load(), int64(100))

	unlock := r.lockRow(t)
	require.ErrorIs(t, r.abandon(t, func(ctx context.Context) error { return v.Exec(ctx, increment) }), context.Canceled)
	r.awaitIncrementing(t, 0)
	unlock()
	assert.Zero(t, r.increments(t))
}

// occupy opens sessions of the pool's user on a node until one has at least the given
// number. The result checks that each of them still works.
func (r rig) occupy(t *testing.T, n *testdb.Node, id int64) (check func()) {
	if r.Suite.Engine == dsn.Postgres {
		id = 1 // its numbers are process IDs, which we cannot choose
	}
	svc := r.Open(t, h.Config(alias.Pool{URL: r.URLFor(n.Addr), MaxConns: 100}))
	var sessions []h.Pinned
	for last := int64(0); last < id; {
		c, err := svc.View("Slow").Pin(h.Context(t))
		require.NoError(t, err)
		t.Cleanup(c.Release)
		last, err = c.SessionID(h.Context(t))
		require.NoError(t, err)
		sessions = append(sessions, c)
	}
	return func() {
		for _, c := range sessions {
			assert.NoError(t, c.Exec(h.Context(t), "select 1"))
		}
	}
}

// skipSessions uses up numbers for sessions, so that a fresh server has yet to reach the next.
func (r rig) skipSessions(t *testing.T) {
	for range 20 {
		c, err := r.node.Admin().Conn(h.Context(t))
		require.NoError(t, err)
		defer c.Close()
	}
}

func TestCancelFindsItsServerBehindABalancer(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r, other := start(t, s, testdb.Options{}), start(t, s, testdb.Options{})
		r.skipSessions(t)
		var astray atomic.Int64 // how many more dials go to the other server
		_, v := r.serve(t, alias.Pool{MaxConns: 1}, pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			if astray.Add(-1) >= 0 {
				address = other.node.Addr.String()
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		}))
		id, err := v.SessionID(h.Context(t))
		require.NoError(t, err)
		checkOthers := other.occupy(t, other.node, id)

		unlock := r.lockRow(t)
		require.ErrorIs(t, r.abandon(t, func(ctx context.Context) error {
			astray.Store(3)
			return v.Exec(ctx, increment)
		}), context.Canceled)
		require.NoError(t, v.Ping(h.Context(t)))
		assert.Zero(t, r.incrementing(t))
		assert.Negative(t, astray.Load())
		unlock()
		checkOthers()
	})
}

// deaf is a socket on which the server's hang-up does not arrive, once it has sent increment.
type deaf struct {
	net.Conn
	deafened atomic.Bool
}

func (d *deaf) Write(p []byte) (int, error) {
	d.deafened.Store(d.deafened.Load() || bytes.Contains(p, []byte(increment)))
	return d.Conn.Write(p)
}

func (d *deaf) Read(p []byte) (int, error) {
	for {
		n, err := d.Conn.Read(p)
		if !d.deafened.Load() || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
			return n, err
		}
		time.Sleep(time.Millisecond)
	}
}

func TestCancelAfterARestartHitsNobody(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		r.skipSessions(t)
		cfg := alias.Pool{URL: r.plainURL(r.node.Addr), MaxConns: 1, EFM: efm.Config{Enabled: new(false)}}
		_, v := r.serve(t, cfg, pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return &deaf{Conn: conn}, nil
		}))
		id, err := v.SessionID(h.Context(t))
		require.NoError(t, err)
		r.lockRow(t)
		ctx, cancel := context.WithCancel(h.Context(t))
		wait := h.Go(t, func() error { return v.Exec(ctx, increment) })
		r.awaitIncrementing(t, 1)

		r.node.Kill()
		require.NoError(t, r.node.Start(h.Context(t)))
		checkOthers := r.occupy(t, r.node, id)
		cancel()
		require.Error(t, wait())
		require.NoError(t, v.Ping(h.Context(t)))
		checkOthers()
	})
}
