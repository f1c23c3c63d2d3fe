package exactlyonce

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"io"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// sameOnBoth runs story on an alias without exactly_once and on one with it, and compares what each saw.
func (r *rig) sameOnBoth(t *testing.T, story func(v h.View, note func(...any))) {
	svc, _ := r.serve(t, alias.Pool{MaxConns: 1})
	var notes [2][]string
	for i, name := range []string{"Plain", "Once"} {
		r.admin(t, 0, "drop table if exists things")
		r.admin(t, 0, r.Pick("create table things (id serial primary key, name varchar(9) unique initially deferred, price numeric(6, 2), tags int[])",
			"create table things (id int auto_increment primary key, name varchar(9) unique, price decimal(6, 2), tags blob)"))
		story(svc.View(name), func(values ...any) { notes[i] = append(notes[i], fmt.Sprintln(values...)) })
	}
	assert.Equal(t, notes[0], notes[1])
	assert.Zero(t, svc.Alias("Once").InUse)
}

func TestDatabaseSQLSeesNoDifference(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		ctx, one := h.Context(t), r.Pick("$1", "?")
		returning := func(columns string) string {
			if r.OnMySQL() {
				return ""
			}
			return " returning " + columns
		}
		r.sameOnBoth(t, func(v h.View, note func(...any)) {
			for _, statement := range []string{
				"insert into things (name) values (" + one + "), ('b')", "insert into things (name) values (" + one + ")",
				"update things set price = 1.5 where name <> " + one, "delete from nowhere where a = " + one, "insert into things values",
			} {
				result, err := v.DB.ExecContext(ctx, statement, "a")
				if note(err); err == nil {
					note(result.RowsAffected())
					note(result.LastInsertId())
				}
			}
			for _, query := range []string{
				"insert into things (name, price) values ('c;', 2), ('d', null)" + returning("*"), "delete from things where id < 0" + returning("name"),
				"update things set price = 3", "select * from things order by id", "select * from things where id < 0",
			} {
				rows, err := v.DB.QueryContext(ctx, query)
				require.NoError(t, err, query)
				types, err := rows.ColumnTypes()
				require.NoError(t, err)
				values := make([]any, len(types))
				for i, column := range types {
					values[i] = new(sql.NullString)
					note(*column)
				}
				for rows.Next() {
					note(rows.Scan(values...))
					note(values...)
				}
				note(rows.NextResultSet(), rows.Err(), rows.Close())
			}
			var notANumber int
			note(v.DB.QueryRowContext(ctx, "insert into things (name) values ('kept')"+returning("name")).Scan(&notANumber))
			note(v.Int(ctx, "select count(*) from things where name = 'kept'"))

			pinned, err := v.Pin(ctx)
			require.NoError(t, err)
			defer pinned.Release()
			tx, err := pinned.Begin(ctx)
			require.NoError(t, err)
			note(tx.Exec(ctx, "insert into things (name) values ('last')"), tx.Commit())
			note(pinned.Int(ctx, r.Pick("select lastval()", "select last_insert_id()")))
		})
	})
}

func TestPgxSeesNoDifference(t *testing.T) {
	r := onPgx(t)
	ctx := h.Context(t)
	type thing struct {
		ID   int
		Name string
		Tags []int
	}
	const add = "insert into things (name, tags) values ($1, '{1,2}') returning id, name, tags"
	r.sameOnBoth(t, func(v h.View, note func(...any)) {
		rows, _ := v.Pgx.Query(ctx, add, "a")
		note(pgx.CollectRows(rows, pgx.RowToStructByName[thing]))
		note(rows.CommandTag(), rows.Err())
		rows, _ = v.Pgx.Query(ctx, add, "b")
		note(pgx.CollectRows(rows, pgx.RowToMap))
		rows, _ = v.Pgx.Query(ctx, "with gone as (delete from things where name = @name returning *) select name from gone", pgx.NamedArgs{"name": "b"})
		note(pgx.CollectRows(rows, pgx.RowTo[string]))
		note(v.Pgx.QueryRow(ctx, add, "c").Scan(new(int)))
		note(v.Pgx.QueryRow(ctx, add, "a").Scan(new(int), new(string), new([]int)))
		note(v.Pgx.QueryRow(ctx, "delete from things where id < 0 returning id").Scan(new(int)))
		note(v.Pgx.Exec(ctx, add, struct{}{}))

		for _, last := range []string{"e", "a", "far too long"} { // these fail never, at the commit, and at once
			var b pgx.Batch
			b.Queue(add, "d"+last[:1])
			b.Queue("update things set price = 1")
			b.Queue("select name from things order by id").Query(func(rows pgx.Rows) error {
				note(pgx.CollectRows(rows, pgx.RowTo[string]))
				return nil
			})
			b.Queue(add, last).Exec(func(tag pgconn.CommandTag) error { note(tag); return nil })
			results := v.Pgx.SendBatch(ctx, &b)
			var got thing
			note(results.QueryRow().Scan(&got.ID, &got.Name, &got.Tags), got)
			note(results.Exec())
			note(results.Close(), results.Close())
		}
		var b pgx.Batch
		b.Queue(add, "f").Exec(func(pgconn.CommandTag) error { return io.ErrNoProgress })
		note(v.Pgx.SendBatch(ctx, &b).Close())
		note(v.Pgx.SendBatch(ctx, &pgx.Batch{}).Close())
		b = pgx.Batch{}
		b.Queue("vacuum things")
		note(v.Pgx.SendBatch(ctx, &b).Close())
		note(v.Int(ctx, "select count(*) from things"))
	})
}

