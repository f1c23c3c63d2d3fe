package mysql

import (
	"github.com/standfast-db/standfast/internal/config/dsn"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// stmtKind is a statement's effect on the statement cache. A prepared statement
// keeps the database, SQL mode and character set under which it was prepared.
type stmtKind int

const (
	// invalidating statements may change those settings, or are not recognised.
	// They empty the cache.
	invalidating stmtKind = iota
	// neutral statements change none of them, and are cached only if the caller
	// has prepared them.
	neutral
	// cacheable statements read or write rows.
	cacheable
)

// kindOf goes by the first word, after any comments and parentheses.
func kindOf(text string, multiStatements bool) stmtKind {
	first, rest := sqltext.Word(dsn.MySQL, text)
	for first == "(" {
		first, rest = sqltext.Word(dsn.MySQL, rest)
	}
	switch {
	case multiStatements && sqltext.MayBeSeveral(text):
	case sqltext.Among(first, "select", "insert", "update", "delete", "replace", "with"):
		return cacheable
	case sqltext.Among(first, "start", "commit", "rollback", "savepoint", "release", "show", "do"):
		return neutral
	}
	return invalidating
}
