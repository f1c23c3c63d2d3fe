package sqltext

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
)

var engines = []dsn.Engine{dsn.Postgres, dsn.MySQL}

func TestFirstWordSkipsTheCommentsOfEachEngine(t *testing.T) {
	for query, want := range map[string][2]string{
		"/* a */ -- b\n;\vcall p()":         {"call", "call"},
		"/* a /* b */ select */ call p()":   {"call", "select"},
		"/* /* */ */ commit":                {"commit", "*"},
		"/*/ select */ call p()":            {"call", "call"},
		"-- a\rcall p()\nselect":            {"call", "select"},
		"# a\ncommit":                       {"#", "commit"},
		"/*! call p() */ select 1":          {"select", "/*!"},
		"/*M! call p() */ select 1":         {"select", "/*M!"},
		"/* a /* b */ never closed; select": {"", "never"},
		"-- a":                              {"", ""},
	} {
		for i, engine := range engines {
			assert.Equal(t, want[i], Of(engine, query).first.text, "%s: %q", engine, query)
		}
	}
}

func TestVerbOf(t *testing.T) {
	for want, queries := range map[Verb][]string{
		Begin:    {"begin", "BEGIN;", "start transaction read only", "/* a */ /* b */begin isolation level serializable"},
		Commit:   {"commit", "\n END work", "-- a\ncommit/* c */"},
		Rollback: {"rollback", "abort;", "rollback and chain", "rollback; select 1"},
		Other: {
			"", ";", "/* commit", "-- commit", "select 'commit'", "commit_log", "start slave", "begin not atomic select 1; end",
			"rollback to a", "rollback work /* x */ to savepoint a", "é",
		},
	} {
		for _, query := range queries {
			for _, engine := range engines {
				assert.Equal(t, want, Of(engine, query).Verb, "%s: %q", engine, query)
			}
		}
	}
}

func TestOnlyRollsBack(t *testing.T) {
	for query, want := range map[string]bool{
		"rollback": true, "/* a */ ABORT transaction; -- b": true,
		"": false, "commit": false, "rollback to a": false, "rollback and chain": false,
		"rollback; insert into t values (1)": false, "rollback /*! and chain */": false,
	} {
		assert.Equal(t, want, Of(dsn.MySQL, query).OnlyRollsBack, query)
	}
}

func TestIndivisible(t *testing.T) {
	for query, want := range map[string]bool{
		"/* a */ INSERT into t values (1);\n": true, "with a as (delete from t) select 1": true,
		"": false, "call p()": false, "do $$ begin commit; end $$": false, "update t set a = 1; commit; update t set a = 2": false,
		"/* was /* slow */ insert into t */ call p()": false,
	} {
		assert.Equal(t, want, new(Of(dsn.Postgres, query)).Indivisible(), query)
	}
}
