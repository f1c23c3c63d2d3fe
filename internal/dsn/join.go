package dsn

import (
	"errors"
	"strings"
)

// Piece is a stretch of a connection string: what its author wrote, or the
// value of a variable.
type Piece struct {
	Text     string
	Variable bool
}

// placeholder stands for a variable while the shape of a string is worked out.
const placeholder = "\x00"

// Join puts a connection string together, and escapes each variable for the
// place where it stands. A variable at the start, or among the hosts, is taken
// as it is: it may hold a whole string or a list of hosts.
func Join(pieces []Piece) (string, error) {
	var shape strings.Builder
	var values []string
	started := false
	for _, piece := range pieces {
		switch {
		case strings.Contains(piece.Text, placeholder):
			return "", errors.New("the connection string holds a NUL character, which no server accepts")
		case !piece.Variable:
			shape.WriteString(piece.Text)
		case !started:
			shape.WriteString(strings.TrimSpace(piece.Text))
		default:
			shape.WriteString(placeholder)
			values = append(values, piece.Text)
		}
		started = started || strings.Trim(piece.Text, " \r\n\"'") != ""
	}
	if shape.Len() > maxLength || len(values) == 0 {
		return shape.String(), nil // for Parse to judge
	}
	s := trim(shape.String())
	switch formOf(s) {
	case urlForm:
		return joinURL(s, values), nil
	case keywordForm:
		return joinKeywords(s, values), nil
	case driverForm:
		return joinDriver(s, values), nil
	case unknownForm:
	}
	return fill(s, values, func(int) bool { return false }), nil
}

// fill replaces the placeholders in s with values. It URL-escapes a value if
// escaped returns true for the offset of its placeholder.
func fill(s string, values []string, escaped func(offset int) bool) string {
	var out strings.Builder
	for i := range len(s) {
		switch {
		case s[i] != placeholder[0]:
			out.WriteByte(s[i])
			continue
		case escaped(i):
			out.WriteString(escape(values[0]))
		default:
			out.WriteString(strings.TrimSpace(values[0]))
		}
		values = values[1:]
	}
	return out.String()
}

func joinURL(s string, values []string) string {
	start := strings.Index(s, "://") + len("://")
	end := len(s)
	if i := strings.IndexAny(s[start:], "/?"); i >= 0 {
		end = start + i
	}
	start += strings.LastIndexByte(s[start:end], '@') + 1
	// A socket's path is the one host that a URL cannot hold as it is.
	if i := strings.Count(s[:start], placeholder); strings.HasPrefix(s[start:], placeholder) && strings.HasPrefix(values[i], "/") {
		values[i] = escape(strings.TrimSpace(values[i]))
	}
	return fill(s, values, func(i int) bool { return i < start || i >= end && !wholeOption(s, i) })
}

// wholeOption reports whether the placeholder at i stands where an option's name
// would. Its variable then holds whole options, such as "a=1&b=2".
func wholeOption(s string, i int) bool {
	query := strings.IndexByte(s, '?')
	return query >= 0 && (i == query+1 || i > query && s[i-1] == '&')
}

// joinDriver leaves the login as it is, for this form has no escapes there.
func joinDriver(s string, values []string) string {
	at := driverParts.FindStringSubmatchIndex(s)
	login := s[:max(at[3], 0)]
	var out strings.Builder
	for i, text := range strings.Split(login, placeholder) {
		if i > 0 {
			out.WriteString(values[0])
			values = values[1:]
		}
		out.WriteString(text)
	}
	rest, database := s[len(login):], at[8]-len(login)
	return out.String() + fill(rest, values, func(i int) bool { return i >= database && !wholeOption(rest, i) })
}

var keywordQuoter = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

// joinKeywords quotes each value that has a variable in it. A variable that
// stands between settings holds settings, and is taken as it is.
func joinKeywords(s string, values []string) string {
	var out strings.Builder
	for s != "" {
		pair := keywordPair.FindStringSubmatch(s)
		if pair == nil {
			before, after, found := strings.Cut(s, placeholder)
			out.WriteString(before)
			if s = after; found {
				out.WriteString(values[0])
				values = values[1:]
			}
			continue
		}
		s = s[len(pair[0]):]
		if !strings.Contains(pair[0], placeholder) || keywordEmpty.MatchString(pair[0]) {
			count := strings.Count(pair[0], placeholder)
			out.WriteString(fill(pair[0], values, func(int) bool { return true }))
			values = values[count:]
			continue
		}
		out.WriteString(" " + pair[1] + "='")
		text := pair[2] + pair[3]
		for i := 0; i < len(text); i++ {
			if text[i] == '\\' {
				i++
			}
			part := text[i : i+1]
			if part == placeholder {
				part, values = values[0], values[1:]
			}
			out.WriteString(keywordQuoter.Replace(part))
		}
		out.WriteString("'")
	}
	return strings.TrimSpace(out.String())
}
