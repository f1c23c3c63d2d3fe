package routing

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/roster"
)

// Router turns the views of a pool into routes for one mode. T is the pool's
// handle on a host.
type Router[T roster.Destination] struct {
	cfg   failover.Config
	pool  string
	mode  failover.Mode
	route atomic.Pointer[Route[T]]
	turn  atomic.Uint64

	mu       sync.Mutex // guards the fields below, and changes to route
	served   bool       // at some time
	outageAt time.Time
}

// Route is where the calls of one mode go at one moment. It is never modified.
type Route[T roster.Destination] struct {
	router  *Router[T]
	view    *roster.View
	hosts   []*roster.Host
	targets []T
	weights []float64
	health  roster.Health
	// until is when calls stop waiting for a host.
	until    time.Time
	err      error // what they get then
	replaced chan struct{}
}

// NewRouter returns a router that needs an Update before it is used.
func NewRouter[T roster.Destination](cfg failover.Config, pool string, mode failover.Mode) *Router[T] {
	return &Router[T]{cfg: cfg.WithDefaults(), pool: pool, mode: mode}
}

// Route returns the present route.
func (r *Router[T]) Route() *Route[T] { return r.route.Load() }

// Update replaces the route, and wakes all who wait. It calls first before the
// new route can be seen, so that they find the gate in its new state.
func (r *Router[T]) Update(view *roster.View, target func(dsn.Addr) T, first func(roster.Health, error)) {
	route := &Route[T]{router: r, view: view, hosts: r.suitable(view)}
	for _, h := range route.hosts {
		route.targets = append(route.targets, target(h.Addr))
		route.weights = append(route.weights, weightOf(r.cfg, h))
	}
	route.health = assess(view, len(route.hosts) > 0)
	first(route.health, roster.Problems(view.Hosts))

	r.mu.Lock()
	defer r.mu.Unlock()
	if route.health == roster.Served {
		r.served, r.outageAt = true, time.Time{}
	} else {
		r.planWait(route)
	}
	r.publish(route)
}

// Inherit makes the router as patient as the one that it replaces.
func (r *Router[T]) Inherit(old *Router[T]) {
	old.mu.Lock()
	served, outageAt := old.served, old.outageAt
	old.mu.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	// After an outage that has outlasted the timeout, calls wait for the first answers as at a start.
	r.served, r.outageAt = served && (outageAt.IsZero() || time.Since(outageAt) < r.cfg.Timeout), outageAt
}

// Wake has all who wait look again, after a change that no view shows.
func (r *Router[T]) Wake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if route := r.route.Load(); route != nil {
		r.publish(new(*route))
	}
}

func (r *Router[T]) publish(route *Route[T]) {
	route.replaced = make(chan struct{})
	if old := r.route.Swap(route); old != nil {
		close(old.replaced)
	}
}

// suitable returns the hosts to which calls may go.
func (r *Router[T]) suitable(view *roster.View) []*roster.Host {
	r.mu.Lock()
	starting := !r.served
	r.mu.Unlock()
	in := func(state roster.State, silent bool) (hosts []*roster.Host) {
		for i := range view.Hosts {
			h := &view.Hosts[i]
			late := h.Err != nil && r.mode != ""
			if h.State == state && h.Silent == silent && !late {
				hosts = append(hosts, h)
			}
		}
		return hosts
	}
	writer := append(in(roster.Writer, false), in(roster.Writer, true)...)
	// In order of preference. A silent host is a last resort, not yet an outage.
	tiers := [][]*roster.Host{in(roster.Reader, false), in(roster.Writer, false), in(roster.Reader, true), writer}
	switch {
	case starting && r.misdirected(view):
		return nil
	case r.mode == failover.StrictWriter, r.mode == "" && !view.Plain:
		return writer
	case starting && slices.ContainsFunc(view.Hosts, func(h roster.Host) bool { return h.State == roster.Unknown && !h.Silent }):
		return nil // a moment's wait, so that the first calls are spread like the later ones
	case r.mode == failover.StrictReader && len(view.Hosts) > 1:
		tiers[1], tiers[3] = nil, nil
	}
	for _, hosts := range tiers {
		if len(hosts) > 0 {
			return hosts
		}
	}
	return nil
}

