package sqltext

import (
	"strings"
	"unicode/utf8"
)

type tokenKind uint8

const (
	endOfText tokenKind = iota
	word                // a keyword, a bare name or a number
	quotedName
	literal
	sign
	// MySQL runs what stands in a comment that opens with /*! or /*M!.
	runCommentStart
	runCommentEnd
)

// token is a part of the text. That of a quoted name lacks the quotes.
type token struct {
	kind tokenKind
	text string
}

// is reports whether t is one of words, which are in lower case.
func (t token) is(words ...string) bool { return t.kind == word && among(t.text, words) }

// names is [token.is] for a name, which may be quoted.
func (t token) names(words ...string) bool { return t.isName() && among(t.text, words) }

func (t token) isName() bool { return t.kind == word || t.kind == quotedName }

func (t token) isSign(text string) bool { return t.kind == sign && t.text == text }

func among(text string, words []string) bool {
	for _, w := range words {
		if len(text) == len(w) && text[0]|0x20 == w[0]|0x20 && strings.EqualFold(text, w) {
			return true
		}
	}
	return false
}

// scanner cuts a text into tokens, and drops the spaces and comments.
type scanner struct {
	rest     string
	postgres bool
	// backslashEscapes is true if a backslash in a plain literal escapes the next character.
	// The defaults differ between the engines, and a session can change them.
	backslashEscapes bool
	inRunComment     bool

	// doubtful is true once a literal would have ended elsewhere under the other rule.
	doubtful bool
	// unclosed is true if the text has ended inside quotes.
	unclosed bool
}

func (s *scanner) next() token {
	for s.rest != "" {
		switch c := s.rest[0]; {
		case inName[c]:
			return s.word()
		case c == ' ', '\t' <= c && c <= '\r':
			s.rest = s.rest[1:]
		case c == '\'', c == '"', c == '`' && !s.postgres:
			return s.quoted()
		case c == '$' && s.postgres:
			return s.dollar()
		case !s.skipComment():
			return s.sign()
		}
	}
	return token{}
}

func (s *scanner) take(kind tokenKind, length int) token {
	t := token{kind, s.rest[:length]}
	s.rest = s.rest[length:]
	return t
}

// inName tells the bytes of which a bare name is made. After its first, it may have a $ too.
var inName = func() (table [256]bool) {
	for c := range table {
		table[c] = 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || '0' <= c && c <= '9' || c >= utf8.RuneSelf
	}
	return table
}()

func (s *scanner) word() token {
	text, n := s.rest, 1
	if s.postgres && text[0]|0x20 == 'e' && strings.HasPrefix(text[1:], "'") { // E'…' always has escapes
		end, _ := s.closingQuote(text[1:], true)
		return s.take(literal, 1+end)
	}
	for n < len(text) && (inName[text[n]] || text[n] == '$') {
		n++
	}
	return s.take(word, n)
}

// quoted takes MySQL's "…" for a name, as it is one under ANSI_QUOTES.
func (s *scanner) quoted() token {
	quote := s.rest[0]
	mayEscape := quote == '\'' || quote == '"' && !s.postgres
	end, backslashBeforeQuote := s.closingQuote(s.rest, mayEscape && s.backslashEscapes)
	s.doubtful = s.doubtful || mayEscape && backslashBeforeQuote
	t := s.take(literal, end)
	if quote != '\'' && !s.unclosed {
		return token{quotedName, t.text[1 : end-1]}
	}
	return t
}

// closingQuote returns the length of the quoted part that text starts with. It also reports
// whether an odd number of backslashes has stood before a quote in there.
func (s *scanner) closingQuote(text string, backslashEscapes bool) (length int, backslashBeforeQuote bool) {
	quote := text[0]
	for from := 1; ; {
		found := strings.IndexByte(text[from:], quote)
		if found < 0 {
			s.unclosed = true
			return len(text), backslashBeforeQuote
		}
		backslashes := found - len(strings.TrimRight(text[from:from+found], `\`))
		odd := backslashes%2 == 1
		from, backslashBeforeQuote = from+found+1, backslashBeforeQuote || odd
		switch {
		case odd && backslashEscapes:
		case from < len(text) && text[from] == quote: // a doubled quote stands for one
			from++
		default:
			return from, backslashBeforeQuote
		}
	}
}

// dollar takes PostgreSQL's $tag$…$tag$, or the sign alone, as that of the parameter $1.
func (s *scanner) dollar() token {
	text, n := s.rest, 1
	for n < len(text) && inName[text[n]] {
		n++
	}
	if n == len(text) || text[n] != '$' || '0' <= text[1] && text[1] <= '9' {
		return s.take(sign, 1)
	}
	delimiter := text[:n+1]
	_, after, closed := strings.Cut(text[len(delimiter):], delimiter)
	s.unclosed = !closed
	return s.take(literal, len(text)-len(after))
}

func (s *scanner) sign() token {
	switch {
	case s.postgres:
	case strings.HasPrefix(s.rest, "/*"): // which skipComment has left
		s.inRunComment = true
		afterVersion := strings.TrimLeft(s.rest[strings.IndexByte(s.rest, '!')+1:], "0123456789")
		return s.take(runCommentStart, len(s.rest)-len(afterVersion))
	case s.inRunComment && strings.HasPrefix(s.rest, "*/"):
		s.inRunComment = false
		return s.take(runCommentEnd, 2)
	case strings.HasPrefix(s.rest, ":="):
		return s.take(sign, 2)
	}
	return s.take(sign, 1)
}

// skipComment reports whether the rest has started with a comment.
func (s *scanner) skipComment() (skipped bool) {
	switch c := s.rest[0]; {
	case c != '-' && c != '/' && c != '#':
	case s.postgres:
		s.rest, skipped = skipPostgresComment(s.rest)
	default:
		s.rest, skipped = skipMySQLComment(s.rest)
	}
	return skipped
}

// PostgreSQL's block comments nest, and a carriage return ends a line.
func skipPostgresComment(text string) (rest string, skipped bool) {
	if strings.HasPrefix(text, "--") {
		if end := strings.IndexAny(text, "\r\n"); end >= 0 {
			return text[end:], true
		}
		return "", true
	}
	rest, skipped = strings.CutPrefix(text, "/*")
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

func skipMySQLComment(text string) (rest string, skipped bool) {
	switch {
	case strings.HasPrefix(text, "/*!"), strings.HasPrefix(text, "/*M!"): // the server runs these
		return text, false
	case strings.HasPrefix(text, "/*"):
		_, rest, _ = strings.Cut(text[2:], "*/")
	case strings.HasPrefix(text, "--") && (len(text) == 2 || text[2] <= ' '), strings.HasPrefix(text, "#"):
		_, rest, _ = strings.Cut(text, "\n")
	default:
		return text, false
	}
	return rest, true
}
