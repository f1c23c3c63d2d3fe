package audit

import (
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

// entryOverhead is what a remembered entry takes beyond its text.
const entryOverhead = 256

// window is the resend window: the committed entries that a failover could still
// lose. An epoch identifies a writer, and changes at a failover or restart.
type window struct {
	span  time.Duration // zero turns it off
	limit int64         // bytes

	mu      sync.Mutex
	commits []commit // oldest first
	bytes   int64
	dropped int // commits evicted early to stay under limit, since the last expire

	lastAnswer  time.Time // when the last call that the writer answered began
	answerEpoch uint64    // the epoch, read after that answer
	lastInsert  time.Time // when the last insert ended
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

// recordAnswer records a successful call that began at the given time. Read the
// epoch after the call, so that a new writer's answer is never credited to the
// old one.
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

// isSafe reports whether a commit needs no resend any more: the writer that took
// it still answered a whole span later.
func (w *window) isSafe(epoch uint64, at time.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.isSafeLocked(epoch, at)
}

func (w *window) isSafeLocked(epoch uint64, at time.Time) bool {
	return w.answerEpoch == epoch && w.lastAnswer.Sub(at) >= w.span
}

// needsPing reports whether an insert may still be at risk, and the writer has
// not answered for the time quiet. The extra tick covers commits, whose time is
// taken just after their insert.
func (w *window) needsPing(quiet time.Duration) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.span <= 0 || w.lastInsert.IsZero() {
		return false
	}
	atRisk := w.lastAnswer.Sub(w.lastInsert) < w.span+tick
	return atRisk && time.Since(w.lastAnswer) >= quiet
}

// expire forgets the commits that are safe. Nothing expires during an outage,
// even one that the pool has not noticed, as the writer gives no answers. It
// returns how many commits were evicted early since the last call.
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
