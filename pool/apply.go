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
func (r *Registry) check(cfg alias.Config) (alias.Config, map[string]*poolSpec, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		return cfg, nil, err
	}
	var errs []error
	specs := map[string]*poolSpec{}
	for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
		specs[name], err = r.newSpec(name, cfg.Pools[name])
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
	for name, spec := range specs {
		c := old.clusters[name]
		if c == nil || name == restart || !c.canResizeTo(spec) {
			r.clusters++
			c = newCluster(spec, r.clusters, r.events, modes[name], c)
		}
		next.clusters[name] = c
	}

	members := map[*modeGroup][]*binding{}
	for name, a := range cfg.Aliases {
		g := next.clusters[a.Pool].group(a.Mode)
		b := r.bind(name, a, g)
		next.aliases[name], next.aliases[fold(name)] = b.handle, b.handle
		members[g] = append(members[g], b)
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
	for name, c := range next.clusters {
		c.finishReload(specs[name].cfg, modes[name])
	}
	for name, c := range old.clusters {
		if next.clusters[name] != c {
			r.retire(c)
		}
	}
}

// bind returns the binding of an alias, which is the one it has if nothing has changed.
func (r *Registry) bind(name string, cfg alias.Alias, g *modeGroup) *binding {
	h := r.handles[fold(name)]
	if h == nil {
		h = &handle{engine: g.cluster.source.Engine, waitObservers: &r.waits, closing: r.closing}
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
	if usesReaders(cfg.Mode) {
		b.ownWrites = b.newOwnWrites()
	}
	return b
}
