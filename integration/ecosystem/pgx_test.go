package ecosystem

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// DBTX has the methods of the interface that sqlc generates for pgx/v5, with
// :copyfrom and :batch queries in use.
type DBTX interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
}

type beginner interface {
	DBTX
	Begin(context.Context) (pgx.Tx, error)
}

var native = h.Suite{Engine: dsn.Postgres, Native: true}

// Each script runs on pgxpool and on the view: on the pool, on a pinned
// connection, and in a transaction of each.
func TestTheSameAsPgxpool(t *testing.T) {
	t.Parallel()
	c := native.Start(t, testdb.Options{})
	scripts := map[string]func(*transcript, beginner){
		"queries": pgxQueries, "batches": pgxBatches, "batch transactions": pgxBatchTx, "copy": pgxCopy, "large objects": pgxLargeObjects,
	}
	for name, script := range scripts {
		for _, place := range []string{"pool", "pool tx", "conn", "conn tx"} {
			if name == "batch transactions" && strings.HasSuffix(place, "tx") {
				continue
			}
			t.Run(name+"/"+place, func(t *testing.T) {
				ctx := h.Context(t)
				plain, err := pgxpool.New(ctx, withOptions(c.Nodes[0].DriverDSN(), "pool_max_conns=1"))
				require.NoError(t, err)
				defer plain.Close()
				svc := native.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1, AcquireTimeout: h.Patience / 6}))
				ours := svc.View("Fast").Pgx
				sides := []beginner{plain, ours}
				if strings.HasPrefix(place, "conn") {
					plainConn, err := plain.Acquire(ctx)
					require.NoError(t, err)
					defer plainConn.Release()
					ourConn, err := ours.Acquire(ctx)
					require.NoError(t, err)
					defer ourConn.Release()
					sides = []beginner{plainConn, ourConn}
				}
				run := func(db beginner) []string {
					r := &transcript{Suite: native, t: t, ctx: ctx}
					_, err := db.Exec(ctx, "truncate items")
					r.ok(err)
					if strings.HasSuffix(place, "tx") {
						r.ok(pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { script(r, tx); return nil }))
					} else {
						script(r, db)
					}
					r.items(db)
					return r.lines
				}
				sameLines(t, run(sides[0]), run(sides[1]))
				assert.Zero(t, svc.Alias("Fast").Lost)
			})
		}
	}
}

func (r *transcript) items(db DBTX) []int64 {
	rows, _ := db.Query(r.ctx, "select id from items order by id")
	ids, err := pgx.CollectRows(rows, pgx.RowTo[int64])
	r.ok(err)
	r.note(ids)
	return ids
}

// apart runs a step that fails, under a savepoint if that would end db's transaction.
func (r *transcript) apart(db beginner, step func(DBTX)) {
	if _, inTx := db.(pgx.Tx); !inTx {
		step(db)
		return
	}
	tx, err := db.Begin(r.ctx)
	r.ok(err)
	step(tx)
	r.ok(tx.Rollback(r.ctx))
}

const insertItem = "insert into items values ($1)"

func pgxQueries(r *transcript, db beginner) {
	type row struct {
		ID   int64
		Tags []string
		Note *string
	}
	const query = "select g::int8 as id, array['a', g::text] as tags, null::text as note from generate_series(1, @n::int) g"
	rows, _ := db.Query(r.ctx, query, pgx.NamedArgs{"n": 2})
	got, err := pgx.CollectRows(rows, pgx.RowToStructByName[row])
	r.ok(err)
	assert.Equal(r.t, []row{{1, []string{"a", "1"}, nil}, {2, []string{"a", "2"}, nil}}, got)
	r.note(rows.CommandTag(), rows.Err(), rows.Next())
	for n := range 3 {
		rows, _ = db.Query(r.ctx, query, pgx.NamedArgs{"n": n})
		r.note(pgx.CollectExactlyOneRow(rows, pgx.RowToMap))
	}
	rows, err = db.Query(r.ctx, query, pgx.NamedArgs{"n": 5000})
	r.ok(err)
	r.note(rows.Next(), rows.FieldDescriptions(), rows.RawValues(), rows.Conn() != nil)
	r.note(rows.Values())
	rows.Close()
	r.note(rows.Err(), rows.CommandTag())

	r.note(db.Exec(r.ctx, insertItem, 1))
	var n int
	err = db.QueryRow(r.ctx, "select id from items where id < 0").Scan(&n)
	assert.ErrorIs(r.t, err, pgx.ErrNoRows)
	r.fails(db.QueryRow(r.ctx, "select 'x'").Scan(&n))
	r.fails(db.QueryRow(r.ctx, "select 1, 2").Scan(&n))
	r.fails(db.QueryRow(r.ctx, "select $1::int").Scan(&n))
	r.fails(db.QueryRow(r.ctx, "select $1::text", refuser{}).Scan(&n))
	for _, bad := range []string{"selec", "insert into items values (1)", "select 1 / (3 - g) from generate_series(1, 5) g"} {
		r.apart(db, func(db DBTX) { _, err := db.Exec(r.ctx, bad); r.fails(err) })
		r.apart(db, func(db DBTX) { r.fails(db.QueryRow(r.ctx, bad).Scan(&n)) })
		r.apart(db, func(db DBTX) {
			rows, err := db.Query(r.ctx, bad)
			r.note(err)
			_, err = pgx.ForEachRow(rows, []any{&n}, func() error { r.note(n); return nil })
			r.fails(err)
		})
	}
}

