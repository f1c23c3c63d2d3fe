package sim

import (
	"slices"
	"strconv"
	"time"
)

// This file has what an excuse asks of the evidence.

// wasUnconfirmed reports whether a primary that waited for no standby may have acknowledged a write.
func (e *evidence) wasUnconfirmed(write int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.unconfirmed[write]
}

// wasLostBy reports whether such a write was lacking on a primary that was promoted before a time.
func (e *evidence) wasLostBy(write int, by time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	in := e.log.byWrite[write]
	return e.unconfirmed[write] && slices.ContainsFunc(e.tenures[in[len(in)-1].tenure+1:], func(t tenure) bool {
		return !t.since.After(by) && !slices.Contains(t.inherited, strconv.Itoa(write))
	})
}

func (e *evidence) wasSettledByFormer(write int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.log.wasDeniedByFormer(write)
}

// hasLostTable reports whether more than one primary has had to make the commit table.
func (e *evidence) hasLostTable() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.log.madeTable) > 1
}

// mayHaveLost reports whether such a primary has ever had an audit entry, which may be sent more than once.
func (e *evidence) mayHaveLost(entry int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.ContainsFunc(e.log.byWrite[entry], e.isUnconfirmed)
}

// endedOnFormer reports whether an entry was last stored on a primary that had been replaced.
func (e *evidence) endedOnFormer(entry int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	in := e.log.byWrite[entry]
	return len(in) > 0 && in[len(in)-1].onFormer
}

// mayHaveReadFormer reports whether a read may have gone to a former primary, against which the pool had no evidence.
func (e *evidence) mayHaveReadFormer(began, ended time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, t := range e.tenures[:len(e.tenures)-1] {
		next := e.tenures[i+1]
		stale := next.since.Before(ended) && (t.endedAt.IsZero() || t.endedAt.After(began))
		unknown := !e.canTellServers() || !e.hasTimelines() && (t.usedAt.IsZero() || t.usedAt.After(next.since))
		if stale && unknown && e.has(formerAnswered, period{began, ended}) {
			return true
		}
	}
	return false
}

// isOnPrimary reports whether the primary is the only one so far, or the last writer that the pool has had.
func (e *evidence) isOnPrimary() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.tenures) == 1 || e.lastWrittenIn == len(e.tenures)-1 && e.firstWrite != ""
}

// proofOfStandby returns a write by which the primary can show that it has followed the pool's last writer,
// if it has that. It is "" if the pool need not take any for a proof.
func (e *evidence) proofOfStandby(formerWriter bool) (write string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	present := e.tenures[len(e.tenures)-1]
	seenAsStandby := e.of(present.node).calmSince.Add(calmFor).Before(present.since)
	if all := e.plan.shape.listsAll(); e.lastWrittenIn == len(e.tenures)-2 && (all && seenAsStandby || !all && formerWriter) {
		return e.firstWrite
	}
	return ""
}
