package sqltext

import (
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Reader sums up texts that run one after the other, as those of a batch do.
type Reader struct {
	postgres bool
	sum      Summary
	// started is true once a statement has been read.
	started bool
	// inDefinition is true after a CREATE, whose body may hold further statements.
	inDefinition bool
}

// NewReader returns a Reader that has read nothing.
func NewReader(engine dsn.Engine) Reader { return Reader{postgres: engine == dsn.Postgres} }

// Summary returns that of all texts so far.
func (r *Reader) Summary() Summary { return r.sum }

// Add reads a text.
func (r *Reader) Add(query string) {
	before := *r
	s := scanner{rest: query, postgres: r.postgres, backslashEscapes: !r.postgres}
	r.read(&s)
	if !s.doubtful {
		return
	}
	if s.unclosed { // it can only be meant for a session with the other rule for backslashes
		*r = before
		r.read(&scanner{rest: query, postgres: r.postgres, backslashEscapes: r.postgres})
	}
	if strings.Contains(strings.TrimRight(query, "; \t\r\n"), ";") {
		r.sum.MayBeSeveral, r.sum.Effect.CommitsFirst = true, false
		r.sum.Effect.Opaque = r.sum.Effect.Opaque || !r.postgres
	}
}

func (r *Reader) read(s *scanner) {
	for s.rest != "" {
		st := statement{postgres: r.postgres}
		for t := s.next(); t.kind != endOfText && !t.isSign(";"); t = s.next() {
			st.add(t)
		}
		if st.tokens > 0 || st.wrapped {
			r.addStatement(&st)
		}
	}
}

func (r *Reader) addStatement(st *statement) {
	sum, verb, work := &r.sum, st.verb(), st.work()
	if r.started {
		sum.Several, sum.MayBeSeveral, sum.OnlyRollsBack = true, true, false
	} else {
		sum.first, sum.Verb, sum.OnlyRollsBack = st.first, verb, verb == Rollback && st.afterVerb()[0].kind == endOfText
	}
	sum.Work |= work
	sum.SetsState = sum.SetsState || st.setsState(verb, work)
	sum.Sets, sum.Locks = sum.Sets || st.sets(), sum.Locks.then(st.lockChange())
	sum.LocksForTx = sum.LocksForTx || st.has(locksForTx) || st.postgres && st.head[0].is("lock")
	sum.Unusual = sum.Unusual || work.Has(Unknown) && !st.head[0].is("savepoint", "release", "rollback")
	sum.ReadsDiagnostics = sum.ReadsDiagnostics || st.has(diagnostics) || st.head[0].is("show", "get")
	sum.ReadsLastKey, sum.Loads = sum.ReadsLastKey || st.has(readsLastKey), sum.Loads || st.head[0].is("load")
	sum.readStores = sum.readStores || st.has(selectsInto|nextValue) || st.explainRuns()
	sum.escapesReadOnly = sum.escapesReadOnly || st.has(writesFile|writesLargeObject)
	r.addEffect(st, verb)
	r.started = true
}
