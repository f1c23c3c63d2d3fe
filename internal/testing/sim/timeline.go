package sim

import (
	"sync"
	"time"
)

// happening is something on which an excuse depends.
type happening uint8

const (
	// troubled: a fault may end connections.
	troubled happening = iota
	// killed: an operator ends sessions.
	killed
	// full: the servers limit their sessions.
	full
	// reopened: a read-only node comes to accept writes.
	reopened
	// tripped: the alias fastOnce fails fast.
	tripped
	// formerAnswered: a former primary runs a statement.
	formerAnswered
)

// timeline knows when each has happened. It is safe for concurrent use.
type timeline struct {
	mu      sync.Mutex
	periods [formerAnswered + 1][]period
}

type period struct{ from, to time.Time }

func (t *timeline) begin(h happening) (end func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i, now := len(t.periods[h]), time.Now()
	t.periods[h] = append(t.periods[h], period{now, now.Add(wholeRun)})
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.periods[h][i].to = time.Now()
	}
}

// mark is for what takes no time.
func (t *timeline) mark(h happening) { t.begin(h)() }

// count returns how many periods of h touch p.
func (t *timeline) count(h happening, p period) (n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, other := range t.periods[h] {
		if !other.from.After(p.to) && !other.to.Before(p.from) {
			n++
		}
	}
	return n
}

func (t *timeline) has(h happening, p period) bool { return t.count(h, p) > 0 }

// since returns p, begun earlier by d.
func (p period) since(d time.Duration) period { return period{p.from.Add(-d), p.to} }
