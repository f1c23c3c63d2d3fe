package dbmodel

import (
	"encoding/hex"
	"strings"
)

// token is one of a statement.
type token struct {
	kind tokenKind
	// value is a word or symbol without its quotes, a literal's value, or a parameter's number.
	value string
	// rest is the text from the token on, and length is that of the token in it.
	rest   string
	length int
}

type tokenKind int

const (
	word tokenKind = iota // or a symbol
	literal
	parameter
)

// tokens are a statement, or a part of one.
type tokens []token

// normalize returns text in lower case, with single spaces and no block comment. Literals get the same.
func normalize(text string) string {
	for {
		before, after, found := strings.Cut(text, "/*")
		if !found {
			return strings.ToLower(strings.Join(strings.Fields(text), " "))
		}
		_, after, _ = strings.Cut(after, "*/")
		text = before + after
	}
}

// splitStatements returns at least one, which is empty if the text is.
func splitStatements(text string) []tokens {
	var all tokens
	marks := 0 // MySQL's parameters have no numbers
	for rest := normalize(text); rest != ""; rest = strings.TrimLeft(rest, " ") {
		t := nextToken(rest)
		if t.kind == parameter && t.value == "" {
			marks++
			t.value = decimal(marks)
		}
		t.rest, rest = rest, rest[t.length:]
		all = append(all, t)
	}
	if n := len(all); n > 0 && all[n-1].is(";") {
		all = all[:n-1]
	}
	return all.split(";")
}

func nextToken(text string) token {
	quoted := func(prefix, quote string) (content string, length int) {
		content, _, _ = strings.Cut(text[len(prefix):], quote)
		return content, min(len(prefix)+len(content)+len(quote), len(text))
	}
	has := func(prefix string) bool { return strings.HasPrefix(text, prefix) }
	var t token
	switch c := text[0]; {
	case has("--"):
		t.value, t.length = "--", len(text)
	case has("_ascii x'"), has("_utf8mb4 x'"):
		digits, length := quoted(text[:strings.IndexByte(text, '\'')+1], "'")
		decoded, _ := hex.DecodeString(digits) // the library has written them
		t = token{kind: literal, value: string(decoded), length: length}
	case has("x'"), has("e'"), has("$$"):
		t.kind = literal
		t.value, t.length = quoted(text[:2], map[bool]string{true: "$$", false: "'"}[c == '$'])
	case c == '\'':
		t.kind = literal
		t.value, t.length = quoted("'", "'")
	case c == '"', c == '`':
		t.value, t.length = quoted(text[:1], text[:1])
	case c == '?', c == '$':
		t.kind, t.length = parameter, 1+span(text[1:], isDigit)
		t.value = text[1:t.length]
	case isDigit(c):
		t.kind, t.length = literal, span(text, func(c byte) bool { return isDigit(c) || c == '.' })
		t.value = text[:t.length]
	default:
		t.length = max(span(text, func(c byte) bool { return 'a' <= c && c <= 'z' || isDigit(c) || c == '_' || c == '@' }), 1)
		t.value = text[:t.length]
	}
	return t
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// span returns how many of the first bytes match.
func span(text string, matches func(byte) bool) (n int) {
	for n < len(text) && matches(text[n]) {
		n++
	}
	return n
}

func (t token) is(value string) bool { return t.kind == word && t.value == value }

func (ts tokens) String() string {
	if len(ts) == 0 {
		return ""
	}
	first, last := ts[0], ts[len(ts)-1]
	return first.rest[:len(first.rest)-len(last.rest)+last.length]
}

func (ts tokens) startsWith(prefix string) bool { return strings.HasPrefix(ts.String(), prefix) }

// cut divides them at the first such word outside parentheses.
func (ts tokens) cut(value string) (before, after tokens, found bool) {
	depth := 0
	for i, t := range ts {
		switch {
		case depth == 0 && t.is(value):
			return ts[:i], ts[i+1:], true
		case t.is("("):
			depth++
		case t.is(")"):
			depth--
		}
	}
	return ts, nil, false
}

// split divides them at each such word outside parentheses.
func (ts tokens) split(value string) (parts []tokens) {
	for found := true; found; {
		var part tokens
		part, ts, found = ts.cut(value)
		parts = append(parts, part)
	}
	return parts
}

// list returns the items in the first pair of parentheses, and what follows that.
func (ts tokens) list() (items []tokens, after tokens) {
	_, ts, _ = ts.cut("(")
	inside, after, _ := ts.cut(")")
	return inside.split(","), after
}

// name returns the last part of the qualified name with which they start, and what follows that.
func (ts tokens) name() (string, tokens) {
	for len(ts) > 2 && ts[1].is(".") {
		ts = ts[2:]
	}
	if len(ts) == 0 {
		return "", nil
	}
	return ts[0].value, ts[1:]
}

func (ts tokens) literals() (values []string) {
	for _, t := range ts {
		if t.kind == literal {
			values = append(values, t.value)
		}
	}
	return values
}
