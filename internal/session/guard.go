package session

import (
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// holdLimit is how much of a write's results is held until its commit is known, in bytes on the
// wire. It is more than socket buffers take, so the plain driver would not have committed either.
const holdLimit = 8 << 20

// guard is what makes it safe to make a call again.
type guard uint8

const (
	// unguarded calls are not made again once they have been sent.
	unguarded guard = iota
	// harmless is for a ping, a prepare or a begin.
	harmless
	// read makes a read again in a read-only transaction.
	read
	// once runs a write in a transaction with a marker, so that it is known whether it has committed.
	once
	// replayed is for a call in the caller's transaction, which is first brought to where it was.
	replayed
	// wholeTx is for the function of InTx or Retry.
	wholeTx
)

// guardOf returns the guard that policy gives op. A caller who is tied to its connection gets none.
func guardOf(op *engine.Op, policy Policy, tied bool) guard {
	work := op.Text.Work
	writes := work.Has(sqltext.Writes) && !op.Text.Several
	if op.Kind == engine.Batch { // whose statements share one transaction anyway
		writes = work.Has(sqltext.Writes | sqltext.Notifies)
	}
	switch {
	case tied, !policy.ExactlyOnce && !policy.RetryReads:
		return unguarded
	case op.Kind.Harmless():
		return harmless
	case policy.RetryReads && op.Text.CanRepeat():
		return read
	case policy.ExactlyOnce && writes && !work.Has(sqltext.Unknown):
		return once
	}
	return unguarded
}

// hold is how far a call reads its results before it returns.
func (g guard) hold() int {
	switch g {
	case read:
		return held.FirstRow
	case once:
		return holdLimit
	}
	return 0
}
