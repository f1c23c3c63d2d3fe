package writer

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// write is one way to add a row to hits, which has no key to refuse a second.
type write struct {
	name string
	// warm makes the write once before the cut, so that pgx has it prepared.
	warm bool
	// retries says that only a lost commit may come back as an error.
	retries bool
	run     func(ctx context.Context, id int64) error
}

// errBeforeCommit marks a failure after which nothing may be stored.
var errBeforeCommit = errors.New("before the commit")

func (r *rig) writes(v h.View) []write {
	const insert = "insert into hits values (?)"
	literal := func(id int64) string { return fmt.Sprintf("insert into hits values (%d)", id) }
	transact := func(ctx context.Context, begin func(context.Context) (h.Tx, error), id int64) error {
		tx, err := begin(ctx)
		if err != nil {
			return fmt.Errorf("%w: %w", errBeforeCommit, err)
		}
		defer func() { _ = tx.Rollback() }()
		if err := tx.Exec(ctx, insert, id); err != nil {
			_ = tx.Commit() // a careless caller
			return fmt.Errorf("%w: %w", errBeforeCommit, err)
		}
		return tx.Commit()
	}
	all := []write{
		{name: "exec", run: func(ctx context.Context, id int64) error { return v.Exec(ctx, literal(id)) }},
		{name: "exec with arguments", run: func(ctx context.Context, id int64) error { return v.Exec(ctx, insert, id) }},
		{name: "exec with arguments, again", warm: true, run: func(ctx context.Context, id int64) error { return v.Exec(ctx, insert, id) }},
		{name: "query", run: func(ctx context.Context, id int64) error {
			return r.InsertByQuery(ctx, v.Caller, literal(id))
		}},
		{name: "query with arguments", run: func(ctx context.Context, id int64) error {
			return r.InsertByQuery(ctx, v.Caller, insert, id)
		}},
		{name: "transaction", run: func(ctx context.Context, id int64) error { return transact(ctx, v.Begin, id) }},
		{name: "raw transaction", run: func(ctx context.Context, id int64) error {
			c, err := v.Pin(ctx)
			if err != nil {
				return err
			}
			defer c.Release()
			return transact(ctx, func(ctx context.Context) (h.Tx, error) {
				end := func(verb string) func() error { return func() error { return c.Exec(ctx, verb) } }
				return h.Tx{Caller: c.Caller, Commit: end("commit"), Rollback: func() error { return nil }}, c.Exec(ctx, "begin")
			}, id)
		}},
		{name: "InTx", retries: true, run: func(ctx context.Context, id int64) error {
			return v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, insert, id) })
		}},
	}
	if v.Pgx == nil {
		return append(all, write{name: "Stmt", run: func(ctx context.Context, id int64) error {
			stmt, err := v.DB.PrepareContext(ctx, r.Pick("insert into hits values ($1)", insert))
			if err != nil {
				return err
			}
			defer stmt.Close()
			_, err = stmt.ExecContext(ctx, id)
			return err
		}})
	}
	return append(all,
		write{name: "batch", run: func(ctx context.Context, id int64) error {
			var b pgx.Batch
			b.Queue("select 1")
			b.Queue("insert into hits values ($1)", id)
			return v.Pgx.SendBatch(ctx, &b).Close()
		}},
		write{name: "batch that begins a transaction", run: func(ctx context.Context, id int64) error {
			var b pgx.Batch
			b.BeginTx(pgx.TxOptions{})
			b.Queue("insert into hits values ($1)", id)
			results := v.Pgx.SendBatch(ctx, &b)
			if err := results.Close(); err != nil {
				if results.Tx().Commit(ctx) == nil {
					return nil
				}
				return fmt.Errorf("%w: %w", errBeforeCommit, err)
			}
			return results.Tx().Commit(ctx)
		}},
		write{name: "savepoint", retries: true, run: func(ctx context.Context, id int64) error {
			return v.Pgx.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
				return pgx.BeginFunc(ctx, tx, func(inner pgx.Tx) error {
					_, err := inner.Exec(ctx, literal(id))
					return err
				})
			})
		}},
		write{name: "copy", run: func(ctx context.Context, id int64) error {
			_, err := v.Pgx.CopyFrom(ctx, pgx.Identifier{"hits"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}}))
			return err
		}})
}

