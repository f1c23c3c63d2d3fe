package sqltext

// addEffect notes what a statement can do to an open transaction.
func (r *Reader) addEffect(st *statement, verb Verb) {
	e, first := &r.sum.Effect, st.head[0]
	switch {
	case e.Opaque: // what follows may be the body of a block, and not run now
	case r.inDefinition && !r.postgres: // the same, for the body of a procedure
		e.Opaque, e.Ends, e.CommitsFirst = true, false, false
	case r.inDefinition && first.is("end"): // of a function's BEGIN ATOMIC, most likely
		e.MayCommit = true
	case verb == Commit, verb == Rollback:
		rest := st.afterVerb()
		e.MayCommit, e.RollsBack = e.MayCommit || verb == Commit, e.RollsBack || verb == Rollback
		e.Ends = !rest[0].is("and") || !rest[1].is("chain")
	case verb == Begin:
		e.MayCommit, e.Ends = e.MayCommit || !r.postgres, false
	case r.postgres: // nothing else can end a transaction there
		r.inDefinition = r.inDefinition || first.is("create")
	case st.leavesMySQLTxAlone():
	case first.is(mySQLCommitters...) && !st.wrapped:
		e.MayCommit, e.CommitsFirst = true, !r.started && !first.is("set", "xa")
		r.inDefinition = true
	default:
		e.Opaque, e.Ends = true, false
	}
}

// mySQLCommitters start the statements that commit the open transaction. Those of
// SET and XA that do not are sorted out before.
var mySQLCommitters = []string{
	"alter", "analyze", "check", "create", "drop", "flush", "grant", "install", "lock", "optimize",
	"rename", "repair", "reset", "revoke", "set", "truncate", "uninstall", "unlock", "xa",
}

func (st *statement) leavesMySQLTxAlone() bool {
	switch first, second := st.head[0], st.head[1]; {
	case st.touchesRows:
		return true
	case first.is("create", "drop"):
		return second.is("temporary")
	case first.is("load"):
		return !second.is("index")
	case first.is("xa"):
		return second.is("end", "recover")
	case first.is("set"):
		return !second.is("password", "default") && !st.has(autocommit)
	case first.is("rollback"):
		return !st.wrapped // to a savepoint, or it would have had a verb
	}
	return st.head[0].is("savepoint", "release", "show", "explain", "describe", "desc", "do", "use", "handler", "signal", "get", "prepare", "deallocate")
}
