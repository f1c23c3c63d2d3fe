package overload

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

var native = h.Suite{Engine: dsn.Postgres, Native: true}

// limiter is a tracer that gives increment a timeout.
type limiter struct {
	t    *testing.T
	runs atomic.Int64
}

func (l *limiter) TraceQueryStart(ctx context.Context, _ *pgx.Conn, query pgx.TraceQueryStartData) context.Context {
	if query.SQL != increment {
		return ctx
	}
	l.runs.Add(1)
	return h.Within(l.t, 100*time.Millisecond)
}

func (*limiter) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestTimeoutOfATracerIsNoFailover(t *testing.T) {
	t.Parallel()
	r, tracer := start(t, native, testdb.Options{}), &limiter{t: t}
	_, v := r.serve(t, alias.Pool{MaxConns: 1}, pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
		cfg.Tracer = tracer
		return nil
	}))
	unlock := r.lockRow(t)
	err := v.InTx(h.Context(t), func(c h.Caller) error { return c.Exec(h.Context(t), increment) })
	assert.ErrorIs(t, err, context.DeadlineExceeded)
	assert.False(t, isFailover(err), err)
	assert.EqualValues(t, 1, tracer.runs.Load())
	r.awaitIncrementing(t, 0)
	unlock()
}

func TestCallbackOfABatchSeesItsContextsError(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{})
	_, v := r.serve(t, alias.Pool{MaxConns: 1})
	defer r.lockRow(t)()
	var b pgx.Batch
	var seen error
	b.Queue(increment + " returning n").QueryRow(func(row pgx.Row) error {
		seen = row.Scan(new(int))
		return seen
	})
	require.NoError(t, v.Ping(h.Context(t)))
	assert.ErrorIs(t, v.Pgx.SendBatch(h.Within(t, time.Second), &b).Close(), context.DeadlineExceeded)
	assert.ErrorIs(t, seen, context.DeadlineExceeded)
	r.awaitIncrementing(t, 0)
}

// pgx leaves a Deallocate at the first error, with the rest of the answer unread.
func TestUnreadAnswerNeverReachesTheNextCaller(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{})
	proxy := h.Proxy(t, r.node)
	_, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr), MaxConns: 1})
	require.NoError(t, v.Ping(h.Context(t)))
	ctx, cancel := context.WithCancel(h.Context(t))
	left := make(chan struct{})
	const parseComplete, idle = "1\x00\x00\x00\x04", "Z\x00\x00\x00\x05I"
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		switch {
		case !c.ToServer && bytes.HasPrefix(c.Data, []byte(parseComplete+"t")): // pgx deallocates after this
			failure, err := (&pgproto3.ErrorResponse{Severity: "ERROR", Code: "57014"}).Encode([]byte(parseComplete))
			assert.NoError(t, err)
			return testdb.Replace(append(failure, idle...))
		case c.ToServer && c.Data[0] == 'C':
			cancel()
			<-left
		}
		return testdb.Pass
	})
	_, err := v.Int(h.Context(t), "select ?::int", 1)
	require.Error(t, err)
	_, err = v.Int(ctx, "select ?::int", 1)
	close(left)
	require.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, "23505", h.SQLState(v.Exec(h.Context(t), "insert into items values (1), (1)")))
}

func TestEndedTransactionCannotReachTheNextCallers(t *testing.T) {
	t.Parallel()
	_, v := start(t, native, testdb.Options{}).serve(t, alias.Pool{MaxConns: 1})
	ctx, cancel := context.WithCancel(h.Context(t))
	old, err := v.Pgx.Begin(ctx)
	require.NoError(t, err)
	cancel()
	require.ErrorIs(t, old.Rollback(ctx), context.Canceled)
	require.NoError(t, v.InTx(h.Context(t), func(h.Caller) error {
		objects := old.LargeObjects()
		_, err := objects.Create(h.Context(t), 0)
		assert.ErrorIs(t, err, pgx.ErrTxClosed)
		return nil
	}))
}