func TestTransactionThatChangesItsRoleAndSearchPath(t *testing.T) {
	r := onPgx(t)
	r.admin(t, 0, `create role tenant; grant tenant to app; create schema tenant authorization tenant;
		create table tenant.notes (by name); grant all on tenant.notes to tenant;
		create function tenant.sign() returns trigger language plpgsql as $$ begin update notes set by = current_user; return null; end $$;
		create constraint trigger sign after insert on tenant.notes initially deferred for each row execute function tenant.sign()`)
	_, v := r.serve(t, alias.Pool{})
	ctx, lost := h.Context(t), loseReply(r.proxy, isCommit, nil)
	require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
		return cmp.Or(tx.Exec(ctx, "set local role tenant"), tx.Exec(ctx, "set local search_path = tenant"), tx.Exec(ctx, "insert into notes values ('')"))
	}))
	assert.True(t, lost())
	assert.Equal(t, 1, r.count(t, 0, "select count(*) from tenant.notes"))
	assert.Equal(t, 1, r.count(t, 0, "select count(*) from tenant.notes where by = 'tenant'"))
}

// Each caller has a row of its own, so any conflict would be the commit table's.
func TestMarkersAddNoConflicts(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{URL: r.URL() + r.Pick("?default_transaction_isolation=serializable", "?"+h.IsolationVariable()+"='SERIALIZABLE'")})
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 150 {
					assert.NoError(t, transact(t.Context(), v.Begin, r.id()))
				}
			})
		}
		wg.Wait()
	})
}

func TestLargeResultLosesOnlyTheRepeat(t *testing.T) {
	const rows, width = 100, 100_000
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		r.SkipOnMySQL(t, "without RETURNING, no write has a large result")
		_, v := r.serve(t, alias.Pool{})
		ctx := h.Context(t)
		write := func(id int64, afterFirstRow func()) (seen int, err error) {
			query := fmt.Sprintf("insert into hits select %d from %s returning repeat('x', %d)", id, r.Series(rows), width)
			var result interface {
				Next() bool
				Scan(...any) error
				Err() error
			}
			if v.Pgx != nil {
				result, err = v.Pgx.Query(ctx, query)
			} else {
				result, err = v.DB.QueryContext(ctx, query) //nolint:rowserrcheck,sqlclosecheck // read to their end below
			}
			for ; err == nil && result.Next(); seen++ {
				var text string
				require.NoError(t, result.Scan(&text))
				require.Len(t, text, width)
				if seen == 0 {
					afterFirstRow()
				}
			}
			if err != nil {
				return 0, err
			}
			return seen, result.Err()
		}
		id, lost := r.id(), loseReply(r.proxy, isCommit, nil)
		seen, err := write(id, func() { assert.False(t, lost(), "it is not all held") })
		require.NoError(t, err)
		assert.True(t, lost())
		assert.Equal(t, []int{rows, rows}, []int{seen, r.hits(t, 0, id)})

		id = r.id()
		cutAt(r.proxy, isCommit)
		_, err = write(id, func() {})
		require.ErrorIs(t, err, failover.ErrReconnected)
		assert.True(t, pool.SafeToRetry(err))
		assert.Zero(t, r.hits(t, 0, id))

		if v.Pgx != nil {
			var b pgx.Batch
			for range 3 {
				b.Queue("insert into hits values ($1) returning repeat('x', 3000000)", id).QueryRow(func(row pgx.Row) error { return row.Scan(new(string)) })
			}
			lost := loseReply(r.proxy, isCommit, nil)
			require.NoError(t, v.Pgx.SendBatch(ctx, &b).Close())
			assert.True(t, lost())
			assert.Equal(t, 3, r.hits(t, 0, id))
		}
	})
}

