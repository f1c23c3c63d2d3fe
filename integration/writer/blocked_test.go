package writer

import (
	"context"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

// blocker is a call that can wait on a host.
type blocker struct {
	name string
	// lost is its error once a host is available again.
	lost error
	safe bool
	// arm does all that needs a live host. The call has no deadline.
	arm func(t *testing.T, v h.View) (call func() error)
}

// large is more bytes than a socket holds.
const large = 6 << 20

// spy notes a large write. To encode one takes so long that a failover could come first.
type spy struct {
	*net.TCPConn
	writing *atomic.Bool
}

func (s spy) Write(p []byte) (int, error) {
	if len(p) >= large {
		s.writing.Store(true)
	}
	return s.TCPConn.Write(p)
}

// endless is a query with more rows than any socket holds.
func (r *rig) endless() string {
	return r.Pick("select repeat('x', 8000), generate_series(1, 100000000)", "select repeat('x', 8000) from "+r.Series(100_000_000))
}

func (r *rig) blockers() []blocker {
	inTx := func(call func(h.Tx) error) func(*testing.T, h.View) func() error {
		return func(t *testing.T, v h.View) func() error {
			tx := begin(t, v.Begin)
			require.NoError(t, tx.Insert(t.Context(), r.id()))
			return func() error { return call(tx) }
		}
	}
	pinned := func(call func(context.Context, h.Pinned) error) func(*testing.T, h.View) func() error {
		return func(t *testing.T, v h.View) func() error {
			c := pin(t, v)
			return func() error { return call(t.Context(), c) }
		}
	}
	all := []blocker{
		{"exec", failover.ErrReconnected, false, pinned(func(ctx context.Context, c h.Pinned) error { return c.Insert(ctx, r.id()) })},
		{"large exec", failover.ErrReconnected, false, func(t *testing.T, v h.View) func() error {
			c, query := pin(t, v), r.Pick("select length(?::text)", "select length(?)")
			require.NoError(t, c.Exec(t.Context(), query, "")) // once it is prepared, the write is what blocks
			text := strings.Repeat("x", large)
			if r.OnMySQL() { // a call with an argument would wait for its prepare, and write no more
				return func() error { return c.Exec(t.Context(), "select length('"+text+"')") }
			}
			return func() error { return c.Exec(t.Context(), query, text) }
		}},
		{"query", failover.ErrReconnected, false, pinned(func(ctx context.Context, c h.Pinned) error {
			_, err := c.Port(ctx)
			return err
		})},
		{"begin", failover.ErrReconnected, true, pinned(func(ctx context.Context, c h.Pinned) error {
			_, err := c.Begin(ctx)
			return err
		})},
		{"exec in a transaction", failover.ErrTxUnknown, false, inTx(func(tx h.Tx) error { return tx.Insert(context.Background(), r.id()) })},
		{"commit", failover.ErrTxUnknown, false, inTx(func(tx h.Tx) error { return tx.Commit() })},
		{"rollback", failover.ErrTxUnknown, false, inTx(func(tx h.Tx) error { return tx.Rollback() })},
	}
	if r.Native {
		return append(all, r.pgxBlockers()...)
	}
	return append(all, r.sqlBlockers()...)
}

func (r *rig) sqlBlockers() []blocker {
	rows := func(read bool) func(*testing.T, h.View) func() error {
		return func(t *testing.T, v h.View) func() error {
			rows, err := v.DB.QueryContext(t.Context(), r.endless())
			require.NoError(t, err)
			require.True(t, rows.Next())
			if !read {
				return rows.Close
			}
			return func() error {
				for rows.Next() {
				}
				return rows.Err()
			}
		}
	}
	return []blocker{
		{"reading rows", failover.ErrReconnected, false, rows(true)},
		{"closing rows", failover.ErrReconnected, false, rows(false)},
		{"prepare", failover.ErrReconnected, true, func(t *testing.T, v h.View) func() error {
			c := sqlConn(t, v)
			return func() error {
				_, err := c.PrepareContext(t.Context(), "select 1")
				return err
			}
		}},
		{"ping", failover.ErrReconnected, true, func(t *testing.T, v h.View) func() error {
			c := sqlConn(t, v)
			return func() error { return c.PingContext(t.Context()) }
		}},
	}
}

func (r *rig) pgxBlockers() []blocker {
	rows := func(read bool) func(*testing.T, h.View) func() error {
		return func(t *testing.T, v h.View) func() error {
			rows, err := v.Pgx.Query(t.Context(), r.endless())
			require.NoError(t, err)
			t.Cleanup(rows.Close)
			require.True(t, rows.Next())
			return func() error {
				for read && rows.Next() {
				}
				rows.Close()
				return rows.Err()
			}
		}
	}
	underWay := func(t *testing.T, v h.View) pgx.Tx { // so that it does not just start again
		tx := pgxTx(t, v.Pgx.Begin)
		_, err := tx.Exec(t.Context(), "select 1")
		require.NoError(t, err)
		return tx
	}
	return []blocker{
		{"reading rows", failover.ErrReconnected, false, rows(true)},
		{"closing rows", failover.ErrReconnected, false, rows(false)},
		{"prepare", failover.ErrTxUnknown, false, func(t *testing.T, v h.View) func() error {
			tx := underWay(t, v)
			return func() error {
				_, err := tx.Prepare(t.Context(), "one", "select 1")
				return err
			}
		}},
		{"savepoint", failover.ErrTxUnknown, false, func(t *testing.T, v h.View) func() error {
			tx := underWay(t, v)
			return func() error {
				_, err := tx.Begin(t.Context())
				return err
			}
		}},
		{"ping", failover.ErrReconnected, true, func(t *testing.T, v h.View) func() error {
			c := pgxConn(t, v)
			return func() error { return c.Ping(t.Context()) }
		}},
		{"batch", failover.ErrReconnected, false, func(t *testing.T, v h.View) func() error {
			c := pgxConn(t, v)
			return func() error { return c.SendBatch(t.Context(), r.batch(false, r.id(), r.id())).Close() }
		}},
		{"copy", failover.ErrReconnected, false, func(t *testing.T, v h.View) func() error {
			ctx, rows := t.Context(), 0
			flowing, resume := make(chan struct{}), make(chan struct{})
			wait := h.Go(t, func() error {
				_, err := v.Pgx.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"body"}, pgx.CopyFromFunc(func() ([]any, error) {
					if rows++; rows == 50 {
						close(flowing)
						select {
						case <-resume:
						case <-ctx.Done():
						}
					}
					return []any{strings.Repeat("x", 8000)}, ctx.Err()
				}))
				return err
			})
			await(t, flowing)
			return func() error { close(resume); return wait() }
		}},
	}
}

