package audit

import (
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/link"
	"github.com/standfast-db/standfast/internal/spool"
)

// entryOverhead is what a remembered entry takes beyond its text.
const entryOverhead = 256

// window remembers the entries that a failover could still take back.
type window struct {
	span  time.Duration // zero turns it off
	limit int64         // bytes

	mu      sync.Mutex
	commits []commit // oldest first
	bytes   int64
	dropped int // forgotten early for the limit, since the last call of expire

	lastAnswer  time.Time // the writer last answered a call that began then
	answerEpoch uint64    // the epoch, read after that answer
	lastInsert  time.Time // the last insert ended then
}

type commit struct {
	entry *spool.Entry
	at    time.Time
	// epoch was read before the insert, so that a change during it counts.
	epoch uint64
}

func (c commit) size() int64 { return int64(c.entry.Size()) + entryOverhead }

// add remembers the entries that were not rejected.
func (w *window) add(epoch uint64, entries []*spool.Entry, rejected map[int]error) {
	if w.span == 0 {
		return
	}
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, e := range entries {
		if rejected[i] == nil {
			c := commit{e, now, epoch}
			w.commits, w.bytes = append(w.commits, c), w.bytes+c.size()
		}
	}
	for w.bytes > w.limit {
		if now.Sub(w.commits[0].at) < w.span {
			w.dropped++
		}
		w.pop()
	}
}

func (w *window) pop() {
	w.bytes -= w.commits[0].size()
	w.commits[0] = commit{}
	w.commits = w.commits[1:]
}

// recordAnswer notes that a call, which began at the given time, has succeeded.
// The epoch is read after the call, so a new writer never vouches for an old one.
func (w *window) recordAnswer(began time.Time, epoch uint64, insert bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if began.After(w.lastAnswer) {
		w.lastAnswer, w.answerEpoch = began, epoch
	}
	if insert {
		w.lastInsert = time.Now()
	}
}

// isSafe reports whether the writer that took a commit answered a whole span after it.
func (w *window) isSafe(epoch uint64, at time.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.isSafeLocked(epoch, at)
}

func (w *window) isSafeLocked(epoch uint64, at time.Time) bool {
	return w.answerEpoch == epoch && w.lastAnswer.Sub(at) >= w.span
}

// needsPing reports whether an insert may still be at risk, and the writer has
// not answered for that long. The extra tick covers commits that were noted
// just after their insert.
func (w *window) needsPing(quiet time.Duration) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.span <= 0 || w.lastInsert.IsZero() {
		return false
	}
	atRisk := w.lastAnswer.Sub(w.lastInsert) < w.span+tick
	return atRisk && time.Since(w.lastAnswer) >= quiet
}

// expire forgets the commits that the present writer is known to have
// outlasted by the span. Nothing expires in an outage, noticed or not.
func (w *window) expire(state link.State) (dropped int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for writable(state) && len(w.commits) > 0 {
		oldest := w.commits[0]
		if oldest.epoch != state.Epoch || !w.isSafeLocked(state.Epoch, oldest.at) {
			break
		}
		w.pop()
	}
	dropped, w.dropped = w.dropped, 0
	return dropped
}

// takeAtRisk removes and returns the commits that may be lost: those of another
// epoch, or all while the database is down.
func (w *window) takeAtRisk(state link.State) (commits []commit) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.commits = slices.DeleteFunc(w.commits, func(c commit) bool {
		if writable(state) && c.epoch == state.Epoch {
			return false
		}
		commits, w.bytes = append(commits, c), w.bytes-c.size()
		return true
	})
	return commits
}

// restore takes back commits that could be neither resent nor spooled.
func (w *window) restore(commits []commit) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.commits = append(commits, w.commits...)
	for _, c := range commits {
		w.bytes += c.size()
	}
}

func (w *window) used() int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.bytes
}
