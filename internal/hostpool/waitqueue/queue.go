// Package waitqueue is the queue in which callers wait for a connection.
package waitqueue

import (
	"context"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/task/awake"
)

// Queue holds callers in the order of their arrival, but for those who are put [Ahead].
// [Queue.Next] says whom to serve.
// W identifies a caller, and R is the reply that ends its wait. The owner's lock guards
// the queue.
//
// Its length is bounded by the callers themselves: it holds nothing but
// goroutines that already exist.
type Queue[W, R any] struct {
	head, tail *Waiter[W, R]
	lastAhead  *Waiter[W, R] // nil if no waiter has been put ahead
	len        int
	free       sync.Pool // of *Waiter[W, R]
	history
}

// Waiter is one caller's place in a queue.
type Waiter[W, R any] struct {
	Who   W
	Since time.Time

	deadline   time.Time // of its context, or zero
	mayCancel  bool
	ahead      bool   // see Ahead
	reply      chan R // room for one, so that answering never blocks
	timer      *time.Timer
	queued     bool
	prev, next *Waiter[W, R]
}

// Next returns the waiter who follows w in an order, or nil.
func (w *Waiter[W, R]) Next(order Order) *Waiter[W, R] {
	if order == NewestFirst {
		return w.prev
	}
	return w.next
}

// Len counts the waiters.
func (q *Queue[W, R]) Len() int { return q.len }

// Front returns the waiter at the front, or nil.
func (q *Queue[W, R]) Front() *Waiter[W, R] { return q.head }

// OldestSince returns since when the waiter at the front has waited. For one who was put
// ahead that is the zero time, as it has waited before. The queue must not be empty.
func (q *Queue[W, R]) OldestSince() time.Time {
	if q.head.ahead {
		return time.Time{}
	}
	return q.head.Since
}

type aheadKey struct{}

// Ahead returns the context for a caller who goes on with work that it has begun, and has had its
// turn in the queue before. It is served before all others, and is never too late.
func Ahead(ctx context.Context) context.Context { return context.WithValue(ctx, aheadKey{}, true) }

// Push adds a waiter, who must then unlock and call Wait.
func (q *Queue[W, R]) Push(ctx context.Context, who W, now time.Time) *Waiter[W, R] {
	w, ok := q.free.Get().(*Waiter[W, R])
	if !ok {
		w = &Waiter[W, R]{reply: make(chan R, 1)}
	}
	w.Who, w.Since, w.queued, w.prev = who, now, true, q.tail
	w.deadline, _ = ctx.Deadline()
	w.mayCancel, w.ahead = ctx.Done() != nil, ctx.Value(aheadKey{}) != nil
	if w.ahead {
		w.prev, q.lastAhead = q.lastAhead, w
	}
	if w.prev == nil {
		w.next, q.head = q.head, w
	} else {
		w.next, w.prev.next = w.prev.next, w
	}
	if w.next == nil {
		q.tail = w
	} else {
		w.next.prev = w
	}
	q.len++
	return w
}

// Answer removes w and ends its wait. The owner must not touch w afterwards.
func (q *Queue[W, R]) Answer(w *Waiter[W, R], reply R) {
	if w == q.lastAhead {
		q.lastAhead = w.prev
	}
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
	w.reply <- reply
}

// AnswerAll gives reply to the waiters that match.
func (q *Queue[W, R]) AnswerAll(reply R, match func(*Waiter[W, R]) bool) {
	for w := q.head; w != nil; {
		next := w.next
		if match(w) {
			q.Answer(w, reply)
		}
		w = next
	}
}

// Wait returns w's reply. It is called without mu, the owner's lock. When ctx
// ends or the deadline passes it calls expire with mu held, which either answers
// w or returns how much longer to wait.
func (q *Queue[W, R]) Wait(ctx context.Context, w *Waiter[W, R], deadline time.Time, mu *sync.Mutex, expire func() time.Duration) R {
	defer q.recycle(w)
	budget := awake.NewBudget(deadline.Sub(w.Since))
	// Most callers have a nearer deadline of their own, which spares them a timer.
	ctxEndsFirst := w.mayCancel && !w.deadline.IsZero() && w.deadline.Before(deadline)
	for step := budget.Next(); ; {
		var stepOver <-chan time.Time
		if !ctxEndsFirst {
			stepOver = w.startTimer(step)
		}
		select {
		case reply := <-w.reply:
			return reply
		case <-ctx.Done():
		case <-stepOver:
			if !budget.Spent() {
				step = budget.Next()
				continue
			}
		}
		mu.Lock()
		if w.queued {
			if ctx.Err() != nil {
				q.noteGivenUp(w.Since, time.Now(), w == q.head && !w.ahead)
			}
			step = expire()
		}
		answered := !w.queued
		mu.Unlock()
		if answered {
			return <-w.reply
		}
	}
}

func (w *Waiter[W, R]) startTimer(d time.Duration) <-chan time.Time {
	if w.timer == nil {
		w.timer = time.NewTimer(d)
	} else {
		w.timer.Reset(d)
	}
	return w.timer.C
}

func (q *Queue[W, R]) recycle(w *Waiter[W, R]) {
	if w.timer != nil {
		w.timer.Stop()
	}
	var nobody W
	w.Who = nobody
	q.free.Put(w)
}
