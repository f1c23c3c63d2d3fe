package audit

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"
)

// escapeMark begins an escape. A backslash would change common text, such as paths.
const escapeMark = "\uFFFD"

// escape makes any bytes fit for any engine. [Unescape] reverses it.
func escape(text string) string {
	if !strings.Contains(text, "\x00") && !strings.Contains(text, escapeMark) && utf8.ValidString(text) {
		return text
	}
	out := make([]byte, 0, len(text)+16)
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		_, looksEscaped := escaped(text)
		invalid := r == utf8.RuneError && size == 1
		if looksEscaped || invalid || r == 0 {
			for i := range size {
				out = fmt.Appendf(out, escapeMark+"%02X", text[i])
			}
		} else {
			out = append(out, text[:size]...)
		}
		text = text[size:]
	}
	return string(out)
}

// Unescape returns the bytes that were logged, given text from the table or a
// file: a column, or a key or string in the details.
//
// A NUL byte, and each byte that is not valid UTF-8, is stored as U+FFFD and two
// upper-case hexadecimal digits. A real U+FFFD that two such digits follow is
// stored as the escapes of its three bytes. All other text is stored as it is.
func Unescape(stored string) string {
	if !strings.Contains(stored, escapeMark) {
		return stored
	}
	out := make([]byte, 0, len(stored))
	for stored != "" {
		b, ok := escaped(stored)
		if ok {
			stored = stored[len(escapeMark)+2:]
		} else {
			b, stored = stored[0], stored[1:]
		}
		out = append(out, b)
	}
	return string(out)
}

// escaped returns the byte whose escape begins text.
func escaped(text string) (byte, bool) {
	digits, ok := strings.CutPrefix(text, escapeMark)
	if !ok || len(digits) < 2 || strings.ContainsAny(digits[:2], "abcdef") {
		return 0, false
	}
	b, err := hex.DecodeString(digits[:2])
	if err != nil {
		return 0, false
	}
	return b[0], true
}
