package sqltext

import (
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// maxRedacted is the most bytes that Redact keeps of a text.
const maxRedacted = 200

// Redact returns the start of a text for people to see. Each literal has become a question mark,
// and the comments are gone. Where it is not certain where a literal ends, the result ends there.
func Redact(engine dsn.Engine, text string) string {
	s := scanner{rest: text, postgres: engine == dsn.Postgres}
	var shown []byte
	var previous token
	for {
		before := s.rest
		t := s.next()
		if t.kind == endOfText {
			return strings.ToValidUTF8(string(shown), "")
		}
		length := len(t.text)
		if t.kind == quotedName {
			length += len(`""`)
		}
		passed := before[:len(before)-len(s.rest)]
		written, spaced := passed[len(passed)-length:], len(passed) > length
		if spaced && shown != nil {
			shown = append(shown, ' ')
		}
		isParameter := s.postgres && previous.isSign("$") && !spaced && t.kind == word
		if previous = t; s.isValue(t, written) && !isParameter {
			written = "?"
		}
		shown = append(shown, written[:min(len(written), maxRedacted+1)]...)
		if s.doubtful || len(shown) > maxRedacted {
			return strings.ToValidUTF8(string(shown[:min(len(shown), maxRedacted)]), "") + "…"
		}
	}
}

// isValue reports whether a token, as it is written in the text, may be a user's data.
func (s *scanner) isValue(t token, written string) bool {
	switch t.kind {
	case word:
		return '0' <= written[0] && written[0] <= '9' || t.is("true", "false")
	case quotedName:
		return !s.postgres && written[0] == '"' // by default MySQL takes it for a string
	default:
		return t.kind == literal
	}
}
