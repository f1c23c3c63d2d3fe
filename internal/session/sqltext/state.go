package sqltext

import (
	"strings"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// SetsSessionState reports whether query may leave something in its session that
// changes what later statements do: a setting, a variable, a lock, a temporary
// table. It says yes to whatever it does not know. It cannot see into a function
// or a trigger.
func SetsSessionState(engine dsn.Engine, query string) bool {
	if callsStateFunction(query) {
		return true
	}
	for query != "" {
		var statement string
		statement, query = cut(engine, query)
		if statementSetsState(engine, statement) {
			return true
		}
	}
	return false
}

func statementSetsState(engine dsn.Engine, statement string) bool {
	first, rest := Word(engine, statement)
	switch {
	case Among(first, "select", "insert", "update", "delete", "with", "(", "replace", "merge", "values", "table"):
		if engine == dsn.MySQL {
			return strings.Contains(rest, "@") && (strings.Contains(rest, ":=") || follows(engine, rest, "into", "@"))
		}
		return !Among(first, "insert", "update", "delete") && follows(engine, rest, "into", "temp", "temporary", "local", "global", "table", "pg_temp")
	case Among(first, "explain"): // with ANALYZE it runs the statement
		return containsFold(rest, "analy")
	case Among(first, "", "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", "show"):
		return Among(first, "begin") && VerbOf(engine, statement) != Begin
	case engine == dsn.MySQL:
		inner, wraps := wrappedStatement(first, rest)
		return !wraps || statementSetsState(engine, inner)
	case Among(first, "set"): // these three end with the transaction
		second, _ := Word(engine, rest)
		return !Among(second, "local", "transaction", "constraints")
	}
	return !Among(first, "copy", "notify", "lock", "truncate")
}

// follows reports whether text has keyword with one of next after it.
func follows(engine dsn.Engine, text, keyword string, next ...string) bool {
	for i := 0; i+len(keyword) <= len(text); i++ {
		if text[i]|0x20 == keyword[0] && strings.EqualFold(text[i:i+len(keyword)], keyword) {
			if word, _ := Word(engine, text[i+len(keyword):]); Among(word, next...) {
				return true
			}
		}
	}
	return false
}

// callsStateFunction looks for the built-in ways in which a query can change its
// session. Each has an underscore in its name, which is quick to find.
func callsStateFunction(query string) bool {
	for at := 0; ; at++ {
		i := strings.IndexByte(query[at:], '_')
		if i < 0 {
			return false
		}
		at += i
		around := func(before, after string) bool {
			return at >= len(before) && len(query)-at > len(after) && query[at+1]|0x20 == after[0] &&
				strings.EqualFold(query[at+1:at+1+len(after)], after) && strings.EqualFold(query[at-len(before):at], before)
		}
		switch {
		case around("advisory", "lock"), around("get", "lock"), around("pg", "settings"):
			return true
		case around("set", "config") && !lastArgumentIsTrue(query[at:]): // true means: until the transaction ends
			return true
		}
	}
}

// lastArgumentIsTrue looks at the first argument list in text.
func lastArgumentIsTrue(text string) bool {
	last, before, depth := "", "", 0
	for text != "" {
		rest := skipToken(dsn.Postgres, text)
		token := strings.TrimSpace(text[:len(text)-len(rest)])
		switch text = rest; token {
		case "":
			continue
		case "(":
			depth++
		case ")":
			if depth--; depth <= 0 {
				return before == "," && Among(last, "true")
			}
		}
		before, last = last, token
	}
	return false
}
