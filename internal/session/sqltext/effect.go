package sqltext

import (
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// Effect is what a text of one or more statements can do to an open transaction.
type Effect struct {
	// MayCommit is true for COMMIT, and for what commits on the side, as DDL on MySQL.
	MayCommit bool
	// CommitsFirst is true for a lone statement that commits before it runs.
	CommitsFirst bool
	// RollsBack is true for a ROLLBACK of the whole transaction.
	RollsBack bool
	// Opaque is true if it runs statements that the text does not show.
	Opaque bool
	// Ends is true if the caller means to have no transaction afterwards.
	Ends bool
}

// EffectOf returns the effect of query.
func EffectOf(engine dsn.Engine, query string) (e Effect) {
	e.Opaque = engine == dsn.MySQL && MayBeSeveral(query) && escapesQuote(query)
	inDefinition, lone := false, !MayBeSeveral(query)
	for query != "" {
		var statement string
		statement, query = cut(engine, query)
		first, rest := Word(engine, statement)
		switch verb := VerbOf(engine, statement); {
		case inDefinition && Among(first, "end"): // of a function's BEGIN ATOMIC, most likely
			e.MayCommit = true
		case verb == Commit, verb == Rollback:
			e.MayCommit, e.RollsBack = e.MayCommit || verb == Commit, e.RollsBack || verb == Rollback
			e.Ends = !chains(engine, rest)
		case verb == Begin:
			e.MayCommit, e.Ends = e.MayCommit || engine == dsn.MySQL, false
		case engine == dsn.Postgres: // nothing else can end a transaction there
			inDefinition = inDefinition || Among(first, "create")
		case leavesMySQLTxAlone(first, rest):
		default:
			_, wraps := wrappedStatement(first, rest)
			commits := Among(first, mySQLCommitters...) && !wraps
			e.MayCommit, e.CommitsFirst = e.MayCommit || commits, lone && commits && !Among(first, "set", "xa")
			if !commits || strings.TrimSpace(query) != "" {
				// What follows may be the body of a procedure, and not run now.
				e.Opaque, e.Ends = true, false
				return e
			}
		}
	}
	return e
}

// mySQLCommitters start the statements that commit the open transaction. Those of
// SET and XA that do not are sorted out before.
var mySQLCommitters = []string{
	"alter", "analyze", "check", "create", "drop", "flush", "grant", "install", "lock", "optimize",
	"rename", "repair", "reset", "revoke", "set", "truncate", "uninstall", "unlock", "xa",
}

func leavesMySQLTxAlone(first, rest string) bool {
	second, _ := Word(dsn.MySQL, rest)
	switch {
	case Among(first, "create", "drop"):
		return Among(second, "temporary")
	case Among(first, "load"):
		return !Among(second, "index")
	case Among(first, "xa"):
		return Among(second, "end", "recover")
	case first == "/":
		inner, wraps := wrappedStatement(first, rest)
		return wraps && leavesMySQLTxAlone(Word(dsn.MySQL, inner))
	case Among(first, "set"):
		if inner, wraps := wrappedStatement(first, rest); wraps {
			return leavesMySQLTxAlone(Word(dsn.MySQL, inner))
		}
		return !Among(second, "password", "default") && !containsFold(rest, "autocommit")
	}
	return Among(first, "", "(", "select", "insert", "update", "delete", "replace", "with", "values", "table", "savepoint", "release", "rollback",
		"show", "explain", "describe", "do", "use", "handler", "signal", "get", "prepare", "deallocate")
}

// wrappedStatement returns the statement inside MariaDB's SET STATEMENT … FOR.
func wrappedStatement(first, rest string) (inner string, wraps bool) {
	// The audit trail puts that prefix in a comment which only MariaDB runs.
	if prefix, ok := strings.CutPrefix(rest, "*M!"); ok && first == "/" {
		prefix, inner, _ = strings.Cut(prefix, "*/")
		left, wraps := wrappedStatement(Word(dsn.MySQL, prefix))
		return inner, wraps && strings.TrimSpace(left) == ""
	}
	word, rest := Word(dsn.MySQL, rest)
	if !Among(first, "set") || !Among(word, "statement") {
		return "", false
	}
	for word != "" && !Among(word, "for") {
		word, rest = Word(dsn.MySQL, rest)
	}
	return rest, word != ""
}

// escapesQuote reports whether a backslash stands before a quote. Where the string
// ends then depends on the session's sql_mode.
func escapesQuote(query string) bool {
	query = strings.ReplaceAll(query, `\\`, "")
	return strings.Contains(query, `\'`) || strings.Contains(query, `\"`)
}

// chains reports whether the rest of a COMMIT or ROLLBACK starts a new transaction.
func chains(engine dsn.Engine, rest string) bool {
	word, rest := Word(engine, rest)
	if Among(word, "work", "transaction") {
		word, rest = Word(engine, rest)
	}
	next, _ := Word(engine, rest)
	return Among(word, "and") && Among(next, "chain")
}

// ReadsDiagnostics reports whether query may ask MySQL about the statement before it.
func ReadsDiagnostics(query string) bool {
	first, _ := Word(dsn.MySQL, query)
	return Among(first, "show", "get") || slices.ContainsFunc([]string{"row_count", "found_rows", "warning_count", "error_count"},
		func(word string) bool { return containsFold(query, word) })
}

// containsFold is strings.Contains for a word in lower case, and a text in any.
func containsFold(text, word string) bool {
	for i := 0; i+len(word) <= len(text); i++ {
		if text[i]|0x20 == word[0] && strings.EqualFold(text[i:i+len(word)], word) {
			return true
		}
	}
	return false
}