// blocked is a blocker on a pool of its own, where no other call can end it.
type blocked struct {
	blocker
	svc  *h.Service
	view h.View
	wait func() error
}

// block arms every blocker, silences the primary, and makes the calls.
func (r *rig) block(t *testing.T, p alias.Pool, silence func()) (calls []blocked) {
	admin(t, r.Nodes[0], "create table notes (body text)")
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	var writing atomic.Bool
	dialer := pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return spy{conn.(*net.TCPConn), &writing}, nil
	})
	for _, b := range r.blockers() {
		svc, v := r.serve(t, p, dialer)
		calls = append(calls, blocked{b, svc, v, b.arm(t, v)})
	}
	silence()
	for i := range calls {
		calls[i].wait = h.Go(t, calls[i].wait)
	}
	h.Eventually(t, "the large write has begun", writing.Load)
	return calls
}

func (r *rig) freeze(t *testing.T) func() { return func() { require.NoError(t, r.Nodes[0].Freeze()) } }

// tightEFM gives a host up after three seconds, which a busy machine can still meet.
var tightEFM = efm.Config{DetectionTime: 50 * time.Millisecond, Interval: time.Second, Count: 3}

// abortedByEFM checks every blocker on a host that is silent and then returns.
func (r *rig) abortedByEFM(t *testing.T, silence, restore func()) {
	calls := r.block(t, alias.Pool{URL: r.URL(r.Nodes[0]), EFM: tightEFM, ConnectTimeout: 5 * time.Second}, silence)
	for _, c := range calls {
		awaitWaiting(t, c.svc, 1)
	}
	restore()
	for _, c := range calls {
		t.Run(c.name, func(t *testing.T) {
			err := c.wait()
			is(t, err, c.lost)
			assert.ErrorIs(t, err, efm.ErrHostUnhealthy)
			assert.Equal(t, c.safe, pool.SafeToRetry(err))
			assert.Equal(t, r.Nodes[0].Addr.String(), awaitEvent(t, c.svc, pool.EventEFMAbort).Host)
			r.writesTo(t, c.view.Caller, r.Nodes[0])
		})
	}
}

func TestEFMAbortsEachCallOnAFrozenHost(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		r.abortedByEFM(t, r.freeze(t), func() { require.NoError(t, r.Nodes[0].Thaw()) })
	})
}

func TestEachCallFailsOnAHostThatStaysFrozen(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		p := alias.Pool{EFM: tightEFM, Failover: failover.Config{Timeout: 100 * time.Millisecond}}
		for _, c := range r.block(t, p, r.freeze(t)) {
			t.Run(c.name, func(t *testing.T) {
				err := c.wait()
				if c.name == "commit" {
					is(t, err, failover.ErrTxUnknown, failover.ErrFailed)
				} else {
					is(t, err, failover.ErrFailed)
				}
				assert.ErrorIs(t, err, efm.ErrHostUnhealthy)
				assert.Equal(t, c.safe, pool.SafeToRetry(err))
			})
		}
	})
}

// abortedByANewWriter checks that no blocker waits for EFM once the standby is promoted.
func (r *rig) abortedByANewWriter(t *testing.T, silence func()) {
	// Nothing but the stalled call makes the monitor look.
	calls := r.block(t, alias.Pool{EFM: efm.Config{Enabled: new(false)}, Topology: topology.Config{HighRefresh: never}}, silence)
	for _, c := range calls {
		h.Eventually(t, c.name+" has stalled", func() bool { return c.svc.Host(r.Nodes[0].Addr).Problem != "" })
	}
	r.promote(t, r.Nodes[1])
	for _, c := range calls {
		t.Run(c.name, func(t *testing.T) {
			err := c.wait()
			is(t, err, c.lost)
			assert.Regexp(t, "no longer the writer|moved on to timeline 2", err)
			assert.NotErrorIs(t, err, efm.ErrHostUnhealthy)
			assert.Equal(t, c.safe, pool.SafeToRetry(err))
		})
	}
	assert.Zero(t, h.Count(t, r.Nodes[1]), "no call is sent again")
	for _, c := range calls {
		r.writesTo(t, c.view.Caller, r.Nodes[1])
	}
}

func TestANewWriterAbortsEachCallOnTheOld(t *testing.T) {
	onViews(t, 2, func(t *testing.T, r *rig) { r.abortedByANewWriter(t, r.freeze(t)) })
}
