package sqltext

import (
	"strings"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// Verb is what a statement does to the whole transaction.
type Verb uint8

// The verbs.
const (
	Other Verb = iota
	Begin
	Commit
	Rollback
)

// VerbOf returns the verb of query.
func VerbOf(engine dsn.Engine, query string) Verb {
	first, rest := Word(engine, query)
	if Among(first, "select", "insert", "update", "delete") { // most calls need no second look
		return Other
	}
	second, rest := Word(engine, rest)
	switch {
	case Among(first, "xa"):
		return xaVerb(second)
	case Among(first, "prepare") && Among(second, "transaction") && engine == dsn.Postgres:
		return Commit // another session may commit it
	case Among(first, "begin") && !Among(second, "not"), // MariaDB's BEGIN NOT ATOMIC is a block of statements
		Among(first, "start") && Among(second, "transaction"):
		return Begin
	case Among(first, "commit", "end"):
		return Commit
	case Among(first, "rollback", "abort"):
		if third, _ := Word(engine, rest); !Among(second, "to") && !Among(third, "to") {
			return Rollback
		}
	}
	return Other
}

func xaVerb(word string) Verb {
	switch {
	case Among(word, "start", "begin"):
		return Begin
	case Among(word, "commit"):
		return Commit
	case Among(word, "rollback"):
		return Rollback
	}
	return Other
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
	return strings.Contains(query, ";") && strings.Contains(strings.TrimRight(query, "; \t\r\n"), ";")
}
