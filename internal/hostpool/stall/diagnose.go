package stall

import (
	"cmp"
	"slices"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// diagnose reads the server's answer about calls, of which ended have returned meanwhile. It returns
// nil if it explains no stall. excused are the calls that wait by design.
func diagnose(waits engine.Waits, err error, calls, ended []hostpool.Hold, s symptoms) (_ *Finding, excused []hostpool.Hold) {
	var stuck, leaders []engine.Wait
	for _, w := range waits.Sessions {
		if w.Kind == engine.ForSessionLock {
			leaders = append(leaders, w)
		} else {
			stuck = append(stuck, w)
		}
	}
	// A service may wait for days to become the leader, but not on half of its connections.
	if n := len(leaders); n > 1 && 2*n >= s.maxConns || s.cutOff() && len(stuck) == 0 {
		stuck, leaders = append(stuck, leaders...), nil
	}

	// A call that the server is not running is a listener's, or has not reached the server or come back.
	var unheard []hostpool.Hold
	for _, h := range calls {
		switch {
		case isAmong(h, stuck):
		case isAmong(h, leaders), h.Activity == engine.InDriver:
			excused = append(excused, h)
		default:
			unheard = append(unheard, h)
		}
	}
	unheard = without(unheard, ended)

	switch {
	case len(stuck) > 0:
		cause := chief(stuck, s.cutOff())
		alike := slices.DeleteFunc(stuck, func(w engine.Wait) bool { return w.Kind != cause.Kind })
		affected := slices.DeleteFunc(slices.Clone(calls), func(h hostpool.Hold) bool { return !isAmong(h, alike) })
		return explain(cause, waits, affected, s.holds), excused
	case len(unheard) == 0:
		return nil, excused
	case err != nil:
		return unexplained(unheard, "the server could not be asked why: "+err.Error()), excused
	case s.cutOff(): // they are young, and may be on their way
		return nil, excused
	}
	return unexplained(unheard, "the server is not running them; look at the network, or at a proxy's queue"), excused
}

// isAmong takes a call whose session has no known number for any of waits.
func isAmong(h hostpool.Hold, waits []engine.Wait) bool {
	return slices.ContainsFunc(waits, func(w engine.Wait) bool { return h.Session == 0 || h.Session == w.Session })
}

// chief returns the gravest wait. Young calls may have been caught in a wait of a moment, so among those
// it is of the most frequent kind.
func chief(waits []engine.Wait, young bool) engine.Wait {
	counts := map[engine.WaitKind]int{}
	for _, w := range waits {
		if young {
			counts[w.Kind]++
		}
	}
	return slices.MaxFunc(waits, func(a, b engine.Wait) int { return cmp.Or(counts[a.Kind]-counts[b.Kind], cmp.Compare(a.Kind, b.Kind)) })
}
