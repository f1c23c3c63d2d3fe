package stall

import (
	"cmp"
	"slices"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// diagnose reads the server's answer about calls. returned are those of them that have ended meanwhile.
// The Finding is nil if it explains no stall. excused are the calls that wait by design.
func diagnose(waits engine.Waits, err error, calls, returned []hostpool.Hold, s symptoms) (_ *Finding, excused []hostpool.Hold) {
	stuck, candidates := splitOffCandidates(waits.Sessions, s)
	var notOnServer []hostpool.Hold
	for _, h := range calls {
		switch {
		case isAmong(h, stuck):
		case isAmong(h, candidates), h.Activity == engine.InDriver: // the latter is idle, so it listens for notifications
			excused = append(excused, h)
		default:
			notOnServer = append(notOnServer, h)
		}
	}
	notOnServer = without(notOnServer, returned)

	switch {
	case len(stuck) > 0:
		cause := mainWait(stuck, s.cutOff())
		sameKind := slices.DeleteFunc(stuck, func(w engine.Wait) bool { return w.Kind != cause.Kind })
		affected := slices.DeleteFunc(slices.Clone(calls), func(h hostpool.Hold) bool { return !isAmong(h, sameKind) })
		return explain(cause, waits, affected, s.holds), excused
	case len(notOnServer) == 0:
		return nil, excused
	case err != nil:
		return unexplained(notOnServer, "the server could not be asked why: "+err.Error()), excused
	case s.cutOff(): // they are young, and may be on their way
		return nil, excused
	}
	return unexplained(notOnServer, "the server is not running them; look at the network, or at a proxy's queue"), excused
}

// splitOffCandidates sets apart the sessions that seem to stand in a leader election, as they may wait
// for a session's advisory lock for days.
func splitOffCandidates(waits []engine.Wait, s symptoms) (stuck, candidates []engine.Wait) {
	for _, w := range waits {
		if w.Kind == engine.ForSessionLock {
			candidates = append(candidates, w)
		} else {
			stuck = append(stuck, w)
		}
	}
	fillHalfThePool := len(candidates) > 1 && 2*len(candidates) >= s.maxConns
	onlyCauseOfCutOffs := s.cutOff() && len(stuck) == 0
	if fillHalfThePool || onlyCauseOfCutOffs {
		return append(stuck, candidates...), nil
	}
	return stuck, candidates
}

// isAmong reports whether one of waits is that of h's session. Where its number is hidden, any may be.
func isAmong(h hostpool.Hold, waits []engine.Wait) bool {
	return slices.ContainsFunc(waits, func(w engine.Wait) bool { return h.Session == 0 || h.Session == w.Session })
}

// mainWait returns the gravest wait. Young calls may have been caught in a wait of a moment, so among those
// it is of the most frequent kind.
func mainWait(waits []engine.Wait, young bool) engine.Wait {
	counts := map[engine.WaitKind]int{}
	if young {
		for _, w := range waits {
			counts[w.Kind]++
		}
	}
	return slices.MaxFunc(waits, func(a, b engine.Wait) int { return cmp.Or(counts[a.Kind]-counts[b.Kind], cmp.Compare(a.Kind, b.Kind)) })
}