func TestOpenRowsOfABatchCannotReachTheNextCallers(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{})
	_, v := r.serve(t, alias.Pool{MaxConns: 1})
	_, err := r.node.Admin().ExecContext(h.Context(t), "create function flush() returns void language plpgsql as $$ begin raise notice 'now'; end $$")
	require.NoError(t, err)
	defer r.lockRow(t)()
	var b pgx.Batch
	b.Queue("select generate_series(1, 3)")
	b.Queue("select flush()")
	b.Queue(increment)
	ctx, cancel := context.WithCancel(h.Context(t))
	results := v.Pgx.SendBatch(ctx, &b)
	rows, err := results.Query()
	require.NoError(t, err)
	require.True(t, rows.Next())
	cancel()
	require.ErrorIs(t, results.Close(), context.Canceled)

	theirs, err := v.Pgx.Query(h.Context(t), "select generate_series(1, 10)")
	require.NoError(t, err)
	rows.Close()
	assert.ErrorIs(t, rows.Err(), context.Canceled)
	got, err := pgx.CollectRows(theirs, pgx.RowTo[int])
	assert.NoError(t, err)
	assert.Len(t, got, 10)
}

func TestStatementQueuedInPgBouncerGoesWithItsCaller(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{})
	proxy, err := testdb.NewProxy(h.PgBouncer(t, r.node, "default_pool_size = 1"))
	require.NoError(t, err)
	t.Cleanup(proxy.Close)
	svc, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr) + "&default_query_exec_mode=exec", MaxConns: 2, MinConns: 2})
	h.Eventually(t, "both are open", func() bool { return svc.Host(proxy.Addr).Idle == 2 })
	var pinned [2]h.Pinned
	for i := range pinned { // so that neither needs a ping, which would be queued too
		pinned[i], err = v.Pin(h.Context(t))
		require.NoError(t, err)
	}
	require.NoError(t, pinned[0].Exec(h.Context(t), "begin")) // takes the pooler's only connection
	ctx, cancel := context.WithCancel(h.Context(t))
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if bytes.Contains(c.Data, []byte(increment)) {
			cancel()
		}
		return testdb.Pass
	})
	pinned[1].Release()
	require.ErrorIs(t, v.Exec(ctx, increment), context.Canceled)
	next := h.Go(t, func() error { return v.Ping(h.Context(t)) })
	h.Eventually(t, "its slot is free", func() bool { return svc.Host(proxy.Addr).Dials > 2 })
	require.NoError(t, pinned[0].Exec(h.Context(t), "commit"))
	pinned[0].Release()
	require.NoError(t, next())
	assert.Zero(t, r.increments(t))
	assert.Empty(t, svc.Events(pool.EventWarning))
}

// Each kind of call is broken off at random moments, in each of pgx's query modes.
func TestConnectionStaysInStepAfterAnyCancel(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{TLS: true})
	random := seed.Rand(t, 6)
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		svc, v := r.serve(t, alias.Pool{URL: r.URL() + "&statement_cache_capacity=4&default_query_exec_mode=" + mode, MaxConns: 1})
		var echo string
		calls := []func(context.Context) error{
			func(ctx context.Context) error {
				var b pgx.Batch
				b.BeginTx(pgx.TxOptions{})
				b.Queue(echo, 1)
				b.Queue("insert into items values ($1::bigint)", 1)
				results := v.Pgx.SendBatch(ctx, &b)
				defer func() { _ = results.Tx().Rollback(ctx) }()
				return results.Close()
			},
			func(ctx context.Context) error {
				return v.Pgx.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
					_, err := tx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromSlice(500, func(i int) ([]any, error) { return []any{i}, nil }))
					return cmp.Or(err, context.DeadlineExceeded)
				})
			},
			func(ctx context.Context) error {
				rows, _ := v.Pgx.Query(ctx, "select generate_series(1, 3000)")
				all, err := pgx.CollectRows(rows, pgx.RowTo[int])
				assert.True(t, err != nil || len(all) == 3000)
				return err
			},
			func(ctx context.Context) error { return v.DB.QueryRowContext(ctx, echo, 1).Scan(new(int)) },
		}
		for i := range 80 {
			echo = fmt.Sprintf("select $1::bigint from pg_sleep(0.002) -- %d", random.IntN(8))
			if err := calls[i%len(calls)](h.Within(t, time.Duration(random.IntN(6000))*time.Microsecond)); err != nil {
				require.ErrorIs(t, err, context.DeadlineExceeded, "%s, call %d", mode, i)
			}
			got, err := v.Int(h.Context(t), echo, i)
			require.NoError(t, err, "%s, call %d", mode, i)
			require.EqualValues(t, i, got)
		}
		assert.Empty(t, svc.Events(pool.EventWarning), "the server has let go of every call")
	}
	assert.Zero(t, h.Count(t, r.node))
}
