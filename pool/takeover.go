package pool

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

var errStarting = errors.New("it is still connecting")

// takeover is the replacement of a pool by one for the same database. The old one stays open until
// the next can serve. Calls go to the next at once, so that a reload is in force when it returns. They
// go back if that cannot connect, takes half of a caller's time, or is itself replaced before it has started.
type takeover struct {
	registry  *Registry
	old, next *cluster
	epoch     uint64 // of the old one, when the next took over its evidence
	warned    bool   // guarded by registry.mu
}

// watch ends the takeover once the next pool can serve, unless that is closed first.
func (t *takeover) watch() {
	ctx, began := t.next.life, time.Now()
	for ctx.Err() == nil {
		changed := t.next.monitor.Snapshot().Replaced
		err := t.obstacle()
		if err == nil {
			err = t.connect(ctx)
		}
		switch {
		case err == nil, engine.RefusedAsFull(err): // it may need the old one's places on the server
			t.serveFrom(t.next, nil)
			return
		case errors.Is(err, errStarting) && time.Since(began) < t.next.cfg.ConnectTimeout, errors.Is(err, hostpool.ErrReroute):
		default:
			t.serveFrom(t.old, err)
		}
		select {
		case <-changed:
		case <-time.After(t.next.cfg.Failover.ReconnectInterval):
		case <-ctx.Done():
		}
	}
}

// obstacle says why the next pool has no host for a mode, while the old one does better. A host that
// answers is no obstacle, whatever the next pool makes of it: that may be what the reload was for.
func (t *takeover) obstacle() error {
	for _, g := range t.next.modeGroups() {
		switch r := g.router.Route(); {
		case r.Ready():
		case r.Snapshot.First(hoststate.Unknown) != nil:
			return errStarting
		case cmp.Or(r.Snapshot.First(hoststate.Down), r.Snapshot.First(hoststate.Refusing)) != nil && t.oldServes(g.mode):
			return r.Err
		}
	}
	return nil
}

func (t *takeover) oldServes(mode failover.Mode) bool {
	return slices.ContainsFunc(t.old.modeGroups(), func(g *modeGroup) bool { return g.mode == mode && g.router.Route().Ready() })
}

// connect opens a connection for each mode that has a host, unless the old pool is not in use.
func (t *takeover) connect(ctx context.Context) error {
	inUse := false
	t.old.eachHost(func(h *host) { inUse = inUse || h.Stats().Dials > 0 })
	for _, g := range t.next.modeGroups() {
		if r := g.router.Route(); inUse && r.Ready() && !slices.ContainsFunc(r.Targets, (*hostpool.Pool).HasOpen) {
			now := time.Now()
			conn, err := g.router.Pick(r).Acquire(ctx, trialBorrower{g}, now, now.Add(t.next.cfg.ConnectTimeout))
			if err != nil {
				return err
			}
			conn.Release()
		}
	}
	return nil
}

// serveFrom leads the pool's aliases to c, and reports whether the takeover was still under way. It
// ends if c is the next pool. Otherwise cause says what is wrong with that.
func (t *takeover) serveFrom(c *cluster, cause error) bool {
	r := t.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.state.Load()
	if s.closed || s.takeovers[c.name] != t {
		return false
	}
	if c == t.old && s.clusters[c.name] == c && t.warned {
		return true
	}
	if c == t.next && s.clusters[c.name] == t.old && t.old.monitor.Snapshot().Epoch != t.epoch {
		// The next one may have missed a failover, and could elect a former writer. So it starts afresh.
		r.apply(s.cfg, s.specs(), c.name)
		return true
	}
	next := &state{cfg: s.cfg, clusters: maps.Clone(s.clusters), takeovers: maps.Clone(s.takeovers)}
	if next.clusters[c.name] = c; c == t.next {
		delete(next.takeovers, c.name)
	} else if !t.warned {
		t.warned = true
		c.emit(event.Event{Kind: event.Warning, Message: "the pool from before the reload serves until the new one can", Err: cause})
	}
	r.install(next)
	return true
}

// fallBack reports whether a call that has failed with err is to try again, on the pool that is being replaced.
func (b *binding) fallBack(err error) bool {
	t := b.cluster().takeover.Load()
	return t != nil && b.err == nil && !errors.Is(err, ErrBusy) && t.oldServes(b.group.mode) && t.serveFrom(t.old, err)
}

// fallBackInTime has a caller whose pool is still starting go back to the old one before its deadline.
// It returns nil if there is no need, or else the timer to stop.
func (b *binding) fallBackInTime(ctx context.Context) *time.Timer {
	if b.cluster().takeover.Load() == nil {
		return nil
	}
	deadline, ok := ctx.Deadline()
	if !ok {
		return nil
	}
	return time.AfterFunc(time.Until(deadline)/2, func() { b.fallBack(errStarting) })
}

// onLatestPool returns b as it will be once a takeover has ended.
func (r *Registry) onLatestPool(b *binding) *binding {
	if t := r.state.Load().takeovers[b.cfg.Pool]; t != nil {
		for _, g := range t.next.modeGroups() {
			if g.mode == b.group.mode {
				later := *b
				later.group, later.origin = g, b
				return &later
			}
		}
	}
	return b
}

func (c *cluster) modeGroups() []*modeGroup {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.groups))
}

// trialBorrower is a takeover in the queue of a new pool.
type trialBorrower struct{ group *modeGroup }

func (trialBorrower) Name() string                                      { return "a reload" }
func (b trialBorrower) CanUse(p *hostpool.Pool) bool                    { return b.group.router.Route().Has(p) }
func (trialBorrower) Waited(context.Context, dsn.Addr, time.Time, bool) {}
