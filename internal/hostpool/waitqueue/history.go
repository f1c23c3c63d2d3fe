package waitqueue

import (
	"slices"
	"time"
)

const usesKept = 32

// history is what a queue knows of its recent callers.
type history struct {
	// uses holds how long the last callers kept their connections, and sum adds them up.
	uses  [usesKept]time.Duration
	sum   time.Duration
	noted uint64

	// unserved is true if a caller has been turned away, and no turn has run to its end since.
	unserved bool

	givenUpAt time.Time // when a waiter's context last ended
	// patience is the time after which a caller gave up for whom the queue was too long. It
	// is forgotten after as long again.
	patience      time.Duration
	patienceUntil time.Time
}

// Use is one caller's turn with a connection.
type Use struct {
	Waited, Held time.Duration
	// Interrupted is true if its context ended it.
	Interrupted bool
}

// NoteUse takes in a turn that has ended at now.
func (h *history) NoteUse(use Use, now time.Time) {
	h.unserved = h.unserved && use.Interrupted
	if use.Interrupted {
		if use.Waited > use.Held {
			h.notePatience(use.Waited+use.Held, now)
		}
		use.Held = max(use.Held, h.meanUse()) // it would have taken longer
	}
	oldest := &h.uses[h.noted%usesKept]
	h.sum += use.Held - *oldest
	*oldest = use.Held
	h.noted++
}

// NoteTurnedAway takes in a caller who has got no connection.
func (h *history) NoteTurnedAway() { h.unserved = true }

// noteGivenUp takes in a waiter whose context has ended. One who had others ahead may
// only be less patient than they are.
func (h *history) noteGivenUp(since, now time.Time, wasOldest bool) {
	h.givenUpAt = now
	if wasOldest {
		h.notePatience(now.Sub(since), now)
	}
}

func (h *history) notePatience(patience time.Duration, now time.Time) {
	h.patience, h.patienceUntil = patience, now.Add(patience)
}

func (h *history) meanUse() time.Duration {
	return h.sum / time.Duration(max(min(h.noted, usesKept), 1))
}

// quickerThanAny reports whether each recent use took longer than d. With few uses it is false.
func (h *history) quickerThanAny(d time.Duration) bool {
	return d < h.meanUse() && d < slices.Min(h.uses[:])
}
