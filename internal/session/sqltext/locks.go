package sqltext

import "math"

// Locks is what a text appears to do to the locks that its session holds beyond a transaction:
// advisory locks, and MySQL's named and table locks. It does not show whether a try has succeeded.
type Locks struct {
	// FreesAll is true if it releases all that were held before.
	FreesAll bool
	// Takes is true if it asks for any.
	Takes bool
	// change is how many more it takes than it releases, since any FreesAll.
	change int16
}

// After returns how many locks a session holds after the text, which held some before.
func (l Locks) After(held int) int {
	if l.FreesAll {
		held = 0
	}
	return max(held+int(l.change), 0)
}

func (l *Locks) take() { *l = l.then(Locks{Takes: true, change: 1}) }
func (l *Locks) free() { *l = l.then(Locks{change: -1}) }

func (l Locks) then(next Locks) Locks {
	if next.FreesAll {
		return next
	}
	l.Takes = l.Takes || next.Takes
	l.change = int16(min(max(int(l.change)+int(next.change), math.MinInt16), math.MaxInt16))
	return l
}

// lockChange returns what the statement does to locks. One that defines or explains a call does not make it.
func (st *statement) lockChange() (l Locks) {
	switch first, second := st.head[0], st.head[1]; {
	case st.touchesRows, first.is("do", "set", "call"):
		return st.locks
	case st.postgres:
		l.FreesAll = first.is("discard") && second.is("all")
	case first.is("lock"), first.is("flush") && second.is("table", "tables") && st.tokens > 2:
		l.take()
	case first.is("unlock"):
		l.free()
	}
	return l
}

// sets reports whether the statement certainly leaves something other than a lock in its session.
func (st *statement) sets() bool {
	switch first, second := st.head[0], st.head[1]; {
	case st.wrapped:
		return false
	case first.is("set"):
		return !st.setsForTx() && !second.is("transaction", "global", "persist", "password")
	case first.is("create"):
		return second.is("temp", "temporary")
	case st.touchesRows:
		return st.has(leavesState) && !st.locks.Takes
	}
	return st.head[0].is("use")
}
