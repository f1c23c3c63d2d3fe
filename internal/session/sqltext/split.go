package sqltext

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// cut splits off the first statement of query. It passes over the semicolons in
// strings, quoted names and comments, by the engine's default rules.
func cut(engine dsn.Engine, query string) (first, rest string) {
	if !MayBeSeveral(query) {
		return query, ""
	}
	for rest = query; rest != ""; {
		if rest[0] == ';' {
			return query[:len(query)-len(rest)], rest[1:]
		}
		rest = skipToken(engine, rest)
	}
	return query, ""
}

// skipToken returns text without the comment, quoted part, word or sign that it starts with.
func skipToken(engine dsn.Engine, text string) string {
	postgres := engine == dsn.Postgres
	if rest, skipped := skipComment(engine, text); skipped {
		return rest
	}
	switch c := text[0]; {
	case c == '\'', c == '"':
		return skipQuoted(text, !postgres)
	case c == '`' && !postgres:
		return skipQuoted(text, false)
	case postgres && (c == 'e' || c == 'E') && strings.HasPrefix(text[1:], "'"):
		return skipQuoted(text[1:], true)
	case postgres && c == '$':
		tag := strings.TrimLeftFunc(text[1:], inName)
		if strings.HasPrefix(tag, "$") {
			delimiter := text[:len(text)-len(tag)+1]
			_, rest, _ := strings.Cut(tag[1:], delimiter)
			return rest
		}
	case inName(rune(c)):
		return strings.TrimLeftFunc(text, func(r rune) bool { return inName(r) || r == '$' })
	}
	return text[1:]
}

func inName(r rune) bool {
	return r == '_' || r >= utf8.RuneSelf || unicode.IsLetter(r) || unicode.IsDigit(r)
}

// skipQuoted returns what follows the quoted part that text starts with.
func skipQuoted(text string, backslashEscapes bool) string {
	quote := text[0]
	for i := 1; i < len(text); i++ {
		doubled := text[i] == quote && i+1 < len(text) && text[i+1] == quote
		switch {
		case doubled, text[i] == '\\' && backslashEscapes:
			i++
		case text[i] == quote:
			return text[i+1:]
		}
	}
	return ""
}
