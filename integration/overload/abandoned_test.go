package overload

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

type abandonedCall struct {
	call func(context.Context) error
	// closes is true if even PostgreSQL's connection must go.
	closes bool
}

func abandonedCalls(t *testing.T, r rig, v h.View) map[string]abandonedCall {
	inTx := func(ctx context.Context, statementCtx context.Context, first string) error {
		return v.InTx(ctx, func(c h.Caller) error {
			if err := c.Exec(ctx, first); err != nil {
				return err
			}
			return c.Exec(statementCtx, increment)
		})
	}
	const insert = "insert into items values (1)"
	calls := map[string]abandonedCall{
		"statement":      {call: func(ctx context.Context) error { return v.Exec(ctx, increment) }},
		"with arguments": {call: func(ctx context.Context) error { return v.Exec(ctx, increment+" and id = ?", 1) }},
		"query": {call: func(ctx context.Context) error {
			_, err := v.Int(ctx, increment+r.Pick(" returning n", ""))
			return err
		}},
		"transaction":                {call: func(ctx context.Context) error { return inTx(ctx, ctx, insert) }},
		"context of the transaction": {call: func(ctx context.Context) error { return inTx(ctx, context.Background(), insert) }},
		"context of the statement":   {call: func(ctx context.Context) error { return inTx(t.Context(), ctx, insert) }},
		"session state": {closes: true, call: func(ctx context.Context) error {
			return inTx(ctx, ctx, r.Pick("select pg_advisory_lock(7)", "select get_lock('7', 0)"))
		}},
		"pinned": {closes: true, call: func(ctx context.Context) error {
			c, err := v.Pin(ctx)
			if err != nil {
				return err
			}
			defer c.Release()
			return c.Exec(ctx, increment)
		}},
	}
	if v.Pgx != nil {
		calls["batch"] = abandonedCall{call: func(ctx context.Context) error {
			var b pgx.Batch
			b.Queue(insert)
			b.Queue(increment)
			b.Queue("select 1")
			return v.Pgx.SendBatch(ctx, &b).Close()
		}}
	}
	return calls
}

func TestAbandonedCallIsStoppedOnTheServer(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{TLS: !s.OnMySQL() || testdb.MySQLVersion().HasTLS()})
		svc, v := r.serve(t, alias.Pool{MaxConns: 1})
		for name, tc := range abandonedCalls(t, r, v) {
			t.Run(name, func(t *testing.T) {
				before, err := v.SessionID(h.Context(t))
				require.NoError(t, err)
				abandoned := svc.Alias("Slow").Abandoned
				unlock := r.lockRow(t)
				err = r.abandon(t, tc.call)
				require.ErrorIs(t, err, context.Canceled)
				assert.False(t, isFailover(err) || pool.SafeToRetry(err), err)

				after, err := v.SessionID(h.Context(t))
				require.NoError(t, err)
				assert.Zero(t, r.incrementing(t), "the slot was free before the server had let go")
				assert.Equal(t, s.Engine == dsn.Postgres && !tc.closes, before == after, "whether the connection was kept")
				h.Eventually(t, "it is counted", func() bool { return svc.Alias("Slow").Abandoned == abandoned+1 })
				require.NoError(t, v.Exec(h.Context(t), "commit"))
				unlock()
				assert.Zero(t, r.increments(t))
				assert.Zero(t, h.Count(t, r.node))
				assert.Zero(t, r.count(t, r.Pick("select count(*) from pg_locks where locktype = 'advisory'", "select count(is_used_lock('7'))")))
			})
		}
	})
}

func TestStatementIsStoppedBeforeItsTransactionIsEnded(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		_, v := r.serve(t, alias.Pool{MaxConns: 1})
		defer r.lockRow(t)()
		tx, err := v.Begin(h.Context(t))
		require.NoError(t, err)
		require.NoError(t, tx.Insert(h.Context(t), 1))
		require.ErrorIs(t, r.abandon(t, func(ctx context.Context) error { return tx.Exec(ctx, increment) }), context.Canceled)
		r.awaitIncrementing(t, 0)
		assert.Error(t, tx.Insert(h.Context(t), 2))
		assert.Error(t, tx.Commit())
		require.NoError(t, v.Insert(h.Context(t), 3))
		assert.Equal(t, 1, h.Count(t, r.node))
	})
}

