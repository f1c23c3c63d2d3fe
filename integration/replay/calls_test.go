package replay

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	_ "github.com/standfast-db/standfast/stdlib"
	_ "github.com/standfast-db/standfast/stdlib/pq"
)

func TestCalls(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		for name, test := range map[string]func(*testing.T, *h.Service){
			"first statement": r.firstStatement, "changed balance": r.changedBalance, "row locks": r.rowLocks,
			"locks": r.locks, "session state": r.sessionState,
		} {
			r.admin(t, "delete from items")
			t.Run(name, func(t *testing.T) { test(t, r.open(t, r.url())) })
		}
	})
}

// On MySQL the statement could have written to a table without transactions, which exactly_once rules out.
func (r *rig) firstStatement(t *testing.T, svc *h.Service) {
	for id, name := range []string{"Once", "Plain"} {
		ctx, tx := begin(t, svc.View(name))
		lost := r.proxy.LoseReply("insert into items")
		err := tx.Exec(ctx, fmt.Sprintf("insert into items values (%d)", id))
		require.True(t, lost())
		if name == "Plain" && !r.postgres() {
			require.ErrorIs(t, err, failover.ErrTxUnknown)
			continue
		}
		require.NoError(t, err)
		assert.Equal(t, id, h.Count(t, r.Nodes[0]))
		require.NoError(t, tx.Commit())
		assert.Equal(t, id+1, h.Count(t, r.Nodes[0]))
	}
}

func (r *rig) changedBalance(t *testing.T, svc *h.Service) {
	r.admin(t, "insert into items values (100)")
	ctx, tx := begin(t, svc.View("Replay"))
	balance, err := tx.Int(ctx, "select id from items for update")
	require.NoError(t, err)
	require.NoError(t, tx.Exec(ctx, "update items set id = ?", balance-10))
	r.cut(t)
	r.admin(t, "update items set id = 50")
	assertRefused(t, svc, tx.Commit(), "call number 1 has changed", pool.ReplayRefusals{Differs: 1})
	assert.Equal(t, []int64{50}, h.Column[int64](t, r.Nodes[0], "select id from items"))
}

func (r *rig) rowLocks(t *testing.T, svc *h.Service) {
	r.admin(t, "insert into items values (1)")
	ctx, tx := begin(t, svc.View("Replay"))
	_, err := tx.Int(ctx, "select id from items for update")
	require.NoError(t, err)
	r.cut(t)
	require.NoError(t, tx.Exec(ctx, "select 1"))
	assert.Empty(t, h.Column[int64](t, r.Nodes[0], "select id from items for update skip locked"))
}

func (r *rig) locks(t *testing.T, svc *h.Service) {
	takes := []string{"select get_lock('leader', 1)"}
	if r.postgres() {
		takes = []string{"select pg_advisory_xact_lock(1)", "select pg_try_advisory_xact_lock_shared(1)", "lock table items", "select pg_advisory_lock(1)"}
	}
	for i, take := range takes {
		ctx, tx := begin(t, svc.View("Replay"))
		require.NoError(t, tx.Exec(ctx, take))
		r.cut(t)
		assertRefused(t, svc, tx.Commit(), "advisory or table lock", pool.ReplayRefusals{Lock: int64(i + 1)})
	}
}

// A setting from before the transaction is gone with its connection.
func (r *rig) sessionState(t *testing.T, svc *h.Service) {
	v := svc.View("Replay")
	setZone := r.Pick("set timezone = 'Asia/Tokyo'", "set time_zone = '+09:00'")
	require.NoError(t, v.Exec(h.Context(t), setZone))
	ctx, tx := begin(t, v)
	require.NoError(t, tx.Insert(ctx, 1))
	r.cut(t)
	assertRefused(t, svc, tx.Commit(), "session state", pool.ReplayRefusals{Session: 1})

	require.NoError(t, v.Exec(ctx, setZone))
	ctx, tx = begin(t, v)
	r.cut(t)
	assertRefused(t, svc, tx.Insert(ctx, 1), "session state", pool.ReplayRefusals{Session: 2})
}

// cuttingReader loses the connection when it has been read in part.
type cuttingReader struct {
	io.Reader
	cut func()
}

func (c cuttingReader) Read(p []byte) (int, error) {
	defer c.cut()
	return c.Reader.Read(p[:4])
}

func TestMySQLAlone(t *testing.T) {
	t.Parallel()
	t.Run(h.Flavour("mariadb", "mysql"), func(t *testing.T) {
		r := start(t, h.Suite{Engine: dsn.MySQL}, testdb.Options{})
		t.Run("LOAD is not sent again", r.load)
		t.Run("ROW_COUNT after a replay", r.rowCount)
	})
}

