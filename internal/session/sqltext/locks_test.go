package sqltext_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

func TestLocksAndSettingsThatATextLeaves(t *testing.T) {
	const before = 2
	for _, c := range []struct {
		engine dsn.Engine
		text   string
		locks  int
		sets   bool
	}{
		{dsn.Postgres, "select pg_advisory_lock(1), pg_try_advisory_lock_shared(2)", 4, false},
		{dsn.Postgres, "select pg_advisory_unlock($1)", 1, false},
		{dsn.Postgres, "select pg_advisory_unlock_all(); select pg_advisory_lock(1)", 1, false},
		{dsn.Postgres, "discard all", 0, false},
		{dsn.Postgres, "select pg_advisory_xact_lock(1), 'pg_advisory_lock(1)', pg_advisory_lock", 2, false},
		{dsn.Postgres, "lock table t", 2, false},
		{dsn.Postgres, "create view v as select pg_advisory_lock(1)", 2, false},
		{dsn.Postgres, "select 1" + strings.Repeat(", pg_advisory_unlock(1)", 40_000), 0, false},
		{dsn.Postgres, "set search_path = a", 2, true},
		{dsn.Postgres, "select set_config('a.b', 'c', false)", 2, true},
		{dsn.Postgres, "set local search_path = a; select set_config('a.b', 'c', true)", 2, false},
		{dsn.Postgres, "create temp table t (id int)", 2, true},
		{dsn.Postgres, "create table t (id int)", 2, false},
		{dsn.MySQL, "select get_lock(?, 0)", 3, false},
		{dsn.MySQL, "do release_lock('a')", 1, false},
		{dsn.MySQL, "select release_all_locks()", 0, false},
		{dsn.MySQL, "lock tables t write", 3, false},
		{dsn.MySQL, "flush tables with read lock", 3, false},
		{dsn.MySQL, "flush tables", 2, false},
		{dsn.MySQL, "unlock tables", 1, false},
		{dsn.MySQL, "use other", 2, true},
		{dsn.MySQL, "select @a := 1", 2, true},
		{dsn.MySQL, "set global max_connections = 1", 2, false},
		{dsn.MySQL, "set statement max_statement_time = 1 for select 1", 2, false},
	} {
		got := sqltext.Of(c.engine, c.text)
		assert.Equal(t, c.locks, got.Locks.After(before), "%.80s", c.text)
		assert.Equal(t, c.sets, got.Sets, "%.80s", c.text)
	}
}
