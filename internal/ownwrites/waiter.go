package ownwrites

import (
	"container/list"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// A read wants the readers asked again after an eighth of its wait so far, within these bounds.
const (
	firstPollPause = 500 * time.Microsecond
	lastPollPause  = 25 * time.Millisecond
)

// waiter is the part of a read that the waitlist uses. While it is on the list, the list's lock
// guards it. At other times it belongs to the read's goroutine.
type waiter struct {
	aliasName string
	began     time.Time
	plan      plan
	// findings has one element for each reader that the read waits for.
	findings []finding

	place *list.Element // nil unless it is on the list
	woken chan struct{} // closed when the list takes it off
	// toPoll is the reader that it has been woken to poll, until that poll has ended.
	toPoll *hostpool.Pool
}

// pollPause returns how long after a poll at the given time the read wants the next.
func (w *waiter) pollPause(polledAt time.Time) time.Duration {
	return min(max(polledAt.Sub(w.began)/8, firstPollPause), lastPollPause)
}

// findingOf returns nil if the read does not wait for that reader.
func (w *waiter) findingOf(reader *hostpool.Pool) *finding {
	for i := range w.findings {
		if w.findings[i].reader == reader {
			return &w.findings[i]
		}
	}
	return nil
}

// finding is what one read has last heard of one reader, by its own question or another's.
type finding struct {
	reader *hostpool.Pool
	// standing is Behind too while the reader has given no answer.
	standing   position.Standing
	connectErr error
	// polledAt is when the reader last answered, or a poll of it began or ended.
	polledAt time.Time
	// since is when the first answer with this standing came. lastedFor is how long after
	// that the latest question began which found it still so.
	since     time.Time
	lastedFor time.Duration
}

func (f *finding) mayCatchUp() bool { return f.standing == position.Behind && f.connectErr == nil }

// note takes in the answer to a question that began at askedAt, and reports whether it is news.
func (f *finding) note(standing position.Standing, askedAt, now time.Time) (changed bool) {
	changed = standing != f.standing || f.connectErr != nil
	if changed || f.since.IsZero() {
		f.since = now
	}
	f.standing, f.connectErr, f.polledAt, f.lastedFor = standing, nil, now, askedAt.Sub(f.since)
	return changed
}
