package sqltext

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

func TestEffectOf(t *testing.T) {
	commits, ends := Effect{MayCommit: true}, Effect{MayCommit: true, Ends: true}
	rollsBack, opaque := Effect{RollsBack: true, Ends: true}, Effect{Opaque: true}
	for query, want := range map[string][2]Effect{ // on PostgreSQL, and on MySQL
		"insert into t values (';commit')":           {},
		"rollback to a; release savepoint a":         {},
		"create temporary table t (id int)":          {},
		"set @a = 1 -- ; commit\n":                   {},
		"insert into t values (1); COMMIT;":          {ends, ends},
		"commit and chain":                           {commits, commits},
		"commit and no chain":                        {ends, ends},
		"commit; begin; insert into t values (1)":    {commits, commits},
		"select 1; rollback":                         {rollsBack, rollsBack},
		"rollback; begin":                            {{RollsBack: true}, {RollsBack: true, MayCommit: true}},
		"begin":                                      {{}, commits},
		"create table t (id int);":                   {{}, {MayCommit: true, CommitsFirst: true}},
		"set autocommit = 1":                         {{}, commits},
		"set statement a = 1 for update t set b = 1": {},
		"set statement a = 1 for call p()":           {{}, opaque},
		"call p()":                                   {{}, opaque},
		"execute immediate 'commit'":                 {{}, opaque},
		"/*! commit */":                              {{}, opaque},
		"select 5--1; commit":                        {{}, ends},
		`select 'a\'; commit; -- '`:                  {ends, opaque},
	} {
		for i, engine := range engines {
			assert.Equal(t, want[i], Of(engine, query).Effect, "%s: %s", engine, query)
		}
	}
	for query, want := range map[string]Effect{
		"do $x$ begin perform $$;$$; rollback; end $x$":              {},
		`select e'\'; commit', "a;commit", $1; select a$b$`:          {},
		"prepare transaction 'a'":                                    ends,
		"create function f() returns int begin atomic select 1; end": commits,
	} {
		assert.Equal(t, want, Of(dsn.Postgres, query).Effect, query)
	}
	for query, want := range map[string]Effect{
		"/*M! set statement a = 1 for */ insert into t values (1)": {}, "/*M! set statement a = 1 for commit */": opaque,
		"set statement a = 1 for rollback": opaque, "set statement a = 1 for drop table t": opaque, "set @@autocommit = 1": commits,
		"xa commit 'a'": ends, "xa rollback 'a'": rollsBack, "xa prepare 'a'": commits, "xa end 'a'": {},
		"begin not atomic select 1; rollback; end":           opaque,
		"create procedure p() begin select 1; rollback; end": {MayCommit: true, Opaque: true},
	} {
		assert.Equal(t, want, Of(dsn.MySQL, query).Effect, query)
	}
}

func TestSetsSessionState(t *testing.T) {
	for engine, cases := range map[dsn.Engine]map[bool][]string{
		dsn.Postgres: {
			true: {
				"SET ROLE admin", "select 1; set search_path = a", "select pg_catalog.set_config('search_path', '', false)",
				"select set_config('a', $1, $2)", "select set_config('a', 'b', true), SET_CONFIG('c', 'true', false)", "select set_config('a', 'b', not true)",
				"select pg_try_advisory_lock(1)", "update pg_settings set setting = 'x'", "create temp table t (id int)",
				"select * into temp t from u", "select t.merge into temp x from t", "listen a", "select 1 into table pg_temp.t", "explain analyze create temp table t as select 1", "call p()", "do $$ begin end $$", "declare c cursor with hold for select 1",
			},
			false: {
				"", "select user_id, is_locked from t where note = 'a; set role x'", "insert into temp values (1)", "set local role admin",
				"select set_config('a', f($1, 2), TRUE)", "select pg_advisory_xact_lock(1)", "begin; update t set a_ = 1; commit", "select a_",
			},
		},
		dsn.MySQL: {
			true: {
				"SET FOREIGN_KEY_CHECKS=0", "/*!40014 SET UNIQUE_CHECKS=0 */", "use other", "select @a := 1", "select 1 INTO @a", `select n from t where a = "insert" for update into @n`, "select 1 /*!50000into @n */",
				"select get_lock('a', 0)",
				"lock tables t write", "set transaction read only", "call p()", "begin not atomic set @a = 1; end",
			},
			false: {"select @@port", "insert into t values ('a@b')", "start transaction", "set statement sql_mode = 'a' for insert into t values (1)"},
		},
	} {
		for want, queries := range cases {
			for _, query := range queries {
				assert.Equal(t, want, Of(engine, query).SetsState, "%s: %s", engine, query)
			}
		}
	}
}

func TestLookingAtAStatementAllocatesNothing(t *testing.T) {
	const query = "select order_id from orders where note = ';' and user_id = ?"
	for _, engine := range engines {
		assert.Zero(t, testing.AllocsPerRun(10, func() { read(engine, query) }))
	}
}

// Quotes and comments hide what is inside them, and nothing that follows.
func TestAStatementIsFoundAfterAnyQuotedText(t *testing.T) {
	seed.Fix(t)
	pieces := rapid.SliceOf(rapid.SampledFrom([]string{";", "commit", " ", "'", `"`, "`", "$$", "--", "/*", "*/", "#", "\n", "é", "\xff", "set_config(", "e"}))
	rapid.Check(t, func(t *rapid.T) {
		engine, text := rapid.SampledFrom(engines).Draw(t, "engine"), strings.Join(pieces.Draw(t, "text"), "")
		assert.NotPanics(t, func() { Of(engine, text) })
		quoted := "select '" + strings.ReplaceAll(text, "'", "''") + "'"
		assert.Zero(t, Of(engine, quoted).Effect)
		assert.True(t, Of(engine, quoted+"; commit").Effect.MayCommit)
		assert.True(t, Of(engine, quoted+"; set a = 1").SetsState)
	})
}
