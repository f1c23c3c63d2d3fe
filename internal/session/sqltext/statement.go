package sqltext

// statement collects what matters of one statement, as its tokens go by.
type statement struct {
	postgres bool
	// head is its first tokens, and tokens counts them all.
	head   [4]token
	tokens int
	// first is the first token that is no parenthesis.
	first token
	// touchesRows is true for a query or a write, as most statements are.
	touchesRows bool
	// wrapped is true after MariaDB's SET STATEMENT … FOR. head is then that of the statement inside.
	wrapped bool
	body
}

func (st *statement) add(t token) {
	if st.tokens < len(st.head) {
		st.head[st.tokens] = t
	}
	if st.tokens == 0 {
		st.touchesRows = t.is("select", "with", "values", "table") || cueOf(t) == cueWriteVerb || t.isSign("(")
	}
	if st.first.kind == endOfText && !t.isSign("(") {
		st.first = t
	}
	st.tokens++
	if !st.touchesRows && !st.postgres && st.endsWrapper(t) {
		st.head, st.tokens, st.wrapped = [len(st.head)]token{}, 0, true
	}
	st.see(t, st.postgres)
}

// endsWrapper reports whether t is the last token of SET STATEMENT … FOR. The audit trail puts
// that prefix in a comment which only MariaDB runs.
func (st *statement) endsWrapper(t token) bool {
	if t.kind == runCommentEnd {
		return st.last == cueFor && st.head[0].text == "/*M!" && st.head[1].is("set") && st.head[2].is("statement")
	}
	return t.is("for") && st.head[0].is("set") && st.head[1].is("statement")
}

func (st *statement) verb() Verb {
	switch first, second := st.head[0], st.head[1]; {
	case st.wrapped, st.touchesRows:
	case first.is("xa"):
		return xaVerb(second)
	case first.is("prepare") && second.is("transaction") && st.postgres:
		return Commit // another session may commit it
	case first.is("begin") && !second.is("not"), // MariaDB's BEGIN NOT ATOMIC is a block of statements
		first.is("start") && second.is("transaction"):
		return Begin
	case first.is("commit", "end"):
		return Commit
	case first.is("rollback", "abort") && !st.afterVerb()[0].is("to"):
		return Rollback
	}
	return Other
}

func xaVerb(t token) Verb {
	switch {
	case t.is("start", "begin"):
		return Begin
	case t.is("commit"):
		return Commit
	case t.is("rollback"):
		return Rollback
	}
	return Other
}

// afterVerb returns the two or three tokens that follow COMMIT or ROLLBACK, with its optional second word.
func (st *statement) afterVerb() []token {
	if st.head[1].is("work", "transaction") {
		return st.head[2:]
	}
	return st.head[1:]
}

func (st *statement) explains() bool { return st.head[0].is("explain", "describe", "desc") }

// explainRuns reports whether it is an EXPLAIN ANALYZE, which runs its statement.
func (st *statement) explainRuns() bool { return st.has(analyzes) && st.explains() }

// setsForTx reports whether it is one of PostgreSQL's SETs that end with the transaction.
func (st *statement) setsForTx() bool {
	return st.postgres && st.head[0].is("set") && st.head[1].is("local", "transaction", "constraints")
}

func (st *statement) work() (w Work) {
	switch first := st.head[0]; {
	case st.wrapped:
		w = Unknown
	case cueOf(first) == cueWriteVerb, first.is("with") && st.has(innerWrite):
		w = Writes
	case st.touchesRows, first.is("show"), st.explains():
		w = Reads
	case st.postgres && first.is("notify"):
		w = Notifies
	case st.postgres && first.is("lock"), st.setsForTx():
		w = Configures
	default:
		w = Unknown
	}
	if w == Reads && st.has(callsUnknown) {
		w |= Calls
	}
	if st.postgres && st.has(notifies) {
		w |= Notifies
	}
	if st.postgres && st.has(setsConfig) {
		w |= Configures
	}
	return w
}

func (st *statement) setsState(verb Verb, work Work) bool {
	switch first := st.head[0]; {
	case st.has(leavesState), st.configDepth > 0:
		return true
	case st.touchesRows:
		return st.has(namesSettings) && work.Has(Writes)
	case st.explains():
		return st.explainRuns()
	case first.is("begin"):
		return verb != Begin
	case first.is("start", "commit", "end", "rollback", "abort", "savepoint", "release", "show"), st.setsForTx():
		return false
	default:
		return !st.postgres || !first.is("copy", "notify", "lock", "truncate")
	}
}
