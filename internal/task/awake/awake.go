// Package awake measures timeouts in the time in which this process has run.
//
// A process can be stopped for seconds or hours: by a serverless platform, a
// debugger, a laptop's lid. When it goes on, every ordinary timeout has expired at
// once, although no host has had a chance to be heard. So a timeout here is waited
// out in steps, and a step counts no more than its planned length.
package awake

import (
	"sync"
	"time"
)

// steps is the number of parts in which a timeout is waited out.
const steps = 8

// Budget is a timeout for a caller that has its own timer.
type Budget struct{ left, step time.Duration }

// NewBudget returns a budget of d.
func NewBudget(d time.Duration) Budget {
	return Budget{left: d, step: max(d/steps, time.Millisecond)}
}

// Next returns how long to wait next, and takes that off the budget.
func (b *Budget) Next() time.Duration {
	wait := min(b.left, b.step)
	b.left -= wait
	return wait
}

// Spent reports whether the last wait has been handed out.
func (b *Budget) Spent() bool { return b.left <= 0 }

// Timer is a time.Timer that calls a function, and counts only running time. It is
// safe for concurrent use.
type Timer struct {
	f func()

	mu     sync.Mutex // guards the fields below
	budget Budget
	timer  *time.Timer // of the present step; nil once stopped or fired
}

// NewTimer returns a timer for f that Reset has yet to start.
func NewTimer(f func()) *Timer { return &Timer{f: f} }

// AfterFunc calls f on a goroutine of its own once the process has run for d.
func AfterFunc(d time.Duration, f func()) *Timer {
	t := NewTimer(f)
	t.Reset(d)
	return t
}

// Reset starts the timer again, with d.
func (t *Timer) Reset(d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stop()
	t.budget = NewBudget(d)
	t.startStep()
}

// Stop reports whether it has kept f from being called.
func (t *Timer) Stop() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stop()
}

func (t *Timer) stop() (wasRunning bool) {
	if t.timer == nil {
		return false
	}
	t.timer.Stop()
	t.timer = nil
	return true
}

func (t *Timer) startStep() {
	var step *time.Timer
	step = time.AfterFunc(t.budget.Next(), func() {
		t.mu.Lock()
		current, spent := t.timer == step, t.budget.Spent()
		if current && spent {
			t.timer = nil
		} else if current {
			t.startStep()
		}
		t.mu.Unlock()
		if current && spent {
			t.f()
		}
	})
	t.timer = step
}

// After returns a channel that is closed once the process has run for d, and the
// function that stops the timer.
func After(d time.Duration) (_ <-chan struct{}, stop func() bool) {
	done := make(chan struct{})
	return done, AfterFunc(d, func() { close(done) }).Stop
}
