package failover

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Router keeps the route of one mode in one pool: the hosts to which its calls
// may go, and how long they wait when there is none. It is safe for concurrent use.
//
// It is wiring for package pool. Applications do not use it.
type Router[T wiring.Target] struct {
	cfg   Config
	mode  Mode
	pool  wiring.Router[T]
	route atomic.Pointer[wiring.Route[T]]
	turns atomic.Uint64

	mu       sync.Mutex        // guards the fields below, and changes to route
	lastUsed []*hoststate.Host // of the last route that had any; nil at the start
	outageAt time.Time         // zero while the mode has a host
}

// NewRouter is wiring for package pool. The router needs an Update before it is
// used. previous, if not nil, is the router that a reload replaces: an outage
// keeps its age.
func NewRouter[T wiring.Target](cfg Config, mode Mode, pool wiring.Router[T], previous *Router[T]) *Router[T] {
	r := &Router[T]{cfg: cfg.WithDefaults(), mode: mode, pool: pool}
	if previous != nil {
		previous.mu.Lock()
		defer previous.mu.Unlock()
		// After an outage that has outlasted the timeout, the router starts afresh,
		// so that calls wait for the first answers of the new monitor.
		timedOut := !previous.outageAt.IsZero() && time.Since(previous.outageAt) >= r.cfg.Timeout
		if r.outageAt = previous.outageAt; !timedOut {
			r.lastUsed = previous.lastUsed
		}
	}
	return r
}

// Route returns the present route. It takes no lock.
func (r *Router[T]) Route() *wiring.Route[T] { return r.route.Load() }

// Update makes a new route from snapshot, and wakes all who wait.
func (r *Router[T]) Update(snapshot *hoststate.Snapshot) {
	r.mu.Lock()
	lastUsed := r.lastUsed
	r.mu.Unlock()
	route := &wiring.Route[T]{Snapshot: snapshot}
	if lastUsed != nil || !r.holdsStart(snapshot) {
		route.Hosts = suitable(r.mode, snapshot)
		if route.Hosts == nil && r.cfg.ReadOnlyPrimary && needsWriter(r.mode, snapshot) {
			route.Hosts = readOnlyPrimary(snapshot)
		}
	}
	for _, h := range route.Hosts {
		route.Targets = append(route.Targets, r.pool.Target(h.Addr))
		route.Weights = append(route.Weights, weightOf(r.cfg, h))
	}
	availability := wiring.Available
	if !route.Ready() {
		availability = whyUnavailable(snapshot, lastUsed)
	}
	r.pool.Observe(availability, hoststate.Problems(snapshot.Hosts))

	r.mu.Lock()
	defer r.mu.Unlock()
	if route.Ready() {
		r.lastUsed, r.outageAt = route.Hosts, time.Time{}
	} else {
		r.planWait(route, availability)
	}
	r.publish(route)
}

// Wake has all who wait look again, after a change that no snapshot shows.
func (r *Router[T]) Wake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if route := r.route.Load(); route != nil {
		r.publish(new(*route))
	}
}

func (r *Router[T]) publish(route *wiring.Route[T]) {
	route.Replaced = make(chan struct{})
	if old := r.route.Swap(route); old != nil {
		close(old.Replaced)
	}
}

// holdsStart reports whether the mode's very first calls must get no host yet.
func (r *Router[T]) holdsStart(snapshot *hoststate.Snapshot) bool {
	if r.urlLeadsToWrongRole(snapshot) {
		return true
	}
	// Reads wait a moment for the other hosts, so that the first are spread like
	// the later ones.
	aboutToAnswer := func(h hoststate.Host) bool { return h.State == hoststate.Unknown && !h.Silent }
	return !needsWriter(r.mode, snapshot) && slices.ContainsFunc(snapshot.Hosts, aboutToAnswer)
}

// urlLeadsToWrongRole reports whether ConnectFailover is off, and the discovered
// instance that the URL leads to does not suit the mode.
func (r *Router[T]) urlLeadsToWrongRole(snapshot *hoststate.Snapshot) bool {
	discovered := func(h hoststate.Host) bool { return h.Discovered }
	if *r.cfg.ConnectFailover || !slices.ContainsFunc(snapshot.Hosts, discovered) {
		return false
	}
	suits := map[hoststate.State]bool{
		hoststate.Reader: r.mode == StrictReader || r.mode == ReaderOrWriter,
		hoststate.Writer: r.mode != StrictReader,
	}
	return !slices.ContainsFunc(snapshot.Hosts, func(h hoststate.Host) bool { return !h.Discovered && suits[h.State] })
}
