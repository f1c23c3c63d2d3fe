package pool

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// check resolves cfg and finds every fault in it, and changes nothing.
func (r *Registry) check(given alias.Config) (alias.Config, map[string]*poolSpec, error) {
	cfg, err := given.Resolve()
	if err != nil {
		return cfg, nil, err
	}
	var errs []error
	specs := map[string]*poolSpec{}
	for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
		specs[name], err = r.newSpec(name, cfg.Pools[name], chosenIn(given.Pools[name], cfg.Pools[name]))
		errs = append(errs, err)
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Aliases)) {
		h, spec := r.handles[fold(name)], specs[cfg.Aliases[name].Pool]
		if h != nil && spec != nil && h.engine != spec.source.Engine {
			errs = append(errs, fmt.Errorf("aliases.%s: it cannot move from %s to %s while its users run, as their SQL differs", name, h.engine, spec.source.Engine))
		}
	}
	return cfg, specs, errors.Join(errs...)
}

// apply puts a checked configuration in force, and cannot fail. The pool named
// restart is replaced even if it has not changed.
func (r *Registry) apply(cfg alias.Config, specs map[string]*poolSpec, restart string) {
	old := r.state.Load()
	next := &state{cfg: cfg, clusters: map[string]*cluster{}, takeovers: map[string]*takeover{}}
	for _, warning := range cfg.Warnings() {
		if !slices.Contains(old.cfg.Warnings(), warning) {
			r.events.publish("", event.Event{Kind: event.Warning, Message: warning})
		}
	}
	var begun []*takeover
	for name, spec := range specs {
		serving, t := old.clusters[name], old.takeovers[name]
		if latest := old.latest(name); latest == nil || name == restart || !latest.canResizeTo(spec) {
			serving, t = r.replace(serving, t, spec, needsOf(cfg, name))
		}
		if next.clusters[name] = serving; t != nil {
			next.takeovers[name] = t
		}
		if t != nil && t != old.takeovers[name] {
			begun = append(begun, t)
		}
	}
	r.install(next)
	for _, t := range begun {
		r.wg.Go(t.watch)
	}
}

// replace starts a pool in the place of previous, which may be nil, or of the takeover under way.
// It returns the pool that is to serve now, and the new takeover if there is one.
func (r *Registry) replace(previous *cluster, underWay *takeover, spec *poolSpec, needs aliasNeeds) (*cluster, *takeover) {
	if underWay != nil {
		previous = underWay.old
	}
	r.clusters++
	if previous == nil || !previous.sameDatabase(spec) {
		return newCluster(spec, r.clusters, r.events, needs, previous), nil
	}
	t := &takeover{registry: r, old: previous, epoch: previous.monitor.Snapshot().Epoch}
	if t.next = newCluster(spec, r.clusters, r.events, needs, previous); underWay != nil {
		return t.old, t
	}
	return t.next, t
}

// install binds the aliases to the pools of next, and retires the pools that it no longer has.
func (r *Registry) install(next *state) {
	old := r.state.Load()
	next.aliases = map[string]*handle{}
	members := map[*modeGroup][]*binding{}
	for name, a := range next.cfg.Aliases {
		g := next.clusters[a.Pool].group(a.Mode)
		b := r.bind(name, a, g)
		next.aliases[name], next.aliases[fold(name)] = b.handle, b.handle
		members[g] = append(members[g], b)
	}
	running := next.running()
	for _, c := range running {
		t := next.takeovers[c.name]
		if t != nil && t.next != c {
			t = nil
		}
		c.takeover.Store(t)
	}
	for g, bindings := range members {
		g.setMembers(bindings)
	}
	r.state.Store(next)

	for name := range old.cfg.Aliases {
		if next.aliases[fold(name)] == nil {
			old.aliases[name].end(fmt.Errorf("standfast: %w %q: a reload has removed it", ErrUnknownAlias, name))
		}
	}
	for _, c := range running {
		needs := needsOf(next.cfg, c.name)
		for _, mode := range needs.modes {
			if g := c.group(mode); members[g] == nil { // the other pool of a takeover serves
				g.setMembers(nil)
			}
		}
		c.finishReload(new(next.cfg.Pools[c.name]), needs)
	}
	for _, c := range old.running() {
		if !slices.Contains(running, c) {
			r.retire(c)
		}
	}
}

// aliasNeeds is what the aliases of a pool need from it.
type aliasNeeds struct {
	modes    []failover.Mode
	failFast bool
}

func needsOf(cfg alias.Config, pool string) (needs aliasNeeds) {
	for _, a := range cfg.Aliases {
		if a.Pool != pool {
			continue
		}
		if needs.failFast = needs.failFast || a.FailFast; !slices.Contains(needs.modes, a.Mode) {
			needs.modes = append(needs.modes, a.Mode)
		}
	}
	return needs
}

// bind returns the binding of an alias, which is the one it has if nothing has changed.
func (r *Registry) bind(name string, cfg alias.Alias, g *modeGroup) *binding {
	h := r.handles[fold(name)]
	if h == nil {
		h = &handle{registry: r, engine: g.cluster.source.Engine, waitObservers: &r.waits, closing: r.closing}
		h.watchCap()
		h.db.Store(newDB(h))
		r.handles[fold(name)] = h
	}
	if b := h.binding.Load(); b != nil && b.err == nil && b.name == name && reflect.DeepEqual(b.cfg, cfg) && b.group == g {
		return b
	}
	b := &binding{handle: h, name: name, cfg: cfg, policy: policyOf(cfg, g.cluster.cfg), group: g}
	if cfg.FailFast {
		b.gate = g.watcher.Gate(name)
	}
	if cfg.Mode != failover.StrictWriter {
		b.ownWrites = b.newOwnWrites()
	}
	return b
}
