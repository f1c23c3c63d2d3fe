package ecosystem

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

var driverOptions = map[dsn.Engine][]string{
	dsn.Postgres: { // each has a name, as the plain driver gives none by default
		"application_name=shop", "application_name=shop&default_query_exec_mode=exec",
		"application_name=shop&default_query_exec_mode=simple_protocol", "application_name=shop&default_query_exec_mode=cache_describe",
	},
	dsn.MySQL: {
		"charset=utf8mb4", "parseTime=true&loc=Asia%2FTokyo&timeTruncate=1ms", "interpolateParams=true&parseTime=true",
		"multiStatements=true&clientFoundRows=true&columnsWithAlias=true",
	},
}

func TestTheSameAsThePlainDriver(t *testing.T) {
	t.Parallel()
	scripts := map[string]func(*transcript, *sql.DB){
		"types": columnTypes, "arguments": arguments, "results": results, "errors": serverErrors,
		"statements": statements, "result sets": resultSets, "transactions": transactions, "sessions": sessions,
	}
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		for _, options := range driverOptions[s.Engine] {
			for name, script := range scripts {
				t.Run(options+"/"+name, func(t *testing.T) {
					plain, err := sql.Open(s.Pick("pgx", "mysql"), withOptions(c.Nodes[0].DriverDSN(), options))
					require.NoError(t, err)
					defer plain.Close()
					// With one connection, a leak hangs the next call.
					svc := s.Open(t, h.Config(alias.Pool{URL: c.URL() + "?" + options, MaxConns: 1}))
					run := func(db *sql.DB) []string {
						r := newTranscript(t, s)
						r.ok(r.exec(db, "create table t (id "+s.Pick("serial", "int auto_increment")+" primary key, name varchar(10) unique, n int not null default 0)"))
						script(r, db)
						r.ok(r.query(db, "select * from t order by id"))
						r.ok(r.exec(db, "drop table t"))
						return r.lines
					}
					defer func() { // for the next script, should this one fail
						_, err := c.Nodes[0].Admin().Exec("drop table if exists t, wide")
						assert.NoError(t, err)
					}()
					sameLines(t, run(plain), run(svc.DB("Fast").DB))
					assert.Zero(t, svc.Alias("Fast").Lost, "no error was taken for a lost connection")
					assert.Empty(t, svc.Events(pool.EventHostDown))
				})
			}
		}
	})
}

func withOptions(source, options string) string {
	if strings.Contains(source[strings.LastIndex(source, "/"):], "?") {
		return source + "&" + options
	}
	return source + "?" + options
}

var moment = time.Date(2026, 3, 1, 12, 30, 45, 123456789, time.FixedZone("", 2*3600))

