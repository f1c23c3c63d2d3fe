package pool

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestVerb(t *testing.T) {
	for want, queries := range map[string][]string{
		"begin":    {"begin", "BEGIN;", "start transaction read only", "/* a */ /* b */begin isolation level serializable"},
		"commit":   {"commit", "\n END work", "-- a\n# b\ncommit/* c */"},
		"rollback": {"rollback", "abort;", "rollback and chain", "rollback; select 1"},
		"": {
			"", ";", "/* commit", "-- commit", "select 'commit'", "commit_log", "start slave", "begin not atomic select 1; end",
			"rollback to a", "rollback work /* x */ to savepoint a", "é",
		},
	} {
		for _, query := range queries {
			assert.Equal(t, want, verb(query), query)
		}
	}
}

func TestOnlyRollsBack(t *testing.T) {
	for query, want := range map[string]bool{
		"rollback": true, "/* a */ ABORT transaction; -- b": true,
		"": false, "commit": false, "rollback to a": false, "rollback and chain": false,
		"rollback; insert into t values (1)": false, "rollback /*! and chain */": false,
	} {
		assert.Equal(t, want, onlyRollsBack(query), query)
	}
}

func TestIndivisible(t *testing.T) {
	for query, want := range map[string]bool{
		"/* a */ INSERT into t values (1);\n": true, "with a as (delete from t) select 1": true,
		"": false, "call p()": false, "do $$ begin commit; end $$": false, "update t set a = 1; commit; update t set a = 2": false,
	} {
		assert.Equal(t, want, indivisible(query), query)
	}
}
