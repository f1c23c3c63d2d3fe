package session

import "github.com/standfast-db/standfast/internal/engine"

// outcome is the engine's, with what the session has found out since. Inside a transaction,
// Reach speaks of all of that.
type outcome struct {
	engine.Outcome
	// hostIsBack is true after a loss if there is a host to go to. noHost is why the wait for one has failed.
	hostIsBack bool
	noHost     error
	// stalled is true if the lost statement had run for over stall_after.
	stalled bool
	// server is what has become of the server on which the connection was lost.
	server Fate
	// canSettle is true for a commit with a marker, while asking about it may bring an answer.
	canSettle bool
	// replayTried is true for a loss that a replay has followed, so that the tries know of its cause.
	replayTried bool
}

func failure(err error, reach engine.Reach) outcome {
	return outcome{Outcome: engine.Outcome{Err: err, Reach: reach}}
}

// step is what follows an outcome.
type step uint8

const (
	// giveBack returns it to the caller.
	giveBack step = iota
	// move takes another connection for a call that has not started. It counts as no repeat.
	move
	// again repeats the call.
	again
	// settle asks whether a commit has happened.
	settle
)

// tries is what a caller's call may yet do, and what it has been repeated after.
type tries struct {
	left int
	// crashed is true once a server has crashed under it.
	crashed bool
	// maybeKilled is true once it has lost a stalled statement in what may have been a kill.
	maybeKilled bool
}

// decide is the retry policy. It returns what follows out, and the tries after that. If it gives
// back a failure that a repeat could cure, it says why.
func decide(g guard, out outcome, t tries) (step, tries, refusal) {
	lost := out.Loss.Lost()
	conflict := out.Class == engine.Conflict && (g == once || g == wholeTx)
	switch {
	case out.Reach == engine.Done:
		return giveBack, t, ""
	case out.Reach == engine.NothingSent && lost:
		return move, t, ""
	case out.Reach == engine.Unknown && out.canSettle:
		return settle, t, ""
	case g == unguarded, lost && !out.hostIsBack, !lost && !conflict:
		return giveBack, t, ""
	case out.Reach == engine.Unknown && g != read:
		return giveBack, t, mayHaveCommitted
	}
	after, why := t.after(out)
	if why != "" {
		return giveBack, t, why
	}
	return again, after, ""
}

// after returns the tries once out has been repeated, or why a repeat would turn one problem into many.
func (t tries) after(out outcome) (tries, refusal) {
	hungUp := out.Loss == engine.HungUp
	looksLikeKill := out.stalled && (hungUp || out.Loss == engine.Killed)
	switch {
	case out.replayTried: // or one crash would count as two
	case out.Loss == engine.TimedOut:
		return t, tooSlow
	case hungUp && out.server == Recovering: // the other sessions were told, and this one was not
		return t, crashedServer
	case looksLikeKill && !hungUp && out.server == Unchanged:
		return t, killed
	case looksLikeKill && (out.server == Unchanged || out.server == Silent):
		if t.maybeKilled {
			return t, killedTwice
		}
		t.maybeKilled = true
	case hungUp && out.server == Gone, out.Loss == engine.Crashed:
		if t.crashed {
			return t, crashedTwice
		}
		t.crashed = true
	}
	if t.left == 0 {
		return t, exhausted
	}
	t.left--
	return t, ""
}

// needsFate reports whether the decision about out depends on what has become of the server.
func needsFate(out outcome) bool {
	return out.Loss == engine.HungUp || out.Loss == engine.Killed && out.stalled
}