func columnTypes(r *transcript, db *sql.DB) {
	columns := [][2]string{
		{"smallint", "-32768"}, {"integer", "2147483647"}, {"bigint", "-9223372036854775807"}, {"boolean", "true"},
		{"decimal(30,10)", "12345678901234567890.0123456789"}, {"float4", "1.5"}, {"double precision", "1e300"},
		{"char(5)", "'ab'"}, {"varchar(20)", "'Zoë'"}, {"text", "''"}, {"json", `'{"a": [1, null]}'`},
		{"date", "'2026-03-01'"}, {"time", "'23:59:59'"}, {"bit(3)", "B'101'"},
	}
	if r.OnMySQL() {
		r.ok(r.exec(db, "set sql_mode = 'STRICT_TRANS_TABLES'")) // its default refuses the zero date
	} else {
		columns = append(columns, [2]string{"uuid", "'019ca945-0000-7000-8000-000000000001'"})
	}
	if r.Engine == dsn.Postgres {
		columns = append(columns, [][2]string{
			{"bytea", `'\x00ff'`}, {"timestamp(3)", "'2026-03-01 12:00:00.123'"}, {"timestamptz", "'infinity'"}, {"timestamptz", "'2026-03-01 12:00+02'"},
			{"interval", "'1 day 2 s'"}, {"jsonb", `'{"n": 18446744073709551617}'`}, {"int[]", "'{1,NULL}'"}, {"text[]", `'{"a b"}'`},
			{"inet", "'127.0.0.1/8'"}, {"int4range", "'[1,5)'"}, {"numeric", "'NaN'"}, {"oid", "7"}, {"xml", "'<a/>'"}, {"point", "'(1,2)'"},
		}...)
	} else {
		columns = append(columns, [][2]string{
			{"bigint unsigned", "18446744073709551615"}, {"tinyint unsigned", "255"}, {"mediumint", "-1"}, {"year", "2026"},
			{"blob", "x'00ff'"}, {"binary(3)", "x'01'"}, {"datetime(6)", "'2026-03-01 12:00:00.123456'"}, {"datetime", "'0000-00-00'"},
			{"timestamp(3) null", "'2026-03-01 12:00:00.5'"}, {"enum('a','b')", "'b'"}, {"set('a','b')", "'a,b'"}, {"point", "point(1,2)"},
		}...)
	}
	definitions, values := "id int not null", "1"
	for i, column := range columns {
		definitions += fmt.Sprintf(", c%d %s", i, column[0])
		values += ", " + column[1]
	}
	r.ok(r.exec(db, "create table wide ("+definitions+")"))
	r.ok(r.exec(db, "insert into wide values ("+values+")"))
	r.ok(r.exec(db, "insert into wide (id) values (2)"))
	r.ok(r.query(db, "select * from wide order by id"))
	for id := range 3 { // no row, values and NULLs; MariaDB sends these in binary
		r.ok(r.query(db, "select * from wide w where id = ?", id))
	}
	r.ok(r.exec(db, "drop table wide"))
}

type (
	cents   int64
	label   string
	valuer  struct{ value driver.Value }
	refuser struct{}
)

func (v valuer) Value() (driver.Value, error) { return v.value, nil }
func (refuser) Value() (driver.Value, error)  { return nil, errOwn }

func arguments(r *transcript, db *sql.DB) {
	good := map[string][]any{
		"bigint": {
			0, int8(-8), int16(16), int32(32), int64(math.MinInt64), uint8(8), uint32(math.MaxUint32), cents(5), new(7), new(new(8)), "9",
			nil, (*int)(nil), sql.NullInt64{}, sql.Null[int32]{V: 3, Valid: true}, valuer{int64(4)}, valuer{}, (*valuer)(nil),
		},
		"text":        {"", `'"\ ? $1 %`, "Zoë 😀", label("x"), new("y"), sql.NullString{String: "z", Valid: true}, strings.Repeat("long", 1<<12)},
		"bytea":       {[]byte{0, 255, '\''}, []byte{}, []byte(nil)},
		"float8":      {1.5, float32(0.1), math.SmallestNonzeroFloat64},
		"bool":        {true, false, sql.NullBool{}},
		"timestamptz": {moment, &moment, time.Time{}, sql.NullTime{Time: moment, Valid: true}},
		"uuid":        {uuid.MustParse("019ca945-0000-7000-8000-000000000001")},
	}
	// Whether these work depends on the engine and the options.
	odd := map[string][]any{
		"numeric":  {uint64(math.MaxUint64), math.NaN(), math.Inf(1)},
		"int[]":    {[]int32{1, 2}, []int(nil)},
		"jsonb":    {json.RawMessage(`{"a":1}`), map[string]int{"a": 1}},
		"inet":     {netip.MustParseAddr("127.0.0.1")},
		"interval": {time.Minute},
		"text":     {"nul\x00", "\xff", 5, valuer{struct{}{}}, struct{}{}, sql.Named("name", "x"), sql.Named("name", struct{}{}), sql.Out{Dest: new("")}},
	}
	each := func(args map[string][]any, check func(error)) {
		for _, kind := range slices.Sorted(maps.Keys(args)) {
			query := r.sql(r.Pick("select ?::"+kind, "select ?"))
			// With the same text, plain pgx would run the unprepared calls as
			// prepared ones, wherever they meet the statement's connection.
			stmt, err := db.PrepareContext(r.ctx, query+" as prepared")
			r.ok(err)
			for _, arg := range args[kind] {
				r.note(fmt.Sprintf("%T", arg))
				check(r.query(db, query, arg))
				check(r.exec(db, query, arg))
				check(r.rows(stmt.QueryContext(r.ctx, arg)))
				if r.OnMySQL() { // a plain Stmt would turn a later string into this argument's type
					r.ok(stmt.Close())
					stmt, err = db.PrepareContext(r.ctx, query+" as prepared")
					r.ok(err)
				}
			}
			r.ok(stmt.Close())
		}
	}
	each(good, r.ok)
	each(odd, func(error) {})
	each(map[string][]any{"text": {refuser{}}}, r.fails)

	const insert = "insert into t (name, n) values (?, ?)"
	for _, args := range [][]any{{}, {"a"}, {"a", 1, 2}, {sql.Named("1", "a"), 1}} {
		r.fails(r.exec(db, insert, args...))
		r.fails(r.query(db, insert, args...))
	}
	if r.Engine == dsn.Postgres {
		r.ok(r.query(db, "select @a::int + @b::int", pgx.NamedArgs{"a": 1, "b": 2}))
		r.ok(r.query(db, "select ?::int", pgx.QueryExecModeSimpleProtocol, 1))
	}
}