func (r *rig) load(t *testing.T) {
	r.admin(t, "set global local_infile = 1")
	for _, name := range []string{"Once", "Replay"} {
		source := cuttingReader{strings.NewReader("1\n2\n3\n4\n5\n6\n7\n8\n"), sync.OnceFunc(r.proxy.CutAll)}
		mysql.RegisterReaderHandler("items", func() io.Reader { return source })
		ctx, tx := begin(t, r.open(t, r.url()).View(name))
		assert.ErrorIs(t, tx.Exec(ctx, "load data local infile 'Reader::items' into table items"), failover.ErrRolledBack, name)
	}
}

func (r *rig) rowCount(t *testing.T) {
	svc, ctx := r.open(t, r.url()), h.Context(t)
	tx, err := svc.DB("Replay").BeginTx(ctx, nil)
	require.NoError(t, err)
	defer func() { _ = tx.Rollback() }()
	_, err = tx.ExecContext(ctx, "insert into items values (11), (12)")
	require.NoError(t, err)
	r.cut(t)
	stmt, err := tx.PrepareContext(ctx, "select row_count()")
	require.NoError(t, err)
	defer stmt.Close()
	assertRefused(t, svc, stmt.QueryRowContext(ctx).Scan(new(int)), "earlier statement", pool.ReplayRefusals{Statement: 1})
}

// It is not parallel, as it measures the heap.
func TestMemoryIsBounded(t *testing.T) {
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		r.memory(t, r.open(t, r.url()))
	})
}

func (r *rig) memory(t *testing.T, svc *h.Service) {
	const calls, size, bound = 200, 100 << 10, 4 << 20
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // for sync.Pool
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	ctx, tx := begin(t, svc.View("Replay"))
	require.NoError(t, tx.Insert(ctx, 1))
	before := heap()
	for range calls {
		require.NoError(t, tx.Scan(ctx, fmt.Sprintf("select repeat('x', %d)", size), new(string)))
	}
	assert.Less(t, heap()-before, int64(bound), "after its reads")
	for range calls {
		_, err := tx.Int(ctx, "select length(?)", strings.Repeat("x", size))
		require.NoError(t, err)
	}
	assert.Less(t, heap()-before, int64(bound))
	require.NoError(t, tx.Commit(), "past the bound it runs as without replay")
	assert.Equal(t, 1, h.Count(t, r.Nodes[0]))
}

// The rows are more than the sockets hold, so the loss comes in the middle of them.
func TestLongResultGoesOn(t *testing.T) {
	t.Parallel()
	const count = 30_000
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		svc, ctx := r.open(t, r.url()), h.Context(t)
		r.admin(t, "insert into items select seq from "+r.Series(count))
		tx, err := svc.DB("Replay").BeginTx(ctx, nil)
		require.NoError(t, err)
		defer func() { _ = tx.Rollback() }()
		rows, err := tx.QueryContext(ctx, "select id, repeat('x', 1000) from items order by id")
		require.NoError(t, err)
		defer rows.Close()
		seen := 0
		for rows.Next() {
			var id int
			require.NoError(t, rows.Scan(&id, new(sql.RawBytes)))
			if seen++; id != seen {
				require.FailNow(t, "a row is missing or doubled", "row %d has the id %d", seen, id)
			} else if seen == 100 {
				r.proxy.CutAll()
			}
		}
		require.NoError(t, rows.Err())
		assert.Equal(t, count, seen)
		assert.EqualValues(t, 1, svc.Alias("Replay").Replayed)
		assert.NoError(t, tx.Commit())
	})
}

func TestDriversURL(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r, drivers := start(t, s, testdb.Options{}), []string{"standfast"}
		if s.Engine == dsn.Postgres {
			drivers = append(drivers, "standfast-pq")
		}
		r.admin(t, "create table orders (n bigint, "+r.Pick(serial, autoKey)+")")
		for n, driver := range drivers {
			db, err := sql.Open(driver, r.url()+"&transaction_replay=true")
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, db.Close()) })
			key, commit := addPrepared(t, db, s, n)
			r.cut(t)
			require.NoError(t, commit(), driver)
			assert.Equal(t, []int64{key}, h.Column[int64](t, r.Nodes[0], fmt.Sprint("select id from orders where n = ", n)), driver)
		}
	})
}

// addPrepared adds an order through a prepared statement, in a transaction that stays open.
func addPrepared(t *testing.T, db *sql.DB, s h.Suite, n int) (key int64, commit func() error) {
	ctx := h.Context(t)
	tx, err := db.BeginTx(ctx, nil)
	require.NoError(t, err)
	stmt, err := tx.PrepareContext(ctx, s.Pick("insert into orders (n) values ($1) returning id", "insert into orders (n) values (?)"))
	require.NoError(t, err)
	defer stmt.Close()
	if s.Engine == dsn.Postgres {
		require.NoError(t, stmt.QueryRowContext(ctx, n).Scan(&key))
		return key, tx.Commit
	}
	result, err := stmt.ExecContext(ctx, n)
	require.NoError(t, err)
	key, err = result.LastInsertId()
	require.NoError(t, err)
	return key, tx.Commit
}

