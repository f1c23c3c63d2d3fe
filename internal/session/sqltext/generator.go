package sqltext

import "github.com/standfast-db/standfast/internal/dsn"

// Generator is a source of values of which any is as good as another.
type Generator uint8

// The generators.
const (
	NoGenerator Generator = iota
	// Counter is a sequence or AUTO_INCREMENT. Only the server can tell whether a column has one.
	Counter
	Clock
	NewUUID
)

var (
	clocks = []string{
		"now", "current_timestamp", "current_date", "localtimestamp", "transaction_timestamp", "statement_timestamp", "clock_timestamp", "utc_timestamp",
	}
	uuids = []string{"gen_random_uuid", "uuid", "uuidv4", "uuidv7", "uuid_generate_v1", "uuid_generate_v1mc", "uuid_generate_v4"}
	// besideGenerators are the words of a cast, a time zone, an interval, a schema and a precision.
	besideGenerators = []string{"text", "character", "varying", "timezone", "at", "time", "zone", "interval", "pg_catalog", "public", "0", "3", "6"}
)

// GeneratorOf says whether an expression gives the present time or a new UUID, and depends on nothing else.
func GeneratorOf(engine dsn.Engine, expression string) (found Generator) {
	s := scanner{rest: expression, postgres: engine == dsn.Postgres}
	for t, previous := s.next(), (token{}); t.kind != endOfText; t, previous = s.next(), t {
		switch {
		case t.is("uuid") && previous.isSign(":"): // a cast
		case t.is(clocks...):
			found = Clock
		case t.is(uuids...):
			found = NewUUID
		case t.is(besideGenerators...), t.kind == literal:
		case t.kind != sign || !among(t.text, []string{"(", ")", ":", ",", ".", "+", "-"}):
			return NoGenerator
		}
	}
	return found
}