func results(r *transcript, db *sql.DB) {
	r.ok(r.exec(db, "insert into t (name) values ('a')"))
	r.ok(r.exec(db, "insert into t (name) values (?), (?)", "b", "c"))
	r.ok(r.exec(db, "update t set n = ?", 0))
	r.ok(r.exec(db, "insert into t (name) values (?) "+r.Pick("on conflict (name) do update set", "on duplicate key update")+" n = 5", "a"))
	if !r.OnMySQL() { // which has no RETURNING
		r.ok(r.query(db, "insert into t (name) values (?) returning id, name", "d"))
	}
	r.ok(r.exec(db, "delete from t where name = ?", "none"))
	r.ok(r.query(db, "update t set n = n + 1"))
	r.ok(r.exec(db, "select * from t"))
	r.note(r.exec(db, ""), r.query(db, "-- nothing"))

	var n int
	r.fails(db.QueryRowContext(r.ctx, "select n from t where id < 0").Scan(&n))
	r.fails(db.QueryRowContext(r.ctx, "select name from t order by id").Scan(&n))
	r.fails(db.QueryRowContext(r.ctx, "select n, n from t").Scan(&n))
	rows, err := db.QueryContext(r.ctx, "select name from t order by id")
	r.ok(err)
	var raw sql.RawBytes
	r.note(rows.Next(), rows.Scan(&raw), string(raw), rows.Close(), rows.Next(), rows.Err())
}

func serverErrors(r *transcript, db *sql.DB) {
	r.ok(r.exec(db, "insert into t (name) values ('a'), ('b')"))
	for _, query := range []string{
		"selec 1", "select * from nowhere", "insert into t (name) values ('a')", "insert into t (n) values (null)",
		"insert into t (name) values ('far too long a name')", "create user intruder",
		"select (select id from t u where u.id <= t.id) from t", // fails at its second row
		r.Pick("do $$ begin raise 'mine' using errcode = '40001'; end $$", "signal sqlstate '45000' set message_text = 'mine'"),
	} {
		r.fails(r.exec(db, query))
		r.fails(r.query(db, query))
	}
	r.fails(r.exec(db, "insert into t (name) values (?)", "a"))

	ended, cancel := context.WithCancel(r.ctx)
	cancel()
	r.fails(r.result(db.ExecContext(ended, "delete from t")))
	short, cancel := context.WithTimeout(r.ctx, 50*time.Millisecond)
	defer cancel()
	_, err := db.ExecContext(short, r.Pick("select pg_sleep(30)", "select sleep(30)"))
	assert.ErrorIs(r.t, err, context.DeadlineExceeded)
}

