package sqltext

// cue is what a token means to the search for findings. Each token is looked up once, and
// the search then compares only these numbers.
type cue uint8

const (
	cueStart cue = iota // before the first token
	cueNone
	cueWriteVerb
	cueInto
	cueNext
	cueValue
	cueTrue
	cueFor
	cueAnalyze
	cueAutocommit
	cueSettings
	cueCatalog
	cueCounter // one of MySQL's variables that count warnings
	cueOpen
	cueClose
	cueDot
	cueComma
	cueAt
	cueAssign
)

var signCues = [256]cue{'(': cueOpen, ')': cueClose, '.': cueDot, ',': cueComma, '@': cueAt}

func cueOf(t token) cue {
	var buffer [len("warning_count")]byte
	switch {
	case t.kind == sign && t.text == ":=":
		return cueAssign
	case t.kind == sign:
		return max(signCues[t.text[0]], cueNone)
	case !t.isName(), len(t.text) < len("for"), len(t.text) > len(buffer):
		return cueNone
	}
	name := lower(buffer[:], t.text)
	switch string(name) {
	case "autocommit":
		return cueAutocommit
	case "pg_settings":
		return cueSettings
	case "pg_catalog":
		return cueCatalog
	}
	if t.kind == quotedName { // which is never a keyword
		return cueNone
	}
	switch string(name) {
	case "insert", "update", "delete", "merge", "replace":
		return cueWriteVerb
	case "into":
		return cueInto
	case "next":
		return cueNext
	case "value":
		return cueValue
	case "true":
		return cueTrue
	case "for":
		return cueFor
	case "analyze", "analyse":
		return cueAnalyze
	case "warning_count", "error_count":
		return cueCounter
	}
	return cueNone
}

// lower returns as much of text as fits in buffer, in lower case.
func lower(buffer []byte, text string) []byte {
	buffer = buffer[:min(len(buffer), len(text))]
	for i := range buffer {
		if buffer[i] = text[i]; 'A' <= text[i] && text[i] <= 'Z' {
			buffer[i] |= 0x20
		}
	}
	return buffer
}
