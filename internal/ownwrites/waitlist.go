package ownwrites

import (
	"container/list"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// lagsAfter is how long a reader must have stayed behind before new reads leave the asking to the
// shared poll. Up to then each asks once itself, which is quickest when the reader is current.
const lagsAfter = 10 * time.Millisecond

// waitlist holds the reads of one pool that wait for a reader to catch up, and has them share
// one poll of each reader. It is safe for concurrent use.
//
// When a poll is due, the list wakes one read to make it. The answer is compared with the goals
// of all the others, and wakes those for whom it is news. The list has no goroutine and no
// connection of its own, and its timer is stopped while it is empty.
type waitlist struct {
	mu      sync.Mutex // guards the fields below, and is taken before that of readerPositions
	waiters list.List  // of *waiter, the latest to come last
	polling map[poll]bool
	timer   *time.Timer // calls startPolls
	due     time.Time   // when it does, or zero
}

// poll names one that is under way. A read may have to queue for the connection, at its alias's
// cap for one. So it holds up only the polls of its own alias, which would stand in the same queue.
type poll struct {
	reader *hostpool.Pool
	alias  string
}

// add puts w on the list, until the result is closed or remove is called.
func (l *waitlist) add(w *waiter) (woken <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.place, w.woken = l.waiters.PushBack(w), make(chan struct{})
	if reader, due := l.nextPollOf(w); reader != nil {
		l.startPollsBy(due)
	}
	return w.woken
}

// remove takes w off the list, if it is still there. If w has been chosen to poll a reader, it
// returns that reader, and the caller must call endPoll whether it polls or not.
func (l *waitlist) remove(w *waiter) (toPoll *hostpool.Pool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if w.place != nil {
		l.wake(w)
	}
	return w.toPoll
}

// endPoll lets another read poll the reader that remove has returned for w.
func (l *waitlist) endPoll(w *waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.polling, poll{w.toPoll, w.aliasName})
	w.toPoll = nil
	if next, _, due := l.nextPoll(); next != nil {
		l.startPollsBy(due)
	}
}

// answered passes on a reader's answer to a question that began at askedAt. standingFor
// compares that answer with a plan.
func (l *waitlist) answered(reader *hostpool.Pool, askedAt time.Time, standingFor func(*plan) position.Standing) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for w, f := range l.waitingFor(reader) {
		if f.note(standingFor(&w.plan), askedAt, now) {
			l.wake(w)
		}
	}
}

// failed says that a poll could not connect to a reader, or got an error from it. The reads that
// count on that reader then ask it themselves, as the fault may be that of one connection.
func (l *waitlist) failed(reader *hostpool.Pool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for w, f := range l.waitingFor(reader) {
		if f.mayCatchUp() {
			w.findings = slices.DeleteFunc(w.findings, func(f finding) bool { return f.reader == reader })
			l.wake(w)
		}
	}
}

// lags reports whether a reader has kept a read waiting for lagsAfter that wants no more than
// p does. It also returns when that reader was last polled.
func (l *waitlist) lags(reader *hostpool.Pool, p *plan) (polledAt time.Time, lags bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for w, f := range l.waitingFor(reader) {
		if f.mayCatchUp() && p.includes(&w.plan) {
			return f.polledAt, f.lastedFor >= lagsAfter // of the one that has been here longest
		}
	}
	return time.Time{}, false
}

// startPolls wakes one read for each poll that is due.
func (l *waitlist) startPolls() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.due = time.Time{}
	now := time.Now()
	for {
		w, reader, due := l.nextPoll()
		if w == nil {
			return
		}
		if due.After(now) {
			l.startPollsBy(due)
			return
		}
		for _, f := range l.waitingFor(reader) {
			f.polledAt = now // so the other aliases wait for this answer too
		}
		if l.polling == nil {
			l.polling = map[poll]bool{}
		}
		l.polling[poll{reader, w.aliasName}], w.toPoll = true, reader
		l.wake(w)
	}
}

// startPollsBy has startPolls called at due, or sooner. l.mu is held.
func (l *waitlist) startPollsBy(due time.Time) {
	switch {
	case l.timer == nil:
		l.timer, l.due = time.AfterFunc(time.Until(due), l.startPolls), due
	case l.due.IsZero(), due.Before(l.due):
		l.timer.Reset(time.Until(due))
		l.due = due
	}
}

// nextPoll returns the read that wants a poll soonest, or nil. l.mu is held.
func (l *waitlist) nextPoll() (next *waiter, reader *hostpool.Pool, due time.Time) {
	for w := range l.all() {
		if wanted, at := l.nextPollOf(w); wanted != nil && (next == nil || at.Before(due)) {
			next, reader, due = w, wanted, at
		}
	}
	return next, reader, due
}

// nextPollOf returns the reader that w wants polled soonest, or nil. l.mu is held.
func (l *waitlist) nextPollOf(w *waiter) (reader *hostpool.Pool, due time.Time) {
	for _, f := range w.findings {
		if l.polling[poll{f.reader, w.aliasName}] {
			continue
		}
		if at := f.polledAt.Add(w.pollPause(f.polledAt)); reader == nil || at.Before(due) {
			reader, due = f.reader, at
		}
	}
	return reader, due
}

// wake takes w off the list. l.mu is held.
func (l *waitlist) wake(w *waiter) {
	l.waiters.Remove(w.place)
	w.place = nil
	close(w.woken)
	if l.waiters.Len() == 0 && l.timer != nil {
		l.timer.Stop()
		l.due = time.Time{}
	}
}

// all yields the waiters. The loop may wake the one that it has. l.mu is held.
func (l *waitlist) all() iter.Seq[*waiter] {
	return func(yield func(*waiter) bool) {
		for place := l.waiters.Front(); place != nil; {
			w := place.Value.(*waiter)
			if place = place.Next(); !yield(w) {
				return
			}
		}
	}
}

// waitingFor is all for the waiters that wait for one reader. l.mu is held.
func (l *waitlist) waitingFor(reader *hostpool.Pool) iter.Seq2[*waiter, *finding] {
	return func(yield func(*waiter, *finding) bool) {
		for w := range l.all() {
			if f := w.findingOf(reader); f != nil && !yield(w, f) {
				return
			}
		}
	}
}
