// Package sqltext tells from its first words what a statement does. It parses no
// further.
package sqltext

import (
	"strings"
	"unicode"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Word splits off the first word or sign of query. It skips what the engine takes
// for a comment, as tracing libraries put one in front of every statement.
func Word(engine dsn.Engine, query string) (first, rest string) {
	for skipped := true; skipped; {
		query, skipped = skipComment(engine, strings.TrimLeft(query, "; \t\r\n\f\v"))
	}
	end := strings.IndexFunc(query, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' })
	if end < 0 {
		return query, ""
	}
	end = max(end, 1)
	return query[:end], query[end:]
}

// Among reports whether word is one of words, in any letter case.
func Among(word string, words ...string) bool {
	for _, w := range words {
		if len(word) == len(w) && strings.EqualFold(word, w) {
			return true
		}
	}
	return false
}

func skipComment(engine dsn.Engine, query string) (rest string, skipped bool) {
	if engine == dsn.Postgres {
		return skipPostgresComment(query)
	}
	return skipMySQLComment(query)
}

// PostgreSQL's block comments nest, and a carriage return ends a line.
func skipPostgresComment(query string) (rest string, skipped bool) {
	if strings.HasPrefix(query, "--") {
		if end := strings.IndexAny(query, "\r\n"); end >= 0 {
			return query[end:], true
		}
		return "", true
	}
	rest, skipped = strings.CutPrefix(query, "/*")
	for depth := 1; skipped && depth > 0 && rest != ""; {
		switch {
		case strings.HasPrefix(rest, "/*"):
			depth, rest = depth+1, rest[2:]
		case strings.HasPrefix(rest, "*/"):
			depth, rest = depth-1, rest[2:]
		default:
			rest = rest[1:]
		}
	}
	return rest, skipped
}

func skipMySQLComment(query string) (rest string, skipped bool) {
	switch {
	case strings.HasPrefix(query, "/*!"), strings.HasPrefix(query, "/*M!"): // the server runs these
		return query, false
	case strings.HasPrefix(query, "/*"):
		_, rest, _ = strings.Cut(query[2:], "*/")
	case strings.HasPrefix(query, "--") && (len(query) == 2 || query[2] <= ' '), strings.HasPrefix(query, "#"):
		_, rest, _ = strings.Cut(query, "\n")
	default:
		return query, false
	}
	return rest, true
}
