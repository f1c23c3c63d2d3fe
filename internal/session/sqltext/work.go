package sqltext

import "github.com/standfast-db/standfast/internal/config/dsn"

// Work is what statements appear to do. A function inside one may do more.
type Work uint8

// The parts of a Work.
const (
	// Reads is for SELECT and its kind.
	Reads Work = 1 << iota
	// Writes is for INSERT, UPDATE, DELETE, MERGE and REPLACE, in a WITH too.
	Writes
	// Notifies is for what may send a notification, which writes no row.
	Notifies
	// Configures is for what changes a setting or takes a lock until the transaction ends.
	Configures
	// Calls is for a read with a function that may do anything. WorkOf leaves that to CallsUnknown.
	Calls
	// Unknown is for all else.
	Unknown
)

// Has reports whether w has any of parts.
func (w Work) Has(parts Work) bool { return w&parts != 0 }

// WorkOf returns the work of all statements in query.
func WorkOf(engine dsn.Engine, query string) (w Work) {
	if engine == dsn.Postgres && containsFold(query, "notify") {
		w |= Notifies
	}
	if engine == dsn.Postgres && containsFold(query, "set_config") {
		w |= Configures
	}
	for query != "" {
		var statement string
		statement, query = cut(engine, query)
		w |= FirstWork(engine, statement)
	}
	return w
}

// FirstWork is the part of WorkOf that the start of the first statement shows. It is quick.
func FirstWork(engine dsn.Engine, statement string) Work {
	first, rest := Word(engine, statement)
	switch {
	case Among(first, "select", "(", "values", "table", "show", "explain", "describe", "desc"):
		return Reads
	case isWriteVerb(first):
		return Writes
	case Among(first, "with"):
		return workOfWith(engine, rest)
	case first == "":
		return 0
	case engine != dsn.Postgres:
	case Among(first, "notify"):
		return Notifies
	case Among(first, "lock"), Among(first, "set") && !statementSetsState(engine, statement):
		return Configures
	}
	return Unknown
}

func isWriteVerb(word string) bool {
	return Among(word, "insert", "update", "delete", "merge", "replace")
}

// workOfWith looks for a write's verb where a statement can start: next to a parenthesis.
func workOfWith(engine dsn.Engine, text string) Work {
	for text != "" {
		parenthesis := text[0] == '(' || text[0] == ')'
		if text = skipToken(engine, text); !parenthesis {
			continue
		}
		word, rest := Word(engine, text)
		if next, _ := Word(engine, rest); isWriteVerb(word) && next != "(" { // not the function replace
			return Writes
		}
	}
	return Reads
}

// IsSingle reports whether query is one statement.
func IsSingle(engine dsn.Engine, query string) bool {
	_, rest := cut(engine, query)
	next, _ := Word(engine, rest)
	return next == ""
}

// CanRepeat reports whether query only reads, and does none of the things that a read-only
// transaction allows although they outlast it.
func CanRepeat(engine dsn.Engine, query string) bool {
	if engine == dsn.MySQL && follows(engine, query, "into", "outfile", "dumpfile") {
		return false
	}
	writesLargeObject := func(name string) bool {
		return containsFold(name, "lowrite") || len(name) > 3 && Among(name[:3], "lo_") && !Among(name, "lo_get")
	}
	return WorkOf(engine, query)&^Configures == Reads && !SetsSessionState(engine, query) && !calls(engine, query, writesLargeObject)
}