func inserts(b *pgx.Batch, ids ...int) *pgx.Batch {
	for _, id := range ids {
		b.Queue(insertItem, id)
	}
	return b
}

func pgxBatches(r *transcript, db beginner) {
	var n int
	b := &pgx.Batch{}
	b.Queue(insertItem, 1).Exec(func(tag pgconn.CommandTag) error { r.note(tag); return nil })
	b.Queue("select count(*) from items").QueryRow(func(row pgx.Row) error { return row.Scan(&n) })
	b.Queue("select generate_series(1, 3)").Query(func(rows pgx.Rows) error { r.note(pgx.CollectRows(rows, pgx.RowTo[int])); return nil })
	r.ok(db.SendBatch(r.ctx, b).Close())
	assert.Equal(r.t, 1, n)

	b = inserts(&pgx.Batch{}, 2)
	b.Queue("select 1 where false")
	b.Queue("select generate_series(1, 3)")
	b.Queue("select 7")
	results := db.SendBatch(r.ctx, b)
	r.note(results.Exec())
	r.fails(results.QueryRow().Scan(&n))
	rows, err := results.Query()
	r.ok(err)
	r.note(rows.Next()) // and the rest is left unread
	rows.Close()
	r.note(results.QueryRow().Scan(&n), n)
	r.note(results.Close(), results.Close(), results.Tx() == nil)
	_, err = results.Exec()
	r.fails(err)

	r.ok(db.SendBatch(r.ctx, inserts(&pgx.Batch{}, 3, 4)).Close()) // no result is read
	r.ok(db.SendBatch(r.ctx, &pgx.Batch{}).Close())
	assert.Equal(r.t, []int64{1, 2, 3, 4}, r.items(db))

	r.apart(db, func(db DBTX) { // an error in the middle
		results := db.SendBatch(r.ctx, inserts(&pgx.Batch{}, 5, 1, 6))
		r.note(results.Exec())
		for range 2 {
			_, err := results.Exec()
			r.fails(err)
		}
		r.fails(results.QueryRow().Scan(&n))
		r.fails(results.Close())
		r.fails(results.Close())
	})
	r.apart(db, func(db DBTX) { r.fails(db.SendBatch(r.ctx, inserts(&pgx.Batch{}, 5, 1, 6)).Close()) })
	r.apart(db, func(db DBTX) {
		b := inserts(&pgx.Batch{}, 5)
		b.Queue("selec")
		results := db.SendBatch(r.ctx, b)
		rows, err := results.Query()
		r.note(err, rows.Next(), rows.Err())
		r.fails(results.Close())
	})
	assert.Equal(r.t, []int64{1, 2, 3, 4}, r.items(db), "a batch that fails leaves nothing")

	b = &pgx.Batch{}
	b.Queue(insertItem, 7).Exec(func(pgconn.CommandTag) error { return errOwn })
	b.Queue(insertItem, 8).Exec(func(pgconn.CommandTag) error { r.note("called after an error"); return nil })
	r.fails(db.SendBatch(r.ctx, b).Close())

	results = db.SendBatch(r.ctx, inserts(&pgx.Batch{}, 9))
	r.note(results.Exec())
	_, err = results.Exec() // one more than there is
	r.fails(err)
	r.note(results.Close())
}

func pgxBatchTx(r *transcript, db beginner) {
	send := func(ids ...int) (pgx.Tx, error) {
		b := &pgx.Batch{}
		b.BeginTx(pgx.TxOptions{IsoLevel: pgx.Serializable})
		results := db.SendBatch(r.ctx, inserts(b, ids...))
		tx := results.Tx()
		require.NotNil(r.t, tx)
		return tx, results.Close()
	}
	tx, err := send(1)
	r.ok(err)
	var level string
	r.ok(tx.QueryRow(r.ctx, "show transaction_isolation").Scan(&level))
	assert.Equal(r.t, "serializable", level)
	r.ok(tx.SendBatch(r.ctx, inserts(&pgx.Batch{}, 2)).Close())
	r.ok(tx.Commit(r.ctx))
	r.fails(tx.Rollback(r.ctx))

	tx, err = send(3)
	r.ok(err)
	r.ok(tx.Rollback(r.ctx))

	tx, err = send(4, 1)
	r.fails(err)
	_, err = tx.Exec(r.ctx, insertItem, 5)
	r.fails(err)
	r.fails(tx.Commit(r.ctx))

	for _, last := range []string{"selec", "commit"} { // it never begins, or it ends in the batch
		b := &pgx.Batch{}
		b.BeginTx(pgx.TxOptions{})
		inserts(b, 6).Queue(last)
		results := db.SendBatch(r.ctx, b)
		tx := results.Tx()
		r.note(results.Close())
		r.note(tx.Rollback(r.ctx))
	}
	assert.Equal(r.t, []int64{1, 2, 6}, r.items(db))
}

