package waitqueue

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// An overload begins once minTurnedAway callers have been turned away, if the host
	// still seems well checkEvery later. It ends when none has been for calm.
	minTurnedAway = 5
	checkEvery    = 500 * time.Millisecond
	calm          = 2 * time.Second
	// A caller who cancels within briefWait says nothing about the queue.
	briefWait = 100 * time.Millisecond
)

// Overload turns the callers whom a queue fails into two reports: one when that begins, and
// one when it ends. It is safe for concurrent use. Its functions are called with its lock
// held, and must take no lock under which its methods are called.
type Overload struct {
	// HostUnresponsive reports whether the waits are due to the host, and not to the load.
	HostUnresponsive func() bool
	Report           func(OverloadReport)

	mu         sync.Mutex  // guards the fields below
	timer      *time.Timer // runs from the first caller who is turned away until calm
	active     bool
	turnedAway int
	first      time.Time
	last       time.Time
}

// OverloadReport says that an overload has begun or ended.
type OverloadReport struct {
	Ended bool
	// TurnedAway counts the callers so far, and Lasted is the time from the first to the last.
	TurnedAway int
	Lasted     time.Duration
}

// TurnedAway takes in a caller who has waited in vain since the given time.
func (o *Overload) TurnedAway(ctx context.Context, since time.Time) {
	now := time.Now()
	if errors.Is(ctx.Err(), context.Canceled) && now.Sub(since) < briefWait {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.turnedAway++
	if o.last = now; o.timer == nil {
		o.first, o.timer = now, time.AfterFunc(checkEvery, o.check)
	}
}

func (o *Overload) check() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.timer == nil {
		return
	}
	if time.Since(o.last) >= calm || !o.active && o.HostUnresponsive() {
		o.end()
		return
	}
	if !o.active && o.turnedAway >= minTurnedAway {
		o.active = true
		o.Report(OverloadReport{TurnedAway: o.turnedAway, Lasted: o.last.Sub(o.first)})
	}
	o.timer.Reset(checkEvery)
}

// Active reports whether an overload has begun and not ended.
func (o *Overload) Active() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.active
}

// End ends any overload now, for a queue that goes out of use.
func (o *Overload) End() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.timer != nil {
		o.end()
	}
}

func (o *Overload) end() {
	if o.active {
		o.Report(OverloadReport{Ended: true, TurnedAway: o.turnedAway, Lasted: o.last.Sub(o.first)})
	}
	o.timer.Stop()
	o.timer, o.active, o.turnedAway = nil, false, 0
}
