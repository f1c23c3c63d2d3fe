package pool

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/event"
)

// check resolves cfg and finds every fault in it, and changes nothing.
func (r *Registry) check(cfg alias.Config) (alias.Config, map[string]*blueprint, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		return cfg, nil, err
	}
	var errs []error
	plans := map[string]*blueprint{}
	for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
		plans[name], err = r.plan(name, cfg.Pools[name])
		errs = append(errs, err)
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Aliases)) {
		h, plan := r.handles[fold(name)], plans[cfg.Aliases[name].Pool]
		if h != nil && plan != nil && h.engine != plan.source.Engine {
			errs = append(errs, fmt.Errorf("aliases.%s: it cannot move from %s to %s while its users run, as their SQL differs", name, h.engine, plan.source.Engine))
		}
	}
	return cfg, plans, errors.Join(errs...)
}

// apply puts a checked configuration in force, and cannot fail. The pool named
// restart is replaced even if it has not changed.
func (r *Registry) apply(cfg alias.Config, plans map[string]*blueprint, restart string) {
	old := r.state.Load()
	next := &state{cfg: cfg, clusters: map[string]*cluster{}, aliases: map[string]*handle{}}
	for _, warning := range cfg.Warnings() {
		if !slices.Contains(old.cfg.Warnings(), warning) {
			r.events.publish("", event.Event{Kind: event.Warning, Message: warning})
		}
	}
	modes := map[string][]failover.Mode{}
	for _, a := range cfg.Aliases {
		if !slices.Contains(modes[a.Pool], a.Mode) {
			modes[a.Pool] = append(modes[a.Pool], a.Mode)
		}
	}
	for name, plan := range plans {
		c := old.clusters[name]
		if c == nil || name == restart || !c.resizes(plan) {
			r.clusters++
			c = newCluster(plan, r.clusters, r.events, modes[name], c)
		}
		next.clusters[name] = c
	}

	members := map[*lane][]*binding{}
	for name, a := range cfg.Aliases {
		l := next.clusters[a.Pool].lane(a.Mode)
		b := r.bind(name, a, l)
		next.aliases[name], next.aliases[fold(name)] = b.handle, b.handle
		members[l] = append(members[l], b)
	}
	for l, bindings := range members {
		l.seat(bindings)
	}
	r.state.Store(next)

	for name := range old.cfg.Aliases {
		if next.aliases[fold(name)] == nil {
			old.aliases[name].end(fmt.Errorf("standfast: %w %q: a reload has removed it", ErrUnknownAlias, name))
		}
	}
	for name, c := range next.clusters {
		c.settle(plans[name].cfg, modes[name])
	}
	for name, c := range old.clusters {
		if next.clusters[name] != c {
			r.retire(c)
		}
	}
}

// bind returns the binding of an alias, which is the one it has if nothing has changed.
func (r *Registry) bind(name string, cfg alias.Alias, l *lane) *binding {
	h := r.handles[fold(name)]
	if h == nil {
		h = &handle{engine: l.cluster.source.Engine}
		h.db.Store(newDB(h))
		r.handles[fold(name)] = h
	}
	if b := h.binding.Load(); b != nil && b.err == nil && b.name == name && b.cfg == cfg && b.lane == l {
		return b
	}
	b := &binding{handle: h, name: name, cfg: cfg, lane: l}
	if cfg.FailFast {
		b.gate = l.watcher.Gate(name)
	}
	return b
}

// seat puts the lane's bindings in force, and announces each alias that trips or
// clears by the move.
func (l *lane) seat(bindings []*binding) {
	l.watcher.Hold(func() {
		l.members.Store(&bindings)
		for _, b := range bindings {
			old := b.handle.binding.Load()
			was := old != nil && old.err == nil && old.gate.Err() != nil
			if tripped, is := errors.AsType[*failfast.TrippedError](b.gate.Err()); is && !was {
				l.announce(b, tripped.Cause)
			} else if was && !is {
				l.announce(old, nil)
			}
		}
	})
	for _, b := range bindings {
		if !b.current() {
			b.handle.rebind(b)
		}
	}
}
