package waitqueue

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// An overload begins once minTurnedAway callers have been turned away, if the host
	// still seems well checkEvery later. With fewer it begins if the queue stays jammed for calm.
	// It ends when none has been for calm, and the queue flows.
	minTurnedAway = 5
	checkEvery    = 500 * time.Millisecond
	calm          = 2 * time.Second
	// A caller who cancels within briefWait says nothing about the queue.
	briefWait = 100 * time.Millisecond
)

// Flow says how a queue gets on.
type Flow int

// The values of Flow, from good to bad.
const (
	Flowing Flow = iota
	// Crawling queues have a caller who has waited long.
	Crawling
	// Jammed queues have no room, and have had no call answered since they turned a caller away.
	Jammed
)

// Flow returns the queue's. full is true if a new caller would have to wait.
func (q *Queue[W, R]) Flow(now time.Time, full bool) Flow {
	switch {
	case q.unserved && (full || q.head != nil):
		return Jammed
	case q.head != nil && now.Sub(q.head.Since) >= calm/2:
		return Crawling
	}
	return Flowing
}

// Overload turns the callers whom a queue fails into two reports: one when that begins, and
// one when it ends. It is safe for concurrent use.
type Overload struct {
	// Inspect returns the flow of the queue, and says who has its connections. No lock is held.
	Inspect func() (_ Flow, holders string)
	// HostUnresponsive reports whether the waits are due to the host, and not to the load. It and
	// Report are called with the lock held, and must take none under which the methods are called.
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
	// Holders is that of Inspect, when it begins.
	Holders string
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
	flow, holders := o.Inspect()
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.timer == nil {
		return
	}
	quiet := time.Since(o.last) >= calm
	switch {
	case o.active:
		if quiet && flow == Flowing {
			o.end()
			return
		}
	case o.HostUnresponsive(), quiet && flow != Jammed:
		o.end()
		return
	case quiet, o.turnedAway >= minTurnedAway:
		o.active = true
		o.Report(OverloadReport{TurnedAway: o.turnedAway, Lasted: o.last.Sub(o.first), Holders: holders})
	}
	o.timer.Reset(checkEvery)
}

// Since returns when the first caller of an overload was turned away. It is zero while there is none.
func (o *Overload) Since() time.Time {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.active {
		return time.Time{}
	}
	return o.first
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
