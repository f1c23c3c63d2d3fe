package waitqueue

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Order is the order in which waiters are served.
type Order int

// The orders.
const (
	OldestFirst Order = iota
	NewestFirst
)

// maxSkipped bounds the late waiters that Next looks at.
const maxSkipped = 64

// Next returns whom to serve now, or nil, and the order in which to go on from there if
// that waiter does not suit. conns is how many connections serve the queue.
//
// That is the oldest waiter, unless it is late: so near its deadline that its call would
// probably be cut off. Under overload every oldest waiter is, and a pool that served them
// would answer nobody. So if the queue is too long to drain in time, the newest is served,
// who has the most time left. Otherwise only the late ones are passed over.
//
// The choice keeps no state, so the queue is fair again the moment that it can be. A waiter
// with no deadline is never late, and is served on reaching the front.
func (q *Queue[W, R]) Next(now time.Time, conns int) (*Waiter[W, R], Order) {
	if q.head == nil || q.head.ahead || !q.late(q.head, now) {
		return q.head, OldestFirst
	}
	toDrain := q.meanUse() * time.Duration(q.len/max(conns, 1)+1)
	if drainsInTime := toDrain < q.timeAllowed(q.head, now)*3/4; drainsInTime {
		for w, skipped := q.head.next, 1; w != nil && skipped < maxSkipped; w, skipped = w.next, skipped+1 {
			if !q.late(w, now) {
				return w, OldestFirst
			}
		}
	}
	return q.tail, NewestFirst
}

// timeAllowed returns how long after its arrival w will give up, or zero if it will not.
func (q *Queue[W, R]) timeAllowed(w *Waiter[W, R], now time.Time) (allowed time.Duration) {
	if !w.deadline.IsZero() {
		allowed = max(w.deadline.Sub(w.Since), 1)
	}
	// A context shows no deadline where a client's hang-up cancels it. Then the patience of
	// the last caller who gave up is the best guess, until w has far outlasted it.
	guessApplies := w.mayCancel && now.Before(q.patienceUntil) && now.Sub(w.Since) < 2*q.patience
	if guessApplies && (allowed == 0 || q.patience < allowed) {
		return q.patience
	}
	return allowed
}

func (q *Queue[W, R]) late(w *Waiter[W, R], now time.Time) bool {
	allowed := q.timeAllowed(w, now)
	if allowed == 0 {
		return false
	}
	left := allowed - now.Sub(w.Since)
	if left > allowed/2 && left > q.sum { // as on a healthy day
		return false
	}
	// The mean may be that of much slower calls than w's, so it counts only up to a point.
	needed := min(max(2*q.meanUse(), allowed/10), allowed/2)
	return left < needed || q.quickerThanAny(left)
}

// ErrBusy is published by package pool.
var ErrBusy = errors.New("the pool is busy")

// ErrTooLate is the reason to give a waiter who is [Queue.TooLate]. To its caller that is
// the same as having waited until the deadline.
var ErrTooLate = fmt.Errorf("too little time is left for a call: %w", context.DeadlineExceeded)

// TooLate reports whether w is better refused than served, as its call would only be cut
// off. That is never so until another waiter has run out of time, so a burst that drains
// in time fails nobody.
func (q *Queue[W, R]) TooLate(w *Waiter[W, R], now time.Time) bool {
	return !w.ahead && !w.deadline.IsZero() && q.givenUpAt.After(w.Since) && q.quickerThanAny(w.deadline.Sub(now)*4/5)
}
