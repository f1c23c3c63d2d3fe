// Package vitals keeps the figures of one host that change with each probe or
// call, and so have no place in a view: its fault score, response time and lag.
package vitals

import (
	"sync"
	"sync/atomic"
	"time"
)

// Scores are in thousandths, so that ten steps add up to exactly one.
const (
	flawless = 1000
	step     = 100
	// floor keeps a host in the weighted draw, and ten successes from flawless.
	floor = 50
)

// Vitals is safe for concurrent use. While the host is flawless, no method
// takes a lock.
type Vitals struct {
	clearAfter time.Duration
	flawed     atomic.Bool
	response   atomic.Int64
	lag        atomic.Int64

	mu      sync.Mutex // guards the fields below, and changes to flawed
	score   int
	faultAt time.Time
}

// New returns the vitals of a flawless host. Its faults are forgotten
// clearAfter after the last one.
func New(clearAfter time.Duration) *Vitals {
	return &Vitals{clearAfter: clearAfter, score: flawless}
}

// Fault halves the score.
func (v *Vitals) Fault() {
	v.change(func(score int) int {
		v.faultAt = time.Now()
		return max(score/2, floor)
	})
}

// Success adds a tenth to the score.
func (v *Vitals) Success() {
	if v.flawed.Load() {
		v.change(func(score int) int { return min(score+step, flawless) })
	}
}

// Score is above zero, and is 1 for a flawless host.
func (v *Vitals) Score() float64 {
	if !v.flawed.Load() {
		return 1
	}
	return float64(v.change(func(score int) int { return score })) / flawless
}

func (v *Vitals) change(next func(int) int) int {
	v.mu.Lock()
	defer v.mu.Unlock()
	if time.Since(v.faultAt) >= v.clearAfter {
		v.score = flawless
	}
	v.score = next(v.score)
	v.flawed.Store(v.score < flawless)
	return v.score
}

// NoteResponse takes in the time of a probe. One goroutine calls it.
func (v *Vitals) NoteResponse(d time.Duration) {
	if mean := v.Response(); mean > 0 {
		d = (3*mean + d) / 4
	}
	v.response.Store(int64(d))
}

// Response is the moving mean of the probes' times, or zero before the first.
func (v *Vitals) Response() time.Duration { return time.Duration(v.response.Load()) }

// NoteLag takes in how far a reader is behind.
func (v *Vitals) NoteLag(d time.Duration) { v.lag.Store(int64(d)) }

// Lag is zero unless max_lag has it measured.
func (v *Vitals) Lag() time.Duration { return time.Duration(v.lag.Load()) }
