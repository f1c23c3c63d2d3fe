package sqltext

import (
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// End is how a statement ends the whole transaction.
type End uint8

// The ends.
const (
	NoEnd End = iota
	Commit
	Rollback
)

// Ends says whether query commits, rolls back, or does neither.
func Ends(engine dsn.Engine, query string) End {
	first, rest := Word(engine, query)
	switch {
	case Among(first, "commit", "end"):
		return Commit
	case Among(first, "rollback", "abort"):
		second, rest := Word(engine, rest)
		if third, _ := Word(engine, rest); !Among(second, "to") && !Among(third, "to") {
			return Rollback
		}
	}
	return NoEnd
}

// OnlyRollsBack reports whether query rolls back and does nothing else.
func OnlyRollsBack(engine dsn.Engine, query string) bool {
	first, rest := Word(engine, query)
	next, rest := Word(engine, rest)
	if Among(next, "work", "transaction") {
		next, _ = Word(engine, rest)
	}
	return Among(first, "rollback", "abort") && next == ""
}

// Indivisible reports whether query is one statement that cannot commit a part
// of its work, as a procedure can. If the server rejects it, it had no effect.
func Indivisible(engine dsn.Engine, query string) bool {
	first, rest := Word(engine, query)
	return Among(first, "insert", "update", "delete", "replace", "merge", "with", "select") && !MayBeSeveral(rest)
}

// MayBeSeveral reports whether query has a semicolon before its end, even one
// in a string.
func MayBeSeveral(query string) bool {
	return strings.Contains(strings.TrimRight(query, "; \t\r\n"), ";")
}
