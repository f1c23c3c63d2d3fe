package mysql

import (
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
func kindOf(text *sqltext.Summary, multiStatements bool) stmtKind {
	switch {
	case multiStatements && text.MayBeSeveral:
	case text.StartsWith("select", "insert", "update", "delete", "replace", "with"):
		return cacheable
	case text.StartsWith("start", "commit", "rollback", "savepoint", "release", "show", "do"):
		return neutral
	}
	return invalidating
}
