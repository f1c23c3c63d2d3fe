package sqltext

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

func TestParseInsert(t *testing.T) {
	for _, c := range []struct {
		engine dsn.Engine
		query  string
		want   Insert
	}{
		{dsn.Postgres, `INSERT INTO "books" ("author_id","Title") VALUES ($1,$2),($3,$4) ON CONFLICT ("id") DO UPDATE SET "author_id"="excluded"."author_id" RETURNING "id"`, Insert{
			Table: `"books"`, Columns: []string{"author_id", "Title"}, Rows: [][]string{{"$1", "$2"}, {"$3", "$4"}},
			OnConflict: Updates, Target: []string{"id"}, Returning: `RETURNING "id"`,
		}},
		{dsn.Postgres, "-- name: Add :one\ninsert into shop . T (A, \"b\"\"c\") values (f(1, ')'), array[1, 2] -- end\n) on conflict do nothing returning t.id, *;", Insert{
			Table: "shop . T", Columns: []string{"a", `b"c`}, Rows: [][]string{{"f(1, ')')", "array[1, 2]"}}, OnConflict: Skips, Returning: "returning t.id, *",
		}},
		{dsn.Postgres, "insert into t default values returning id", Insert{Table: "t", Rows: [][]string{nil}, Returning: "returning id"}},
		{dsn.MySQL, "INSERT INTO `t` (`Name`, n) VALUES (?, \"a,b\") ON DUPLICATE KEY UPDATE n=VALUES(n) # why", Insert{
			Table: "`t`", Columns: []string{"name", "n"}, Rows: [][]string{{"?", `"a,b"`}}, OnConflict: Updates,
		}},
		{dsn.MySQL, "insert into t () values (), ()", Insert{Table: "t", Rows: [][]string{nil, nil}}},
	} {
		got, ok := ParseInsert(c.engine, c.query)
		require.True(t, ok, c.query)
		assert.Equal(t, c.want, got)
	}
}

func TestParseInsertRefusesWhatItDoesNotKnowInFull(t *testing.T) {
	for engine, queries := range map[dsn.Engine][]string{
		dsn.Postgres: {
			"", "insert", "insert into", "insert into t", "insert into t (a", "insert into t (a) values (1", "insert into t (a) values ('1)",
			"insert into t values (1)", "insert into t (a) select 1", "insert into t (a) values (1) limit 0", "insert into t (a) values (1), (2, 3)",
			"insert into t as u (a) values (1)", "insert into t (a[1]) values (1)", "insert into t (a) overriding user value values (1)",
			"with w as (select 1) insert into t (a) values (1)", "insert into t (a) values (1); select 1", "insert into t (a) values (1; select 1)",
			"insert into t (a) values (1) on conflict on constraint c do nothing", "insert into t (a) values (1) on conflict (a) where b do nothing",
			"insert into t (a) values (1) returning a as id", "insert into t (a) values (1) returning a id", "insert into t (a) values (1) returning id + 1",
			`insert into t (a) values ('\'), ('')`,
		},
		dsn.MySQL: {
			"insert ignore into t (a) values (1)", "replace into t (a) values (1)", "insert into t set a = 1", "insert into t default values",
			"insert into t (a) values (1 /*! + 1 */)", "insert into t (a) values (1) as n on duplicate key update a = n.a", `insert into t (a) values ('\'')`,
		},
	} {
		for _, query := range queries {
			_, ok := ParseInsert(engine, query)
			assert.False(t, ok, query)
		}
	}
}

func FuzzParseInsert(f *testing.F) {
	f.Add(`insert into "t" (a, "b") values (1, 'x'), (f(2), default) on conflict (a) do update set b = 1 returning *`)
	f.Add("insert into `t")
	f.Fuzz(func(t *testing.T, query string) {
		for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
			if in, ok := ParseInsert(engine, query); ok {
				assert.True(t, strings.Contains(query, in.Table) && len(in.Rows) > 0)
				assert.False(t, Of(engine, query).Several)
			}
		}
	})
}

func TestGeneratorOf(t *testing.T) {
	for want, expressions := range map[Generator][]string{
		Clock:   {"now()", "CURRENT_TIMESTAMP", "current_timestamp(6)", "timezone('utc'::text, now())", "(now() + '1 day'::interval)"},
		NewUUID: {"gen_random_uuid()", "(public.uuid_generate_v4())::text", "uuid()"},
		NoGenerator: {
			"", "1", "'now'", "'0a'::uuid", "$1", "now() + $1", "nextval('s'::regclass)", "(select max(n) + 1 from t)",
			"next_slot(now())", "(select now() from t)", `"now"`,
		},
	} {
		for _, expression := range expressions {
			assert.Equal(t, want, GeneratorOf(dsn.Postgres, expression), expression)
		}
	}
}