// misdirected reports whether ConnectFailover forbids a start, because the URL
// leads to an instance in the wrong role.
func (r *Router[T]) misdirected(view *roster.View) bool {
	if *r.cfg.ConnectFailover || !slices.ContainsFunc(view.Hosts, func(h roster.Host) bool { return h.Found }) {
		return false
	}
	return !slices.ContainsFunc(view.Hosts, func(h roster.Host) bool {
		reads := r.mode == failover.StrictReader || r.mode == failover.ReaderOrWriter
		return !h.Found && (h.State == roster.Reader && reads || h.State == roster.Writer && r.mode != failover.StrictReader)
	})
}

func assess(view *roster.View, served bool) roster.Health {
	dead := view.In(roster.Down) != nil
	answering := slices.ContainsFunc(view.Hosts, func(h roster.Host) bool { return h.State.Usable() })
	// A spare of a multi-writer cluster is about to take the writer's place.
	electing := slices.ContainsFunc(view.Hosts, func(h roster.Host) bool {
		return h.State == roster.Reader && h.Report.Writer && h.Err == nil
	})
	switch {
	case served:
		return roster.Served
	case view.In(roster.Unknown) != nil, electing:
		return roster.Undecided
	case view.In(roster.Refusing) != nil && (!dead || !answering):
		// Where one host is dead and another answers, a failover is the likelier story.
		return roster.Refused
	case dead:
		return roster.Outage
	}
	return roster.Vacant
}

// planWait says how long calls wait on a route without hosts, and what they get then.
func (r *Router[T]) planWait(route *Route[T]) {
	now := time.Now()
	if r.outageAt.IsZero() {
		r.outageAt = now
	}
	none := noHost(r.pool, r.mode, route.view.Hosts, nil)
	if route.err = none; !r.served && r.misdirected(route.view) {
		none.text += "; connect_failover is off, and the instance that the URL leads to does not suit"
	}
	switch {
	case route.health == roster.Refused:
		h := route.view.In(roster.Refusing)
		route.err = fmt.Errorf("standfast: pool %q: %s: %w", r.pool, h.Addr, h.Err)
	case route.health == roster.Undecided && (!r.served || !*r.cfg.Enabled):
		route.until = now.Add(time.Hour) // the first probes end by their own timeout
	case r.served && *r.cfg.Enabled:
		route.until = r.outageAt.Add(r.cfg.Timeout)
	}
}

// View returns the view from which the route was made.
func (r *Route[T]) View() *roster.View { return r.view }

// Replaced is closed when there is a newer route.
func (r *Route[T]) Replaced() <-chan struct{} { return r.replaced }

// Ready reports whether the route has a host.
func (r *Route[T]) Ready() bool { return len(r.targets) > 0 }

// Targets returns the hosts to which calls may go. The caller must not change them.
func (r *Route[T]) Targets() []T { return r.targets }

// Has reports whether calls may go to target.
func (r *Route[T]) Has(target T) bool { return slices.Contains(r.targets, target) }

// Recovered reports whether the route has a host that is above the doubt.
func (r *Route[T]) Recovered(d roster.Doubt) bool {
	return len(r.hosts) > 1 || len(r.hosts) == 1 && (r.hosts[0].Addr != d.Addr || r.view.Resolves(d))
}

// Failure returns the error of a call that gives up on this route. ended is
// why, if that is not the route's own timeout.
func (r *Route[T]) Failure(ended error) error {
	if ended == nil && r.err != nil {
		return r.err
	}
	return noHost(r.router.pool, r.router.mode, r.view.Hosts, ended)
}

// Wait returns nil once the route has been replaced. It returns an error when
// ctx ends, or when the route has no host and none is worth waiting for.
func (r *Route[T]) Wait(ctx context.Context) error {
	var timeout <-chan time.Time
	if !r.Ready() {
		left := time.Until(r.until)
		if left <= 0 {
			return r.err
		}
		timer := time.NewTimer(left)
		defer timer.Stop()
		timeout = timer.C
	}
	select {
	case <-r.replaced:
		return nil
	case <-timeout:
		return r.err
	case <-ctx.Done():
		return r.Failure(ctx.Err())
	}
}
