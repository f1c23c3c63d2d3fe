package writer

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

var native = h.Suite{Engine: dsn.Postgres, Native: true}

func pgxConn(t *testing.T, v h.View) *pool.PgxConn {
	t.Helper()
	c, err := v.Pgx.Acquire(t.Context())
	require.NoError(t, err)
	t.Cleanup(c.Release)
	return c
}

func pgxTx(t *testing.T, on func(context.Context) (pgx.Tx, error)) pgx.Tx {
	t.Helper()
	tx, err := on(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { _ = tx.Rollback(t.Context()) })
	return tx
}

// batch inserts items, perhaps in a transaction that it leaves open.
func (r *rig) batch(begin bool, ids ...int64) *pgx.Batch {
	b := new(pgx.Batch)
	if begin {
		b.BeginTx(pgx.TxOptions{})
	}
	for _, id := range ids {
		b.Queue("insert into items values ($1) returning id", id)
	}
	return b
}

func TestPgxAcrossALoss(t *testing.T) {
	t.Parallel()
	r := start(t, native, testdb.Options{})
	node, p := r.Nodes[0], r.tap(t)
	run := func(name string, test func(*testing.T, context.Context, h.View)) {
		t.Run(name, func(t *testing.T) {
			svc, v := r.serve(t, alias.Pool{URL: p.url, MaxConns: 1})
			test(t, h.Context(t), v)
			assert.Zero(t, svc.Alias("Slow").InUse)
			r.writesTo(t, v.Caller, node)
		})
	}

	run("every result of a lost batch has the error", func(t *testing.T, ctx context.Context, v h.View) {
		p.onRequest("insert", testdb.Cut)
		results := v.Pgx.SendBatch(ctx, r.batch(false, r.id(), r.id(), r.id()))
		_, execErr := results.Exec()
		rows, queryErr := results.Query()
		assert.False(t, rows.Next())
		for _, err := range []error{execErr, queryErr, rows.Err(), results.QueryRow().Scan(new(int64)), results.Close(), results.Close()} {
			is(t, err, failover.ErrReconnected)
			assert.False(t, pool.SafeToRetry(err))
		}
	})

	run("a batch is lost in the middle of its rows", func(t *testing.T, ctx context.Context, v h.View) {
		id := r.id()
		b := r.batch(false, id)
		b.Queue(r.endless())
		results := v.Pgx.SendBatch(ctx, b)
		require.NoError(t, results.QueryRow().Scan(new(int64)))
		rows, err := results.Query()
		require.NoError(t, err)
		require.True(t, rows.Next())
		p.CutAll()
		for rows.Next() {
		}
		is(t, rows.Err(), failover.ErrReconnected)
		is(t, results.Close(), failover.ErrReconnected)
		assert.False(t, has(t, node, id))
	})

	run("a batch that begins a transaction is lost", func(t *testing.T, ctx context.Context, v h.View) {
		c := pgxConn(t, v)
		defer c.Release()
		p.onRequest("insert", testdb.Cut)
		results := c.SendBatch(ctx, r.batch(true, r.id()))
		is(t, results.Close(), failover.ErrTxUnknown)
		id := r.id()
		_, err := results.Tx().Exec(ctx, "insert into items values ($1)", id)
		require.Error(t, err)
		require.Error(t, results.Tx().Commit(ctx))
		assert.False(t, has(t, node, id))
		assert.NoError(t, c.Ping(ctx))
	})

	run("the transaction of a batch is lost later", func(t *testing.T, ctx context.Context, v h.View) {
		first, second := r.id(), r.id()
		results := v.Pgx.SendBatch(ctx, r.batch(true, first))
		require.NoError(t, results.Close())
		tx := results.Tx()
		p.CutAll()
		for range 2 {
			is(t, tx.SendBatch(ctx, r.batch(false, second)).Close(), failover.ErrTxUnknown)
		}
		is(t, tx.Commit(ctx), failover.ErrTxUnknown)
		assert.ErrorIs(t, tx.Rollback(ctx), pgx.ErrTxClosed)
		assert.False(t, has(t, node, first) || has(t, node, second))
	})

	run("a commit inside a batch is a commit", func(t *testing.T, ctx context.Context, v h.View) {
		b := r.batch(true, r.id())
		b.Queue("commit")
		p.onRequest("commit", testdb.Cut)
		err := v.Pgx.SendBatch(ctx, b).Close()
		is(t, err, failover.ErrTxUnknown)
		assert.ErrorContains(t, err, "may have committed")
	})

	run("a batch ends a raw transaction", func(t *testing.T, ctx context.Context, v h.View) {
		c := pgxConn(t, v)
		defer c.Release()
		_, err := c.Exec(ctx, "begin")
		require.NoError(t, err)
		p.CutAll()
		id := r.id()
		for range 2 {
			is(t, c.SendBatch(ctx, r.batch(false, id)).Close(), failover.ErrTxUnknown)
		}
		_, err = c.Exec(ctx, "rollback")
		require.NoError(t, err)
		assert.False(t, has(t, node, id))
	})

	run("a savepoint does not outlive the loss", func(t *testing.T, ctx context.Context, v h.View) {
		tx, id := pgxTx(t, v.Pgx.Begin), r.id()
		inner := pgxTx(t, tx.Begin)
		p.CutAll()
		_, err := inner.Exec(ctx, "select 1")
		is(t, err, failover.ErrTxUnknown)
		is(t, inner.Rollback(ctx), failover.ErrTxUnknown)
		_, err = tx.Exec(ctx, "insert into items values ($1)", id)
		is(t, err, failover.ErrTxUnknown)
		_, err = tx.Begin(ctx)
		is(t, err, failover.ErrTxUnknown)
		assert.NoError(t, tx.Rollback(ctx))
		assert.False(t, has(t, node, id))
	})

	for _, inTx := range []bool{false, true} {
		run(fmt.Sprint("a lost copy is not started again, in a transaction: ", inTx), func(t *testing.T, ctx context.Context, v h.View) {
			copyFrom, want := v.Pgx.CopyFrom, failover.ErrReconnected
			if inTx {
				tx := pgxTx(t, v.Pgx.Begin)
				defer func() { is(t, tx.Commit(ctx), failover.ErrTxUnknown) }()
				copyFrom, want = tx.CopyFrom, failover.ErrTxUnknown
			}
			before, rows := h.Count(t, node), 0
			_, err := copyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromFunc(func() ([]any, error) {
				if rows++; rows == 10000 {
					p.CutAll()
				}
				if rows > 30000 {
					return nil, nil
				}
				return []any{r.id()}, nil
			}))
			is(t, err, want)
			assert.False(t, pool.SafeToRetry(err))
			assert.Equal(t, before, h.Count(t, node))
		})
	}

	run("Conn follows a pinned connection", func(t *testing.T, ctx context.Context, v h.View) {
		c := pgxConn(t, v)
		defer c.Release()
		for name, call := range map[string]func() error{
			"ping":  func() error { return c.Ping(ctx) },
			"query": func() error { return c.QueryRow(ctx, "select 1").Scan(new(int)) },
		} {
			p.CutAll()
			require.Error(t, c.Conn().Ping(ctx))
			is(t, call(), failover.ErrReconnected)
			require.NoError(t, call(), name)
			require.NoError(t, c.Conn().Ping(ctx), name)
		}
	})
}
