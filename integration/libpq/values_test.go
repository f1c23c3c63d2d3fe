package libpq

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

type valuer struct {
	value driver.Value
	err   error
}

func (v valuer) Value() (driver.Value, error) { return v.value, v.err }

type binaryValuer struct{ valuer }

func (binaryValuer) BinaryValue() ([]byte, error) { return []byte{0, 0, 0, 7}, nil }

type (
	level int
	names []string
)

var parameterTypes = []string{
	"text", "varchar(3)", "bytea", "int4", "int8", "numeric", "float8", "bool", "jsonb", "uuid",
	"date", "timestamp", "timestamptz", "interval", "text[]", "int8[]", "bytea[]",
}

func TestArguments(t *testing.T) {
	moment := time.Date(2024, 2, 29, 23, 59, 58, 123456789, time.FixedZone("", -3*3600-1800))
	args := []any{
		nil, 0, -7, int8(3), uint32(4), uint64(5), uint64(math.MaxInt64), uint64(math.MaxUint64), level(2), new(6), (*int)(nil), time.Second,
		1.5, float32(0.1), 1e21, math.Inf(1), math.NaN(), true, false,
		"", "12", "é", `a\b`, `\x41`, "a\x00b", "\xff", `{"a": "b\n"}`, "2024-01-02", new("p"),
		[]byte(nil), []byte{}, []byte("12"), []byte(`\x41`), []byte{0, 255}, json.RawMessage(`{"a":"\\"}`), [2]byte{1, 2},
		moment, time.Time{}, moment.AddDate(-3000, 0, 0), &moment,
		pq.Array([]string{"a", `b"\`, ""}), pq.Array([]int64{1, 2}), pq.Array([][]byte{{0}, {'\\'}}), pq.Array([]int64(nil)),
		[]int{1, 2}, []string(nil), names{"x"}, &[]int64{3}, [][]int{{1}, {2}}, []any{1, nil},
		sql.NullString{}, sql.NullInt64{Int64: 3, Valid: true}, sql.NullTime{Time: moment, Valid: true}, uuid.Max, (*uuid.UUID)(nil),
		valuer{value: []byte("7")}, valuer{value: 7}, valuer{err: errors.New("no value")}, binaryValuer{valuer{value: "8"}},
		struct{}{}, map[string]int{}, sql.Named("a", 1),
	}
	for _, options := range []string{"", "binary_parameters=yes disable_prepared_binary_result=yes"} {
		plain, ours := pair(t, options)
		worked := 0
		for _, typ := range parameterTypes {
			for _, arg := range args {
				if len(sameQuery(t, plain, ours, "select $1::"+typ, arg)) > 1 {
					worked++
				}
			}
		}
		assert.Greater(t, worked, 300, "most of what is compared must not be errors")
	}
}

func TestTheServerInfersAParametersType(t *testing.T) {
	onEach(t, func(t *testing.T, db *sql.DB) {
		assert.Equal(t, "30 days", ask[string](t, db, "select ($1 || ' days')::interval", 30))
		name := table(t, db, "a text, b text, c bytea, d jsonb")
		stmt, err := db.PrepareContext(h.Context(t), "insert into "+name+" values ($1, $2, $3, $4) returning concat_ws(' ', a, b, c, d)")
		require.NoError(t, err)
		defer stmt.Close()
		for range 2 {
			var row string
			require.NoError(t, stmt.QueryRowContext(h.Context(t), 7, true, `\x`, []byte(`["\\"]`)).Scan(&row))
			assert.Equal(t, `7 true \x5c78 ["\\"]`, row)
		}
	})
}

func TestAServerWithAnotherEncodingGetsTheSameBytes(t *testing.T) {
	_, err := server(t).Admin().ExecContext(h.Context(t), "create database latin encoding 'LATIN1' locale 'C' template template0 owner "+testdb.User)
	require.NoError(t, err)
	t.Cleanup(func() {
		_, err := server(t).Admin().Exec("drop database latin with (force)")
		assert.NoError(t, err)
	})
	plain, ours := pair(t, "dbname=latin")
	assert.Contains(t, sameQuery(t, plain, ours, "select $1::bytea, $2::text", "é", "é"), `row ok []uint8([]byte{0xc3, 0xa9}) string("é")`)
}

func TestValuesAndColumnTypes(t *testing.T) {
	expressions := []string{
		"1::int2", "2::int4", "-9223372036854775807::int8", "1::oid", "0.1::float4", "1e300::float8", "'NaN'::float8", "'-Infinity'::float4",
		"1.50::numeric(5,2)", "1.5::numeric", "array[1.5]::numeric(4,1)[]", "1::money", "true", "false", "null", "null::int",
		"''::text", "'é'::varchar(4)", "'a'::varchar", "'a'::char(3)", `'a'::"char"`, "'a'::name", "B'10'::bit(2)", "B'10'::varbit",
		"''::bytea", `'\x005c27ff41'::bytea`, `'{"a":  1}'::json`, `'{"a":  1}'::jsonb`, "'<a/>'::xml", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid",
		"'2024-02-29'::date", "'0044-03-15 BC'::date", "'infinity'::date", "'2024-02-29 01:02:03.456'::timestamp", "'-infinity'::timestamp",
		"'2024-07-01 01:02:03+02'::timestamptz", "'1800-01-01 00:00+00'::timestamptz", "'12345-01-01'::timestamptz",
		"'01:02:03.5'::time", "'24:00'::time", "'01:02:03-08'::timetz", "'24:00+05:30'::timetz", "'01:02:03.25+01:02:03'::timetz", "'1:00+00'::timetz",
		"'1 day 2 s'::interval", "'10.0.0.1/8'::inet", "array[1,null]", "array['a b']", "row(1,'a')", "int4range(1,3)", "point(1,2)", "pg_sleep(0)",
		"1::information_schema.cardinal_number",
	}
	_, err := server(t).Admin().ExecContext(h.Context(t), "alter role "+testdb.User+" set datestyle = 'German'") // both drivers must overrule it
	require.NoError(t, err)
	defer exec(t, server(t).Admin(), "alter role "+testdb.User+" reset datestyle")
	for _, options := range []string{"timezone=UTC", "timezone=Europe/Amsterdam bytea_output=escape", "timezone=<+03>-3"} {
		plain, ours := pair(t, options)
		for _, expression := range expressions {
			if expression == "''::bytea" && strings.Contains(options, "escape") {
				continue // lib/pq gives nil for it in one protocol, and no bytes in the other
			}
			assert.Contains(t, sameQuery(t, plain, ours, "select "+expression), "Err: ok")
			sameQuery(t, plain, ours, "select "+expression+" as a where $1", true)
		}
	}
}

func TestSeveralStatements(t *testing.T) {
	plain, ours := pair(t, "")
	_, once := pair(t, "exactly_once=true")
	for _, query := range []string{
		"", ";", "-- nothing", "select", "select 1 where false", "do $$ begin end $$",
		"select 1; select 'a', 2.5", "select 1 where false; select 2; select 3 where false",
		"do $$ begin end $$; select 1; do $$ begin end $$; select generate_series(1, 3); do $$ begin end $$",
		"select 1; select 1/0", "select 1 where false; select 1/0", "do $$ begin end $$; select 1/0", "select 1/0; select 1",
		"select 1; select 1/(2-g) from generate_series(1, 3) g",
	} {
		for _, db := range []*sql.DB{ours, once} {
			sameQuery(t, plain, db, query)
			_, want := plain.ExecContext(h.Context(t), query)
			_, got := db.ExecContext(h.Context(t), query)
			assert.Equal(t, showError(want), showError(got), query)
		}
	}
	onEach(t, func(t *testing.T, db *sql.DB) {
		rows, err := db.QueryContext(h.Context(t), "select generate_series(1, 3); select 'second'")
		require.NoError(t, err)
		assert.Equal(t, 1, ask[int](t, db, "select 1; select 2"))
		require.NoError(t, rows.Close())
	})
}

func TestResults(t *testing.T) {
	onEach(t, func(t *testing.T, db *sql.DB) {
		name := table(t, db, "id int")
		affected := func(query string, args ...any) int64 {
			result := exec(t, db, strings.ReplaceAll(query, "TABLE", name), args...)
			_, err := result.LastInsertId()
			require.Error(t, err)
			n, err := result.RowsAffected()
			require.NoError(t, err)
			return n
		}
		assert.EqualValues(t, 3, affected("insert into TABLE select generate_series(1, $1)", 3))
		assert.EqualValues(t, 2, affected("update TABLE set id = id where id > $1 returning id", 1))
		assert.EqualValues(t, 3, affected("select * from TABLE"))
		assert.EqualValues(t, 1, affected("update TABLE set id = id; delete from TABLE where id = 1; -- the last counts"))
		assert.EqualValues(t, 0, affected("alter table TABLE add a int; alter table TABLE add b int"))
	})
}

// lib/pq is left out, as it loses its connection.
func TestACallBesideOpenRowsFailsAndLeavesThemWhole(t *testing.T) {
	_, db := pair(t, "")
	tx := begin(t, db)
	rows, err := tx.QueryContext(h.Context(t), "select generate_series(1, $1)", 5000)
	require.NoError(t, err)
	_, err = tx.ExecContext(h.Context(t), "select $1::int", 1)
	require.ErrorContains(t, err, "close the open rows")
	assert.Len(t, record(rows, nil), 5004)
	require.NoError(t, tx.Commit())
}

func anyValue() *rapid.Generator[any] {
	awkward := rapid.SliceOf(rapid.SampledFrom([]byte("\\\\x01N.\t\n\r\"',{} \x00\xff\xc3\xa9")))
	texts := rapid.OneOf(rapid.String(), rapid.Map(awkward, func(b []byte) string { return string(b) }))
	times := rapid.Custom(func(t *rapid.T) time.Time {
		zone := time.FixedZone("", rapid.IntRange(-50_000, 50_000).Draw(t, "offset"))
		return time.Unix(rapid.Int64Range(-1e11, 4e11).Draw(t, "seconds"), rapid.Int64Range(0, 1e9-1).Draw(t, "nanoseconds")).In(zone)
	})
	return rapid.OneOf(
		rapid.Just[any](nil), rapid.Int64().AsAny(), rapid.Uint64().AsAny(), rapid.Float64().AsAny(), rapid.Bool().AsAny(), texts.AsAny(), times.AsAny(),
		awkward.AsAny(), rapid.SliceOf(rapid.Byte()).AsAny(), rapid.SliceOf(texts).AsAny(), rapid.SliceOf(rapid.Int64()).AsAny(), rapid.SliceOf(awkward).AsAny(),
	)
}

// anyType mostly draws a type that suits the value.
func anyType(t *rapid.T, value any) string {
	suits := map[string][]string{
		"int64": {"int8", "numeric"}, "uint64": {"numeric"}, "float64": {"float8", "numeric"}, "bool": {"bool"},
		"time.Time": {"timestamptz", "timestamp", "date", "time", "timetz"}, "[]string": {"text[]"}, "[]int64": {"int8[]"}, "[][]uint8": {"bytea[]"},
	}[fmt.Sprintf("%T", value)]
	likely := rapid.SampledFrom(append(suits, "text", "bytea"))
	return rapid.OneOf(likely, likely, likely, rapid.SampledFrom(parameterTypes)).Draw(t, "type")
}

func TestRandomValues(t *testing.T) {
	seed.Fix(t)
	plain, ours := pair(t, "timezone=America/St_Johns")
	ctx := h.Context(t)
	rapid.Check(t, func(t *rapid.T) {
		for range 10 {
			a, b := anyValue().Draw(t, "a"), anyValue().Draw(t, "b")
			query := fmt.Sprintf("select $1::%s, $2::%s", anyType(t, a), anyType(t, b))
			require.Equal(t, record(plain.QueryContext(ctx, query, a, b)), record(ours.QueryContext(ctx, query, a, b)), query)
		}
	})
}

func TestRandomValuesInACopy(t *testing.T) {
	seed.Fix(t)
	plain, ours := pair(t, "")
	ctx := h.Context(t)
	rapid.Check(t, func(t *rapid.T) {
		a, b := anyValue().Draw(t, "a"), anyValue().Draw(t, "b")
		create := fmt.Sprintf("create table copied (a %s, b %s)", anyType(t, a), anyType(t, b))
		copied := func(db *sql.DB) []string {
			tx, err := db.BeginTx(ctx, nil)
			require.NoError(t, err)
			defer func() { require.NoError(t, tx.Rollback()) }()
			_, err = tx.ExecContext(ctx, create)
			require.NoError(t, err)
			stmt, err := tx.PrepareContext(ctx, "copy copied from stdin")
			require.NoError(t, err)
			_, err = stmt.ExecContext(ctx, a, b)
			require.NoError(t, err)
			if _, err = stmt.ExecContext(ctx); err != nil {
				return []string{showError(err)}
			}
			return record(tx.QueryContext(ctx, "select * from copied"))
		}
		require.Equal(t, copied(plain), copied(ours))
	})
}