func TestTransactionThatEndsBetweenStatementsKeepsItsConnection(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc, v := r.serve(t, alias.Pool{MaxConns: 1})
		for id, result := range []error{nil, io.EOF} { // a commit, and a rollback
			ctx, cancel := context.WithCancel(h.Context(t))
			require.Error(t, v.InTx(ctx, func(c h.Caller) error {
				defer cancel()
				return cmp.Or(c.Insert(ctx, int64(id)), result)
			}))
			require.NoError(t, v.Insert(h.Context(t), int64(id)))
		}
		assert.Equal(t, 2, h.Count(t, r.node))
		assert.EqualValues(t, 1, svc.Host(r.node.Addr).Dials)
	})
}

func TestCallersWhoKeepGivingUpOnALockedRow(t *testing.T) {
	t.Parallel()
	const conns = 8
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc, v := r.serve(t, alias.Pool{MaxConns: conns})
		unlock := r.lockRow(t)
		var pgxTimeouts atomic.Int64
		var callers sync.WaitGroup
		for range conns {
			callers.Go(func() {
				for range 10 {
					err := v.Exec(h.Within(t, 200*time.Millisecond), increment)
					assert.ErrorIs(t, err, context.DeadlineExceeded)
					if pgconn.Timeout(err) {
						pgxTimeouts.Add(1)
					}
					assert.LessOrEqual(t, r.incrementing(t), conns)
				}
			})
		}
		callers.Wait()
		r.awaitIncrementing(t, 0)
		unlock()
		assert.Zero(t, r.increments(t))
		assert.Greater(t, svc.Alias("Slow").Abandoned, int64(conns))
		if s.Engine == dsn.Postgres {
			assert.Greater(t, pgxTimeouts.Load(), int64(conns))
			// One is lost only if the deadline falls between pgx's look at it and its write.
			assert.LessOrEqual(t, svc.Host(r.node.Addr).Dials, int64(conns+2))
		}
	})
}

func TestCommitIsNeverCancelled(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		proxy := h.Proxy(t, r.node)
		_, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr), MaxConns: 1})
		commits := []func(context.Context, int64) error{
			func(ctx context.Context, id int64) error {
				return v.InTx(ctx, func(c h.Caller) error { return c.Insert(ctx, id) })
			},
			func(ctx context.Context, id int64) error {
				c, err := v.Pin(ctx)
				require.NoError(t, err)
				defer c.Release()
				return cmp.Or(c.Exec(ctx, "begin"), c.Insert(ctx, id), c.Exec(ctx, "commit"))
			},
		}
		for i, commit := range commits {
			ctx, cancel := context.WithCancel(h.Context(t))
			left := make(chan struct{})
			proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
				assert.False(t, isCancel(c))
				if c.ToServer && bytes.Contains(bytes.ToLower(c.Data), []byte("commit")) {
					cancel()
					<-left
					time.Sleep(200 * time.Millisecond) // time for a cancel to overtake it
				}
				return testdb.Pass
			})
			err := commit(ctx, int64(i))
			close(left)
			require.ErrorIs(t, err, failover.ErrTxUnknown)
			require.ErrorIs(t, err, context.Canceled)
			require.NoError(t, v.Ping(h.Context(t)))
			assert.Equal(t, i+1, h.Count(t, r.node), "the slot was free before the commit had ended")
		}
	})
}

func TestCancelThatOvertakesItsStatementIsSentAgain(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres}, testdb.Options{})
	proxy := h.Proxy(t, r.node)
	svc, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr), MaxConns: 1})
	unlock := r.lockRow(t)
	ctx, cancel := context.WithCancel(h.Context(t))
	var cancels atomic.Int64
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if isCancel(c) {
			cancels.Add(1)
		} else if bytes.Contains(c.Data, []byte(increment)) {
			for cancel(); cancels.Load() < 2 && t.Context().Err() == nil; {
				time.Sleep(time.Millisecond)
			}
		}
		return testdb.Pass
	})
	require.ErrorIs(t, v.Exec(ctx, increment), context.Canceled)
	require.NoError(t, v.Ping(h.Context(t)))
	unlock()
	assert.Zero(t, r.increments(t))
	assert.EqualValues(t, 1, svc.Host(proxy.Addr).Dials)
}

func TestCallerLeavesAFrozenHost(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		_, v := r.serve(t, alias.Pool{MaxConns: 1})
		unlock := r.lockRow(t)
		ctx, cancel := context.WithCancel(h.Context(t))
		wait := h.Go(t, func() error { return v.Exec(ctx, increment) })
		r.awaitIncrementing(t, 1)
		require.NoError(t, r.node.Freeze())
		cancel()
		assert.ErrorIs(t, wait(), context.Canceled)
		require.NoError(t, r.node.Thaw())
		unlock()
		assert.NoError(t, v.Ping(h.Context(t)))
	})
}
