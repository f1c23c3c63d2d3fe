// Package sqltext tells from its first words what a statement does. It parses no
// further.
package sqltext

import (
	"strings"
	"unicode"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// Word splits off the first word or sign of query. It skips what the engine takes
// for a comment, as tracing libraries put one in front of every statement.
func Word(engine dsn.Engine, query string) (first, rest string) {
	for skipped := true; skipped; {
		for query != "" && isSeparator(query[0]) {
			query = query[1:]
		}
		query, skipped = skipComment(engine, query)
	}
	ascii := 0
	for ascii < len(query) && 'a' <= query[ascii]|0x20 && query[ascii]|0x20 <= 'z' {
		ascii++
	}
	if ascii > 0 && ascii < len(query) && query[ascii] == ' ' { // the usual case, which each call pays for
		return query[:ascii], query[ascii:]
	}
	end := strings.IndexFunc(query, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' })
	if end < 0 {
		return query, ""
	}
	end = max(end, 1)
	return query[:end], query[end:]
}

// isSeparator is true for a semicolon and for white space.
func isSeparator(c byte) bool { return c == ';' || c == ' ' || '\t' <= c && c <= '\r' }

// Among reports whether word is one of words, in any letter case.
func Among(word string, words ...string) bool {
	for _, w := range words {
		if len(word) == len(w) && (w == "" || word[0]|0x20 == w[0]|0x20) && strings.EqualFold(word, w) {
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
