package sqltext

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"unsafe"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

func TestWorkOf(t *testing.T) {
	for query, want := range map[string]Work{
		"":                                     0,
		"/* a */ (select 1) union (select 2)":  Reads,
		"INSERT into t values (';commit')":     Writes,
		"select 1; delete from t":              Reads | Writes,
		"with a as (select 1) select * from a": Reads,
		"with a as (select (replace(b, ') update ', '')) from t for update) table a": Reads,
		"with a as (select 1) update t set b = 1":                                    Writes,
		"with a as ( /* x */ delete from t returning *) select * from a":             Writes,
		`with a as (select count("update") from t) table a`:                          Reads,
		`select "Rank"(1)`:                     Reads | Calls,
		"select pg_notify('a', 'b')":           Reads | Calls | Notifies,
		"select set_config('role', 'a', true)": Reads | Calls | Configures,
		"set local role a; lock t":             Configures,
		"set role a":                           Unknown,
		"call p()":                             Unknown,
		"insert into t values (1); commit":     Writes | Unknown,
	} {
		assert.Equal(t, want, Of(dsn.Postgres, query).Work, query)
	}
	assert.Equal(t, Unknown, Of(dsn.MySQL, "lock tables t write").Work)
}

func TestSeveral(t *testing.T) {
	for _, engine := range engines {
		assert.False(t, Of(engine, "insert into t values ('a;b'); -- done\n;").MayBeSeveral)
		assert.True(t, Of(engine, "insert into t values (1); commit").Several)
		doubtful := Of(engine, `insert into t values ('a\'', '; commit; -- ')`)
		assert.True(t, doubtful.MayBeSeveral, engine)
	}
}

func TestCanRepeat(t *testing.T) {
	for query, want := range map[string][2]bool{
		"select f()":                         {true, true},
		"select 1; select 2":                 {true, true},
		"select 1; commit; select f()":       {false, false},
		"select pg_notify('a', '')":          {false, true},
		"select pg_advisory_lock(1)":         {false, false},
		"select lo_put(1, 0, 'a')":           {false, false},
		"select @a := 1":                     {true, false},
		"select 1 into outfile 'a'":          {true, false},
		"explain analyze delete from t":      {false, false},
		"with a as (select 1) delete from t": {false, false},
	} {
		for i, engine := range engines {
			assert.Equal(t, want[i], new(Of(engine, query)).CanRepeat(), "%s: %q", engine, query)
		}
	}
}

func TestMayWrite(t *testing.T) {
	for query, want := range map[string]bool{
		"select count(*), COALESCE (a, 'f(') from t where b in (1, 2) and (c + (1)) > 0": false,
		"show tables":                      false,
		"select 1 -- f()":                  false,
		"select place_order /* now */ (1)": true,
		`select s."place order"(1)`:        true,
		"select app.replace(1)":            true,
		"select pg_catalog.count(t.*) from t where t.a in (1)": false,
		"select next value for s":                              true,
		"explain analyze delete from t":                        true,
		"update t set a = 1":                                   true,
		"call p()":                                             true,
	} {
		for _, engine := range engines {
			assert.Equal(t, want, new(Of(engine, query)).MayWrite(), "%s: %q", engine, query)
		}
	}
}

func TestNamesLiteralsAndCommentsAreNoKeywords(t *testing.T) {
	for _, name := range []string{
		"notify_by_email", "notify", "asset_configs", "set_config", "budget_locked", "get_lock", "has_advisory_lock", "app_pg_settings",
		"intolerant", "analyzed", "next_value", "error_count", "row_count", "lo_limit",
	} {
		for _, query := range []string{
			"select " + name + " from t where " + name + " in (1)",
			"explain select t." + strings.TrimPrefix(name, "error_") + " from t",
			"select '" + name + "(1) into temp @a := 1; commit' /* " + name + "(1) into outfile */ from t -- " + name + "(1)",
		} {
			for _, engine := range engines {
				got := Of(engine, query)
				assert.Equal(t, Summary{Work: Reads, first: got.first}, got, "%s: %s", engine, query)
			}
		}
		for _, engine := range engines {
			got := Of(engine, "insert into app."+name+" (a) values (1)")
			assert.Equal(t, Summary{Work: Writes, first: got.first}, got, "%s: the table %s", engine, name)
		}
	}
}

func TestAFunctionIsKnownHoweverItIsWritten(t *testing.T) {
	for _, call := range []string{`"pg_advisory_lock"(1)`, "PG_CATALOG . Pg_Advisory_Lock /* now */ (1)", "take_advisory_lock(1)", "set_config('a', set_config('b', 'c', false), true)"} {
		assert.True(t, Of(dsn.Postgres, "select "+call).SetsState, call)
	}
	assert.True(t, Of(dsn.Postgres, "select notify_users(1)").Work.Has(Notifies))
	for _, query := range []string{"show warnings", "select ROW_COUNT()", "select @@warning_count", "select @@session.error_count", "get diagnostics @n = number"} {
		assert.True(t, Of(dsn.MySQL, query).ReadsDiagnostics, query)
	}
}

func TestATextThatNeedsTheOtherRuleForBackslashesIsReadByIt(t *testing.T) {
	assert.True(t, Of(dsn.MySQL, `select 'C:\', get_lock('a', 0)`).SetsState)
	assert.True(t, Of(dsn.Postgres, `select 'it\'s', pg_advisory_lock(1)`).SetsState)
}

func TestAReaderKeepsItsTextsApart(t *testing.T) {
	r := NewReader(dsn.Postgres)
	for _, query := range []string{"select 1 -- ", "select '", "delete from t"} {
		r.Add(query)
	}
	assert.Equal(t, Reads|Writes, r.Summary().Work)
}

func TestOnlyShortTextsAreKeptAndEachWithItsOwnSummary(t *testing.T) {
	for range 2 {
		for i := range 1000 { // more than there are places
			query := fmt.Sprint([]string{"select ", "delete ", "lock "}[i%3], i)
			for _, engine := range engines {
				require.Equal(t, read(engine, query), Of(engine, query))
			}
		}
	}
	long := strings.Repeat("select 1;", maxRecentText)
	kept := weak.Make(unsafe.StringData(long))
	Of(dsn.Postgres, long)
	runtime.GC()
	assert.Nil(t, kept.Value())
}