func pgxCopy(r *transcript, db beginner) {
	load := func(db DBTX, table string, n int, row func(int) ([]any, error)) error {
		copied, err := db.CopyFrom(r.ctx, pgx.Identifier{table}, []string{"id"}, pgx.CopyFromSlice(n, row))
		r.note(copied, err)
		return err
	}
	r.ok(load(db, "items", 10000, func(i int) ([]any, error) { return []any{i}, nil }))
	r.ok(load(db, "items", 0, nil))
	for _, row := range []func(int) ([]any, error){
		func(i int) ([]any, error) { return []any{i - 5}, nil },
		func(int) ([]any, error) { return []any{-1, -2}, nil },
		func(int) ([]any, error) { return nil, errOwn },
	} {
		r.apart(db, func(db DBTX) { r.fails(load(db, "items", 10, row)) })
	}
	r.apart(db, func(db DBTX) { r.fails(load(db, "nowhere", 0, nil)) })
	assert.Len(r.t, r.items(db), 10000)
}

func pgxLargeObjects(r *transcript, db beginner) {
	text := strings.Repeat("large ", 50000)
	var id uint32
	r.ok(pgx.BeginFunc(r.ctx, db, func(tx pgx.Tx) (err error) {
		objects := tx.LargeObjects()
		id, err = objects.Create(r.ctx, 0)
		r.ok(err)
		object, err := objects.Open(r.ctx, id, pgx.LargeObjectModeWrite)
		r.ok(err)
		r.note(io.WriteString(object, text))
		return object.Close()
	}))
	r.ok(pgx.BeginFunc(r.ctx, db, func(tx pgx.Tx) error {
		objects := tx.LargeObjects()
		object, err := objects.Open(r.ctx, id, pgx.LargeObjectModeRead)
		r.ok(err)
		read, err := io.ReadAll(object)
		r.ok(err)
		assert.True(r.t, text == string(read))
		return objects.Unlink(r.ctx, id)
	}))
}

// A handle on large objects that outlives its transaction must not reach a
// connection that is now another caller's.
func TestLargeObjectsEndWithTheirTransaction(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), native.Start(t, testdb.Options{})
	p := native.Open(t, h.Config(alias.Pool{URL: c.URL()})).View("Slow").Pgx
	tx, err := p.Begin(ctx)
	require.NoError(t, err)
	objects := tx.LargeObjects()
	require.NoError(t, tx.Commit(ctx))
	_, err = objects.Create(ctx, 0)
	assert.ErrorIs(t, err, pgx.ErrTxClosed)

	tx, err = p.Begin(ctx)
	require.NoError(t, err)
	objects = tx.LargeObjects()
	require.NoError(t, c.Nodes[0].KillConnections(ctx))
	_, err = objects.Create(ctx, 0)
	require.Error(t, err)
	assert.False(t, pool.SafeToRetry(err))
	assert.ErrorIs(t, tx.Commit(ctx), failover.ErrTxUnknown)
}

func TestListenAcrossAFailover(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), native.Start(t, testdb.Options{Nodes: 2})
	cfg := alias.Pool{URL: c.URL()}
	cfg.EFM.DetectionTime, cfg.EFM.Interval, cfg.EFM.Count = 10*time.Millisecond, time.Second, 10
	p := native.Open(t, h.Config(cfg)).View("Slow").Pgx
	conn, err := p.Acquire(ctx)
	require.NoError(t, err)
	defer conn.Release()
	hear := func(payload string) {
		_, err := conn.Exec(ctx, "listen news")
		require.NoError(t, err)
		_, err = conn.Conn().WaitForNotification(h.Within(t, 100*time.Millisecond))
		require.ErrorIs(t, err, context.DeadlineExceeded, "and a quiet channel keeps its connection")
		_, err = p.Exec(ctx, "select pg_notify('news', $1)", payload)
		require.NoError(t, err)
		got, err := conn.Conn().WaitForNotification(ctx)
		require.NoError(t, err)
		assert.Equal(t, payload, got.Payload)
	}
	hear("before")

	waiting := h.Go(t, func() error { _, err := conn.Conn().WaitForNotification(ctx); return err })
	require.NoError(t, c.Nodes[0].Freeze())
	require.NoError(t, c.Nodes[1].Promote(ctx))
	err = waiting()
	require.Error(t, err)
	require.False(t, errors.Is(err, context.DeadlineExceeded), "the listener does not hang on a frozen host")
	require.ErrorIs(t, conn.Ping(ctx), failover.ErrReconnected, "it is told that its LISTEN is gone")
	hear("after")
}
