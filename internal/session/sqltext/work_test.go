package sqltext

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/config/dsn"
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
		"select pg_notify('a', 'b')":                                                 Reads | Notifies,
		"select set_config('role', 'a', true)":                                       Reads | Configures,
		"set local role a; lock t":                                                   Configures,
		"set role a":                                                                 Unknown,
		"call p()":                                                                   Unknown,
		"insert into t values (1); commit":                                           Writes | Unknown,
	} {
		assert.Equal(t, want, WorkOf(dsn.Postgres, query), query)
	}
	assert.Equal(t, Unknown, WorkOf(dsn.MySQL, "lock tables t write"))
}

func TestIsSingle(t *testing.T) {
	for _, engine := range engines {
		assert.True(t, IsSingle(engine, "insert into t values ('a;b'); -- done\n;"))
		assert.False(t, IsSingle(engine, "insert into t values (1); commit"))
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
			assert.Equal(t, want[i], CanRepeat(engine, query), "%s: %q", engine, query)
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
			assert.Equal(t, want, MayWrite(engine, query), "%s: %q", engine, query)
		}
	}
}
