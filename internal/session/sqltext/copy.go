package sqltext

// ClientCopy says whether a text has a COPY whose rows pass between the server and the client.
type ClientCopy uint8

// The kinds of ClientCopy.
const (
	NoCopy ClientCopy = iota
	FromClient
	ToClient
)

// CopyOf returns the kind of the first such COPY in a text for PostgreSQL.
func CopyOf(query string) ClientCopy {
	s := scanner{rest: query, postgres: true}
	for s.rest != "" {
		var previous token
		t, depth := s.next(), 0
		for isCopy := t.is("copy"); t.kind != endOfText && !t.isSign(";"); previous, t = t, s.next() {
			switch {
			case !isCopy:
			case t.isSign("("):
				depth++
			case t.isSign(")"):
				depth--
			case depth != 0, !t.is("stdin", "stdout"): // the server takes either word for the client
			case previous.is("from"):
				return FromClient
			case previous.is("to"):
				return ToClient
			}
		}
	}
	return NoCopy
}
