package mysql

import "strings"

// kind is what a statement means to the cache. A prepared statement keeps the
// database, SQL mode and character set under which it was prepared.
type kind int

const (
	// unsettling statements may change those, or are not understood.
	unsettling kind = iota
	// neutral statements change none of them, and are not worth keeping.
	neutral
	// reusable statements read or write rows.
	reusable
)

var kinds = map[string]kind{
	"select": reusable, "insert": reusable, "update": reusable, "delete": reusable, "replace": reusable, "with": reusable,
	"start": neutral, "commit": neutral, "rollback": neutral, "savepoint": neutral, "release": neutral, "show": neutral, "do": neutral,
}

// kindOf goes by the first word, after any comments and parentheses.
func kindOf(text string, multiStatements bool) kind {
	if multiStatements && strings.Contains(strings.TrimRight(text, "; \t\r\n"), ";") {
		return unsettling
	}
	for {
		text = strings.TrimLeft(text, "( \t\r\n")
		switch {
		case strings.HasPrefix(text, "/*!"), strings.HasPrefix(text, "/*M!"): // the server runs these
			return unsettling
		case strings.HasPrefix(text, "/*"):
			_, text, _ = strings.Cut(text[2:], "*/")
		case strings.HasPrefix(text, "--"), strings.HasPrefix(text, "#"):
			_, text, _ = strings.Cut(text, "\n")
		default:
			var word [len("savepoint") + 1]byte
			n := 0
			for ; n < min(len(text), len(word)) && text[n]|0x20 >= 'a' && text[n]|0x20 <= 'z'; n++ {
				word[n] = text[n] | 0x20
			}
			return kinds[string(word[:n])]
		}
	}
}