func TestWhatStaysAsWithoutTheSetting(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		r.admin(t, 0, r.Pick("create function hit(n bigint) returns bigint language sql as 'insert into hits values (n) returning id'",
			"create function hit(n bigint) returns bigint deterministic begin insert into hits values (n); return n; end"))
		cfg := r.config(alias.Pool{})
		cfg.Aliases["NoRepeat"] = alias.Alias{Pool: "main", ExactlyOnce: true, RetryReads: new(false)}
		cfg.Aliases["Reads"] = alias.Alias{Pool: "main", RetryReads: new(true)}
		svc := r.Open(t, cfg)
		ctx, v := h.Context(t), svc.View("Once")
		fails := func(name string, adds int, call func(statement string) error, format string) {
			id := r.id() + 7000
			lost := r.proxy.LoseReply(strconv.FormatInt(id, 10))
			err := call(fmt.Sprintf(format, id))
			require.ErrorIs(t, err, failover.ErrReconnected, name)
			assert.False(t, pool.SafeToRetry(err), name)
			assert.True(t, lost(), name)
			h.Eventually(t, name, func() bool { return r.hits(t, 0, id) == adds })
		}
		on := func(name string) func(string) error {
			return func(statement string) error { return svc.View(name).Exec(ctx, statement) }
		}
		fails("a function that writes", 1, on("Once"), "select hit(%d)")
		fails("a lock", 0, on("Once"), r.Pick("select pg_advisory_lock(%d)", "select get_lock('%d', 0)"))
		fails("DDL", 0, on("Once"), "create table t%d (a int)")
		fails("retry_reads off", 0, on("NoRepeat"), "select %d")
		fails("retry_reads alone", 1, on("Reads"), "insert into hits values (%d)")
		fails("no setting", 0, on("Plain"), "select %d")

		pinned, err := v.Pin(ctx)
		require.NoError(t, err)
		defer pinned.Release()
		fails("pinned", 1, func(statement string) error { return pinned.Exec(ctx, statement) }, "insert into hits values (%d)")

		id, lost := r.id(), loseReply(r.proxy, isCommit, nil)
		require.NoError(t, transact(ctx, pinned.Begin, id))
		assert.True(t, lost())
		err = pinned.Exec(ctx, addHit, id)
		require.ErrorIs(t, err, failover.ErrReconnected, "the holder learns that its session is gone")
		assert.True(t, pool.SafeToRetry(err))
		assert.Equal(t, 1, r.hits(t, 0, id))

		cutAt(r.proxy, isCommit)
		assert.NotErrorIs(t, transact(ctx, svc.View("Plain").Begin, r.id()), failover.ErrRolledBack)

		if v.Pgx != nil {
			var b pgx.Batch
			var got int
			b.Queue("select 4711").QueryRow(func(row pgx.Row) error { return row.Scan(&got) })
			lost := r.proxy.LoseReply("select 4711")
			require.NoError(t, svc.View("Reads").Pgx.SendBatch(ctx, &b).Close())
			assert.True(t, lost())
			assert.Equal(t, 4711, got)
		}
	})
}

func TestNoAnswerForATransactionThatHasCommittedAPart(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{})
		ctx, id := h.Context(t), r.id()
		err := v.InTx(ctx, func(tx h.Caller) error {
			err := cmp.Or(tx.Exec(ctx, addHit, id), tx.Exec(ctx, "commit and chain"), tx.Exec(ctx, increment))
			cutAt(r.proxy, isCommit)
			return err
		})
		require.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}

type panicking struct{}

func (panicking) Value() (driver.Value, error) { panic("in a Valuer") }

func TestSingleWriteThatIsAbandonedOrPanics(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{MaxConns: 1})
		assert.PanicsWithValue(t, "in a Valuer", func() { _ = v.Exec(h.Context(t), addHit, panicking{}) })

		lock, err := r.Nodes[0].Admin().BeginTx(t.Context(), nil)
		require.NoError(t, err)
		_, err = lock.ExecContext(t.Context(), increment)
		require.NoError(t, err)
		for range 3 {
			err = v.Exec(h.Within(t, 50*time.Millisecond), "update counters set n = n + ? where id = 1", 100)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.NotErrorIs(t, err, failover.ErrTxUnknown)
		}
		require.NoError(t, lock.Commit())
		require.NoError(t, v.Exec(h.Context(t), increment))
		assert.Equal(t, 2, r.increments(t))
		assert.Zero(t, svc.Alias("Once").InUse)
	})
}