func TestPostgresAlone(t *testing.T) {
	t.Parallel()
	t.Run("pgx", func(t *testing.T) {
		r := start(t, h.Suite{Engine: dsn.Postgres, Native: true}, testdb.Options{})
		for name, test := range map[string]func(*testing.T){
			"options": r.options, "COPY": r.copyFrom, "batch": r.batch, "behind PgBouncer": r.behindPgBouncer,
			"round trips": r.roundTrips, "BEGIN goes first": r.beginGoesFirst, "BEGIN is refused": r.beginIsRefused,
			"BEGIN at once": r.beginAtOnce, "results that no digest covers": r.uncovered,
		} {
			r.admin(t, "delete from items")
			t.Run(name, test)
		}
	})
}

func (r *rig) options(t *testing.T) {
	svc, ctx := r.open(t, r.url()), h.Context(t)
	err := pgx.BeginTxFunc(ctx, svc.View("Replay").Pgx, pgx.TxOptions{IsoLevel: pgx.Serializable}, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "set local lock_timeout = '7s'")
		require.NoError(t, err)
		r.cut(t)
		var settings string
		err = tx.QueryRow(ctx, "select current_setting('transaction_isolation') || current_setting('lock_timeout')").Scan(&settings)
		assert.Equal(t, "serializable7s", settings)
		return err
	})
	require.NoError(t, err)
}

func (r *rig) copyFrom(t *testing.T) {
	svc, ctx := r.open(t, r.url()), h.Context(t)
	err := pgx.BeginFunc(ctx, svc.View("Replay").Pgx, func(tx pgx.Tx) error {
		_, err := tx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{1}}))
		require.NoError(t, err)
		r.cut(t)
		return nil
	})
	assertRefused(t, svc, err, "COPY", pool.ReplayRefusals{Statement: 1})
	assert.Zero(t, h.Count(t, r.Nodes[0]))
}

func (r *rig) batch(t *testing.T) {
	svc, ctx := r.open(t, r.url()), h.Context(t)
	for _, meanwhile := range []string{"select 1", "insert into items values (9)"} {
		calls := 0
		err := pgx.BeginFunc(ctx, svc.View("Replay").Pgx, func(tx pgx.Tx) error {
			var b pgx.Batch
			b.Queue("insert into items select count(*) from items")
			b.Queue("select count(*) from items").QueryRow(func(row pgx.Row) error { calls++; return row.Scan(new(int)) })
			require.NoError(t, tx.SendBatch(ctx, &b).Close())
			r.cut(t)
			r.admin(t, meanwhile)
			return nil
		})
		assert.Equal(t, 1, calls, "of the callback")
		assert.Equal(t, meanwhile == "select 1", err == nil, err)
	}
	assert.Equal(t, []int64{0, 9}, h.Column[int64](t, r.Nodes[0], "select id from items order by id"))
}

func (r *rig) uncovered(t *testing.T) {
	inBatch := func(queries ...string) func(context.Context, pgx.Tx) {
		return func(ctx context.Context, tx pgx.Tx) {
			var b pgx.Batch
			for _, query := range queries {
				b.Queue(query)
			}
			_ = pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return tx.SendBatch(ctx, &b).Close() })
		}
	}
	for says, c := range map[string]struct {
		call func(context.Context, pgx.Tx)
		want pool.ReplayRefusals
	}{
		"results of a batch": {inBatch("select repeat('x', 1000) from generate_series(1, 2000)"), pool.ReplayRefusals{NotKept: 1}},
		"a batch with an INSERT that returns values has failed": {
			inBatch("insert into items values (1) returning id", "insert into items values (1)"), pool.ReplayRefusals{Key: 1},
		},
		"several statements": {func(ctx context.Context, tx pgx.Tx) {
			assert.NoError(t, tx.QueryRow(ctx, "select 1; select 2", pgx.QueryExecModeSimpleProtocol).Scan(new(int)))
		}, pool.ReplayRefusals{Statement: 1}},
	} {
		svc, ctx := r.open(t, r.url()), h.Context(t)
		err := pgx.BeginFunc(ctx, svc.View("Replay").Pgx, func(tx pgx.Tx) error {
			c.call(ctx, tx)
			r.cut(t)
			return nil
		})
		assertRefused(t, svc, err, says, c.want)
	}
}

func (r *rig) behindPgBouncer(t *testing.T) {
	r.admin(t, "create table orders (n bigint, "+serial+")")
	proxy, err := testdb.NewProxy(h.PgBouncer(t, r.Nodes[0]))
	require.NoError(t, err)
	t.Cleanup(proxy.Close)
	svc := r.open(t, r.URLFor(proxy.Addr)+"?sslmode=disable")
	ctx, tx := begin(t, svc.View("Replay"))
	key, err := tx.Int(ctx, addOrder+" returning id")
	require.NoError(t, err)
	proxy.CutAll()
	require.NoError(t, tx.Insert(ctx, key))
	require.NoError(t, tx.Commit())
	assert.Equal(t, []int64{key}, h.Column[int64](t, r.Nodes[0], "select id from orders join items using (id)"))
}
