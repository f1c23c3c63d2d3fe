package hoststate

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

// Health holds the figures of one host that change with each probe or call, and
// so have no place in a Snapshot: its fault score, response time and lag. It is
// safe for concurrent use. While the host is flawless, no method takes a lock.
type Health struct {
	clearAfter time.Duration
	flawed     atomic.Bool
	response   atomic.Int64
	lag        atomic.Int64
	lagKnown   atomic.Bool

	mu      sync.Mutex // guards the fields below, and changes to flawed
	score   int
	faultAt time.Time
}

// NewHealth returns the health of a flawless host. Its faults are forgotten
// clearAfter after the last one.
func NewHealth(clearAfter time.Duration) *Health {
	return &Health{clearAfter: clearAfter, score: flawless}
}

// Fault halves the score.
func (h *Health) Fault() {
	h.change(func(score int) int {
		h.faultAt = time.Now()
		return max(score/2, floor)
	})
}

// Success adds a tenth to the score.
func (h *Health) Success() {
	if h.flawed.Load() {
		h.change(func(score int) int { return min(score+step, flawless) })
	}
}

// Score is above zero, and is 1 for a flawless host.
func (h *Health) Score() float64 {
	if !h.flawed.Load() {
		return 1
	}
	return float64(h.change(func(score int) int { return score })) / flawless
}

func (h *Health) change(next func(int) int) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.faultAt) >= h.clearAfter {
		h.score = flawless
	}
	h.score = next(h.score)
	h.flawed.Store(h.score < flawless)
	return h.score
}

// NoteResponse takes in the time of a probe. One goroutine calls it.
func (h *Health) NoteResponse(d time.Duration) {
	if mean := h.Response(); mean > 0 {
		d = (3*mean + d) / 4
	}
	h.response.Store(int64(d))
}

// Response is the moving mean of the probes' times, or zero before the first.
func (h *Health) Response() time.Duration { return time.Duration(h.response.Load()) }

// NoteLag takes in how far a reader is behind.
func (h *Health) NoteLag(d time.Duration) { h.lag.Store(int64(d)) }

// Lag is zero unless max_lag has it measured.
func (h *Health) Lag() time.Duration { return time.Duration(h.lag.Load()) }

// SetLagKnown says whether the latest probe has measured Lag.
func (h *Health) SetLagKnown(known bool) { h.lagKnown.Store(known) }

// LagKnown is false until SetLagKnown has said otherwise.
func (h *Health) LagKnown() bool { return h.lagKnown.Load() }
