package wiring

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
)

// Target is where a route sends a call: in the product, the pool of one host.
type Target interface {
	comparable
	// Load counts the callers who hold or await its connections.
	Load() int
}

// Route is where the calls of one mode go at one moment. A failover.Router
// makes it, and nobody modifies it afterwards.
type Route[T Target] struct {
	// Snapshot is the one from which the route was made.
	Snapshot *hoststate.Snapshot
	// Hosts, Targets and Weights have one element for each suitable host.
	Hosts   []*hoststate.Host
	Targets []T
	Weights []float64
	// Without a host, calls wait until WaitUntil, and then get Err.
	WaitUntil time.Time
	Err       error
	// NoHostSince is zero while it has one. AwaitsFailover is true if calls wait because the
	// hosts are down or in the wrong role, and not only for a first answer.
	NoHostSince    time.Time
	AwaitsFailover bool
	// Narrowed is true for a result of Narrow.
	Narrowed bool
	// Replaced is closed when there is a newer route.
	Replaced chan struct{}
}

// Ready reports whether the route has a host.
func (r *Route[T]) Ready() bool { return len(r.Targets) > 0 }

// Has reports whether calls may go to target.
func (r *Route[T]) Has(target T) bool { return slices.Contains(r.Targets, target) }

// Narrow returns the route with only some of its targets, for one call.
func (r *Route[T]) Narrow(keep []T) *Route[T] {
	narrow := &Route[T]{Snapshot: r.Snapshot, Narrowed: true, Replaced: r.Replaced}
	for i, target := range r.Targets {
		if slices.Contains(keep, target) {
			narrow.Hosts, narrow.Targets = append(narrow.Hosts, r.Hosts[i]), append(narrow.Targets, target)
			narrow.Weights = append(narrow.Weights, r.Weights[i])
		}
	}
	return narrow
}

// Recovered reports whether the route has a host other than one whose recheck
// is still open.
func (r *Route[T]) Recovered(recheck hoststate.Recheck) bool {
	if len(r.Hosts) != 1 {
		return r.Ready()
	}
	return r.Hosts[0].Addr != recheck.Addr || r.Snapshot.Answers(recheck)
}
