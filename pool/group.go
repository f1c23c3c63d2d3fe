package pool

import (
	"errors"
	"sync/atomic"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// route says which host pools the calls of one mode go to.
type route = wiring.Route[*hostpool.Pool]

// modeGroup is what the aliases of one pool and one mode share: a router, and
// the watcher behind their fail-fast gates.
type modeGroup struct {
	cluster *cluster
	mode    failover.Mode
	router  *failover.Router[*hostpool.Pool]
	watcher *failfast.Watcher
	members atomic.Pointer[[]*binding]
}

// newModeGroup returns a group that needs an update before it is used. previous
// is the group that it replaces, or nil.
func newModeGroup(c *cluster, mode failover.Mode, previous *modeGroup) *modeGroup {
	g := &modeGroup{cluster: c, mode: mode}
	g.members.Store(new([]*binding))
	g.watcher = failfast.NewWatcher(wiring.FailFast{WrongRoleWait: c.cfg.ConnectTimeout, Changed: g.gatesChanged})
	var previousRouter *failover.Router[*hostpool.Pool]
	if previous != nil {
		previousRouter = previous.router
	}
	g.router = failover.NewRouter(c.cfg.Failover, mode, wiring.Router[*hostpool.Pool]{
		Pool:       c.name,
		Machine:    c.options.machine,
		AwaitsWake: !c.chosen.connectTimeout,
		Target:     func(addr dsn.Addr) *hostpool.Pool { return c.hosts[addr].Pool },
		Observe:    g.watcher.Observe,
	}, previousRouter)
	return g
}

// update brings the route and the gates up to date. The cluster's lock is held.
func (g *modeGroup) update(snapshot *hoststate.Snapshot) {
	g.router.Update(snapshot)
	if g.router.Route().Ready() {
		return
	}
	for _, b := range *g.members.Load() {
		if b.capped() {
			b.handle.cap.reroute()
		}
	}
}

// setMembers puts bindings in force, and announces each alias that trips or
// clears by the move.
func (g *modeGroup) setMembers(bindings []*binding) {
	g.watcher.WithLock(func() {
		g.members.Store(&bindings)
		for _, b := range bindings {
			old := b.handle.binding.Load()
			wasTripped := old != nil && old.err == nil && old.gate.Err() != nil
			trip, isTripped := errors.AsType[*failfast.TrippedError](b.gate.Err())
			switch {
			case isTripped && !wasTripped:
				g.announce(b, trip.Cause)
			case wasTripped && !isTripped:
				g.announce(old, nil)
			}
		}
	})
	for _, b := range bindings {
		if !b.current() {
			b.handle.rebind(b)
		}
	}
}

func (g *modeGroup) gatesChanged(cause error) {
	g.router.Wake()
	for _, b := range *g.members.Load() {
		g.announce(b, cause)
	}
}

// announce tells that an alias has tripped or, with a nil cause, cleared.
func (g *modeGroup) announce(b *binding, cause error) {
	switch {
	case b.gate == nil:
	case cause != nil:
		b.handle.pgxpool.ReleaseWaiters(b.gate.Err())
		g.cluster.emit(event.Event{Kind: event.Tripped, Alias: b.name, Message: "the alias fails fast until a suitable host answers", Err: cause})
	default:
		g.cluster.emit(event.Event{Kind: event.Cleared, Alias: b.name, Message: "the alias is back in service"})
	}
}

// demand returns what the monitor is to do. c.mu is held, or c has not started.
func (c *cluster) demand(needs aliasNeeds) wiring.Demand {
	has := func(mode failover.Mode) bool { return c.groups[mode] != nil }
	return wiring.Demand{
		Writer: has(failover.StrictWriter), Reader: has(failover.StrictReader),
		ReaderOrWriter: has(failover.ReaderOrWriter), Unset: has(""),
		MayRest: !needs.failFast && !c.chosen.refresh, MaxLifetime: c.sizes.Load().MaxLifetime,
	}
}
