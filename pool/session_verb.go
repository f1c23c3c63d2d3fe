package pool

import (
	"strings"
	"unicode"
)

// verb returns "begin", "commit" or "rollback" if that is what query does to
// the whole transaction.
func verb(query string) string {
	first, rest := word(query)
	second, rest := word(rest)
	switch {
	case among(first, "begin") && !among(second, "not"), // MariaDB's BEGIN NOT ATOMIC is a block of statements
		among(first, "start") && among(second, "transaction"):
		return "begin"
	case among(first, "commit", "end"):
		return "commit"
	case among(first, "rollback", "abort"):
		if third, _ := word(rest); !among(second, "to") && !among(third, "to") {
			return "rollback"
		}
	}
	return ""
}

// onlyRollsBack reports whether query rolls back and does nothing else.
func onlyRollsBack(query string) bool {
	first, rest := word(query)
	next, rest := word(rest)
	if among(next, "work", "transaction") {
		next, _ = word(rest)
	}
	return among(first, "rollback", "abort") && next == ""
}

// indivisible reports whether query is one statement that cannot commit a part
// of its work, as a procedure can. If the server rejects it, it had no effect.
func indivisible(query string) bool {
	first, rest := word(query)
	return among(first, "insert", "update", "delete", "replace", "merge", "with", "select") &&
		!strings.Contains(strings.TrimRight(rest, "; \t\r\n"), ";")
}

func among(word string, words ...string) bool {
	for _, w := range words {
		if strings.EqualFold(word, w) {
			return true
		}
	}
	return false
}

// word splits off the first word or sign of query. It skips comments, which
// tracing libraries put in front of every statement.
func word(query string) (first, rest string) {
	for {
		query = strings.TrimLeft(query, "; \t\r\n\f")
		switch {
		case strings.HasPrefix(query, "--"), strings.HasPrefix(query, "#"):
			_, query, _ = strings.Cut(query, "\n")
		case strings.HasPrefix(query, "/*") && !strings.HasPrefix(query, "/*!") && !strings.HasPrefix(query, "/*M!"): // MySQL runs those
			_, query, _ = strings.Cut(query[2:], "*/")
		default:
			end := strings.IndexFunc(query, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' })
			if end < 0 {
				return query, ""
			}
			end = max(end, 1)
			return query[:end], query[end:]
		}
	}
}
