package pool

import (
	"context"
	"sync"
	"time"
)

// waiter is a caller in a queue. The queue's length is bounded by the callers
// themselves: it holds nothing but goroutines that already exist.
type waiter struct {
	binding *binding
	since   time.Time
	reply   chan grant // room for one, so that answering never blocks
	timer   *time.Timer

	queued     bool
	prev, next *waiter
}

// grant ends a wait. The zero grant sends the caller back to choose again.
type grant struct {
	granted bool
	conn    *conn
	err     error
	// shut says that err is a failed connect, which another host may not share.
	shut bool
}

// queue is first in, first out. Its owner's lock guards it.
type queue struct {
	head, tail *waiter
	len        int
	spare      sync.Pool // of waiters
}

func (q *queue) push(b *binding, now time.Time) *waiter {
	w, ok := q.spare.Get().(*waiter)
	if !ok {
		w = &waiter{reply: make(chan grant, 1)}
	}
	w.binding, w.since, w.queued, w.prev = b, now, true, q.tail
	if q.tail == nil {
		q.head = w
	} else {
		q.tail.next = w
	}
	q.tail = w
	q.len++
	return w
}

// answer removes w, which then belongs to its caller again.
func (q *queue) answer(w *waiter, g grant) {
	if w.prev == nil {
		q.head = w.next
	} else {
		w.prev.next = w.next
	}
	if w.next == nil {
		q.tail = w.prev
	} else {
		w.next.prev = w.prev
	}
	w.queued, w.prev, w.next = false, nil, nil
	q.len--
	w.reply <- g
}

// answerAll gives g to the waiters that match.
func (q *queue) answerAll(g grant, match func(*waiter) bool) {
	for w := q.head; w != nil; {
		next := w.next
		if match(w) {
			q.answer(w, g)
		}
		w = next
	}
}

// wait returns w's grant, and recycles w. When ctx ends or the deadline passes
// it calls expire under mu, which either answers w or returns more time.
func (q *queue) wait(ctx context.Context, w *waiter, deadline time.Time, mu *sync.Mutex, expire func() time.Duration) (g grant) {
	left := deadline.Sub(w.since)
	for answered := false; !answered; {
		if w.timer == nil {
			w.timer = time.NewTimer(left)
		} else {
			w.timer.Reset(left)
		}
		select {
		case g = <-w.reply:
			answered = true
			continue
		case <-ctx.Done():
		case <-w.timer.C:
		}
		mu.Lock()
		if w.queued {
			left = expire()
		}
		answered = !w.queued
		mu.Unlock()
		if answered {
			g = <-w.reply
		}
	}
	w.timer.Stop()
	w.binding.handle.waited(time.Since(w.since))
	w.binding = nil
	q.spare.Put(w)
	return g
}
