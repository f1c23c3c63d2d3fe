package mysql

import (
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/sqltext"
)

// kind is what a statement means to the cache. A prepared statement keeps the
// database, SQL mode and character set under which it was prepared.
type kind int

const (
	// unsettling statements may change those, or are not understood.
	unsettling kind = iota
	// neutral statements change none of them, and are not worth keeping.
	neutral
	// reusable statements read or write rows.
	reusable
)

// kindOf goes by the first word, after any comments and parentheses.
func kindOf(text string, multiStatements bool) kind {
	first, rest := sqltext.Word(dsn.MySQL, text)
	for first == "(" {
		first, rest = sqltext.Word(dsn.MySQL, rest)
	}
	switch {
	case multiStatements && sqltext.MayBeSeveral(text):
	case sqltext.Among(first, "select", "insert", "update", "delete", "replace", "with"):
		return reusable
	case sqltext.Among(first, "start", "commit", "rollback", "savepoint", "release", "show", "do"):
		return neutral
	}
	return unsettling
}