func statements(r *transcript, db *sql.DB) {
	for _, query := range []string{"selec ?", "select * from nowhere where id = ?"} {
		_, err := db.PrepareContext(r.ctx, r.sql(query))
		r.fails(err)
	}
	insert, err := db.PrepareContext(r.ctx, r.sql("insert into t (name, n) values (?, ?)"))
	r.ok(err)
	all, err := db.PrepareContext(r.ctx, "select id, name, n from t order by id")
	r.ok(err)
	defer all.Close()
	r.ok(r.result(insert.ExecContext(r.ctx, "a", 1)))
	r.fails(r.result(insert.ExecContext(r.ctx, "a", 2)))
	r.fails(r.result(insert.ExecContext(r.ctx, "b")))
	r.fails(r.rows(all.QueryContext(r.ctx, 1)))
	r.ok(r.rows(all.QueryContext(r.ctx)))

	tx, err := db.BeginTx(r.ctx, nil)
	r.ok(err)
	inner := tx.StmtContext(r.ctx, insert)
	r.ok(r.result(inner.ExecContext(r.ctx, "b", 2)))
	r.ok(r.rows(tx.StmtContext(r.ctx, all).QueryContext(r.ctx)))
	r.ok(tx.Rollback())
	r.fails(r.result(inner.ExecContext(r.ctx, "c", 3)))
	r.ok(r.result(insert.ExecContext(r.ctx, "d", 4)))
	r.ok(insert.Close())
	r.fails(r.result(insert.ExecContext(r.ctx, "e", 5)))

	// A cached statement must see a changed table as a fresh one does.
	r.ok(r.query(db, "select * from t where id = ?", 1))
	r.ok(r.exec(db, "alter table t add extra int default 7"))
	r.note(r.query(db, "select * from t where id = ?", 1))
	r.ok(r.query(db, "select * from t where id = ?", 1))
}

func resultSets(r *transcript, db *sql.DB) {
	r.note(r.query(db, "select 1 as a; select 'x' as b, 2 as c"))
	r.note(r.exec(db, "insert into t (name) values ('a'); insert into t (name) values ('b'), ('c')"))
	r.fails(r.exec(db, "insert into t (name) values ('d'); select * from nowhere"))
	if r.Engine == dsn.Postgres {
		return
	}
	r.ok(r.exec(db, "drop procedure if exists results"))
	r.ok(r.exec(db, `create procedure results(k int) begin
		select k as a; select * from t where false; select 'x' as b, 2.5 as c;
		if k < 0 then select * from nowhere; end if;
	end`))
	r.ok(r.query(db, "call results(1)"))
	r.ok(r.query(db, "call results(?)", 2))
	r.ok(r.exec(db, "call results(?)", 3))
	r.fails(r.query(db, "call results(?)", -1))
	r.fails(r.exec(db, "call results(-1)"))
	for _, k := range []int{4, -4} { // the later sets are left unread
		var a int
		r.note(db.QueryRowContext(r.ctx, "call results(?)", k).Scan(&a), a)
	}
}