// onceStored stands for the first chunk after the row has been committed. Its number
// can change from run to run, as the network joins and splits the chunks before it.
const onceStored = 0

// lockedConn is a connection that the test shares with the proxy's goroutines.
type lockedConn struct {
	*sql.Conn
	sync.Mutex
}

// cutAt makes w on a new connection, and judges the chunk numbered step. It
// returns once the server has done all that it will.
func (r *rig) cutAt(t *testing.T, p tap, witness *lockedConn, v h.View, w write, step int64, verdict testdb.Verdict) (cut bool, hits int, err error) {
	t.Helper()
	ctx, id := h.Context(t), r.id()
	count := func(format string, key int64) (n int) {
		witness.Lock()
		defer witness.Unlock()
		require.NoError(t, witness.QueryRowContext(ctx, fmt.Sprintf(format, key)).Scan(&n))
		return n
	}
	var conn, seen atomic.Int64
	p.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if says(chunk, "marker") {
			conn.Store(int64(chunk.Conn))
		}
		return testdb.Pass
	})
	if w.warm {
		require.NoError(t, w.run(ctx, 0))
	}
	session, err := v.Int(ctx, fmt.Sprintf("select %s as marker%d", r.Pick("pg_backend_pid()", "connection_id()"), id))
	require.NoError(t, err)
	p.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if int64(chunk.Conn) != conn.Load() {
			return testdb.Pass
		}
		if step == onceStored && seen.Load() == 0 && count("select count(*) from hits where id = %d", id) > 0 {
			seen.Add(1)
			return testdb.Cut
		}
		if step != onceStored && seen.Add(1) == step {
			return verdict
		}
		return testdb.Pass
	})
	err = w.run(ctx, id)

	// Hanging up in a transaction retires the connection, if the cut has not.
	if c, pinErr := v.Pin(ctx); assert.NoError(t, pinErr) {
		cut = seen.Add(1000)-1000 >= step
		_ = c.Exec(ctx, "begin")
		c.Release()
	}
	h.Eventually(t, "the session is gone", func() bool {
		return count(r.Pick("select count(*) from pg_stat_activity where pid = %d",
			"select count(*) from information_schema.processlist where id = %d"), session) == 0
	})
	return cut, count("select count(*) from hits where id = %d", id), err
}

func TestAtMostOnce(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		r := start(t, s, testdb.Options{})
		admin(t, r.Nodes[0], "create table hits (id bigint)")
		conn, err := r.Nodes[0].Admin().Conn(t.Context())
		require.NoError(t, err)
		witness := &lockedConn{Conn: conn}
		defer witness.Close()
		p := r.tap(t)
		_, v := r.serve(t, alias.Pool{URL: p.url + "?sslmode=disable", MaxConns: 1})
		for _, w := range r.writes(v) {
			t.Run(w.name, func(t *testing.T) {
				var failedWith [2]int // by the number of hits
				for name, verdict := range map[string]testdb.Verdict{"before": testdb.Cut, "after": testdb.ForwardThenCut} {
					for step, cut := int64(onceStored), true; cut; step++ {
						var hits int
						var err error
						cut, hits, err = r.cutAt(t, p, witness, v, w, step, verdict)
						where := fmt.Sprintf("cut %s chunk %d: %v", name, step, err)
						require.LessOrEqual(t, hits, 1, where)
						if err == nil {
							require.Equal(t, 1, hits, where)
							continue
						}
						failedWith[hits]++
						require.True(t, cut, where)
						require.True(t, errors.Is(err, failover.ErrReconnected) || errors.Is(err, failover.ErrTxUnknown), where)
						if pool.SafeToRetry(err) || errors.Is(err, errBeforeCommit) {
							require.Zero(t, hits, where)
						}
						if w.retries {
							require.ErrorContains(t, err, "may have committed", where)
						}
					}
				}
				assert.Positive(t, failedWith[0], "no cut came before the write")
				assert.Positive(t, failedWith[1], "no cut came after the commit")
			})
		}
	})
}