func transactions(r *transcript, db *sql.DB) {
	begun := 0
	for level := sql.LevelDefault; level <= sql.LevelLinearizable; level++ {
		for _, readOnly := range []bool{false, true} {
			tx, err := db.BeginTx(r.ctx, &sql.TxOptions{Isolation: level, ReadOnly: readOnly})
			if r.note(level, readOnly, err); err != nil {
				continue
			}
			begun++
			if r.Engine == dsn.Postgres {
				r.ok(r.query(tx, "show transaction_isolation"))
			}
			assert.Equal(r.t, readOnly, r.exec(tx, "insert into t (n) values (?)", int(level)) != nil)
			r.note(tx.Commit(), tx.Commit(), tx.Rollback())
		}
	}
	assert.GreaterOrEqual(r.t, begun, 10)

	tx, err := db.BeginTx(r.ctx, nil)
	r.ok(err)
	r.ok(r.exec(tx, "insert into t (name) values ('kept')"))
	r.ok(r.exec(tx, "savepoint s"))
	r.fails(r.exec(tx, "insert into t (name) values ('kept')"))
	r.note(r.query(tx, "select 1"))
	r.ok(r.exec(tx, "rollback to savepoint s"))
	r.ok(tx.Commit())
	r.fails(r.exec(tx, "delete from t"))

	tx, err = db.BeginTx(r.ctx, nil)
	r.ok(err)
	r.ok(r.exec(tx, "delete from t"))
	rows, err := tx.QueryContext(r.ctx, "select 1 union select 2")
	r.ok(err)
	r.note(rows.Next(), tx.Rollback(), rows.Next())
}

func sessions(r *transcript, db *sql.DB) {
	conn, err := db.Conn(r.ctx)
	r.ok(err)
	r.ok(r.exec(conn, "create temporary table scratch (n int)"))
	r.ok(r.exec(conn, "begin"))
	r.ok(r.exec(conn, "insert into scratch values (?)", 1))
	r.ok(r.exec(conn, "commit"))
	r.ok(conn.PingContext(r.ctx))
	r.ok(r.query(conn, "select * from scratch"))
	r.ok(r.query(conn, r.Pick("select current_setting('application_name'), current_setting('timezone')", "select @@character_set_client, @@sql_mode, @@autocommit")))
	r.ok(conn.Close())
	r.fails(r.exec(conn, "select 1"))
}

// MariaDB does not report a transaction's level, so it is told by its effect.
func TestIsolationLevelsTakeEffect(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		v := s.Open(t, h.Config(alias.Pool{URL: c.URL()})).View("Fast")
		for level, seen := range map[sql.IsolationLevel]int{sql.LevelReadCommitted: 1, sql.LevelRepeatableRead: 0} {
			var before, after int
			require.NoError(t, v.DB.InTx(ctx, &sql.TxOptions{Isolation: level}, func(tx *sql.Tx) error {
				require.NoError(t, tx.QueryRowContext(ctx, "select count(*) from items").Scan(&before))
				require.NoError(t, v.Insert(ctx, int64(level)))
				return tx.QueryRowContext(ctx, "select count(*) from items").Scan(&after)
			}))
			assert.Equal(t, seen, after-before, level)
		}
	})
}

func TestRawLendsTheDriversConnection(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL() + s.Pick("", "?multiStatements=true")}))
		conn, err := svc.DB("Fast").Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		_, err = conn.ExecContext(ctx, "create temporary table scratch (n int)")
		require.NoError(t, err)
		require.NoError(t, pool.Raw(ctx, conn, func(raw driver.Conn) error {
			if s.Engine == dsn.Postgres {
				_, err := raw.(*stdlib.Conn).Conn().PgConn().CopyFrom(ctx, strings.NewReader("1\n2\n3\n"), "copy scratch from stdin")
				return err
			}
			result, err := raw.(driver.ExecerContext).ExecContext(ctx, "insert into scratch values (1); insert into scratch values (2), (3)", nil)
			require.NoError(t, err)
			assert.Equal(t, []int64{1, 2}, result.(mysql.Result).AllRowsAffected())
			return nil
		}))
		for _, own := range []error{errOwn, io.EOF} {
			assert.Equal(t, own, pool.Raw(ctx, conn, func(driver.Conn) error { return own }))
		}
		var sum int
		require.NoError(t, conn.QueryRowContext(ctx, "select sum(n) from scratch").Scan(&sum), "it is the same session")
		assert.Equal(t, 6, sum)

		foreign, err := c.Nodes[0].Admin().Conn(ctx)
		require.NoError(t, err)
		defer foreign.Close()
		assert.ErrorContains(t, pool.Raw(ctx, foreign, nil), "not from a pool.DB")
	})
}
