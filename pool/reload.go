package pool

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/phrase"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// Reload puts cfg in force, or returns its faults and changes nothing. It does
// not wait for a database.
//
// Handles follow their alias, and calls in flight finish where they are. A pool
// keeps its connections if at most its sizes, lifetimes, acquire timeout and
// mode have changed. Any other change replaces it as [Registry.Restart] does.
// The handle of a removed alias returns [ErrUnknownAlias] until a reload brings
// it back. An alias cannot move to another engine. The audit section is checked,
// but an open trail keeps its settings.
func (r *Registry) Reload(cfg alias.Config) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.state.Load().closed {
		return fmt.Errorf("standfast: %w", ErrClosed)
	}
	cfg, specs, err := r.check(cfg)
	if err != nil {
		r.events.publish("", event.Event{Kind: event.Warning, Message: "a reload was refused, and the configuration stays as it was", Err: err})
		return err
	}
	r.apply(cfg, specs, "")
	r.events.publish("", event.Event{
		Kind: event.Reloaded,
		Message: fmt.Sprintf("a new configuration is in force, with %s on %s",
			phrase.Count(len(cfg.Aliases), "alias", "aliases"), phrase.Count(len(cfg.Pools), "pool", "pools")),
	})
	return nil
}

// Restart gives the pool under an alias new connections and monitors, for all
// the aliases on it. Calls in flight finish on the old ones, and no call fails:
// if the new pool cannot connect, the old one serves until it can.
// What is known about former writers is kept.
func (r *Registry) Restart(name string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	h, err := r.find(name)
	if err != nil {
		return err
	}
	s, b := r.state.Load(), h.binding.Load()
	specs := s.specs()
	if specs[b.cfg.Pool], err = r.newSpec(b.cfg.Pool, s.cfg.Pools[b.cfg.Pool], specs[b.cfg.Pool].chosen); err != nil {
		r.events.publish(b.cfg.Pool, event.Event{Kind: event.Warning, Alias: b.name, Message: "a restart was refused, and the pool stays as it was", Err: err})
		return err
	}
	r.apply(s.cfg, specs, b.cfg.Pool)
	r.events.publish(b.cfg.Pool, event.Event{Kind: event.Reloaded, Alias: b.name, Message: "the pool has been restarted"})
	return nil
}

// AcceptWriter overrules the refusal of a host, and makes it the writer of a pool
// at once. Use it when you know better than the evidence, as after a restore from
// a backup. Writes that only another host has are then out of reach.
//
// host is host:port, or just the name if no other host of the pool has it. Where several
// addresses of a name accept writes, give the IP. The host must accept writes. The pool's
// other hosts that do become former writers.
func (r *Registry) AcceptWriter(pool, host string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.state.Load()
	if s.closed {
		return fmt.Errorf("standfast: %w", ErrClosed)
	}
	names := slices.Sorted(maps.Keys(s.clusters))
	i := slices.IndexFunc(names, func(name string) bool { return fold(name) == fold(pool) })
	if i < 0 {
		return fmt.Errorf("standfast: unknown pool %q; the pools are [%s]", pool, strings.Join(names, ", "))
	}
	if t := s.takeovers[names[i]]; t != nil { // both pools must know, and the one that serves gives the answer
		_, _ = t.old.monitor.AcceptWriter(host), t.next.monitor.AcceptWriter(host)
	}
	if err := s.clusters[names[i]].monitor.AcceptWriter(host); err != nil {
		return fmt.Errorf("standfast: pool %q: %w", names[i], err)
	}
	return nil
}

// Test opens one new connection for an alias, hooks included, has a query
// answered on it, and closes it. With exactly_once it also checks that the commit
// table can be used or made, and makes none. It works while the pool is busy. Where no host
// suits, it says why for each, and does not wait for a failover.
func (r *Registry) Test(ctx context.Context, name string) error {
	h, err := r.find(name)
	if err != nil {
		return err
	}
	return runAside(ctx, func() *binding { return r.onLatestPool(h.binding.Load()) }, func(b *binding, link *engine.Link) error {
		if !b.policy.ExactlyOnce {
			return nil
		}
		return b.cluster().commits.Check(ctx, link.Conn)
	})
}

// runAside opens a connection beside those of the pool, and lends it to use. present returns the alias's binding.
func runAside(ctx context.Context, present func() *binding, use func(*binding, *engine.Link) error) error {
	for {
		b := present()
		if b.err != nil {
			return b.err
		}
		r := b.route()
		if r.Ready() {
			picked := b.group.router.Pick(r)
			if err := picked.RunAside(ctx, func(link *engine.Link) error { return use(b, link) }); err != nil {
				return fmt.Errorf("standfast: pool %q: %s: %w", b.cluster().name, picked.Addr().Label(), err)
			}
			return nil
		}
		if r.Snapshot.First(hoststate.Unknown) == nil {
			return r.Err
		}
		if err := b.awaitRoute(ctx, r); err != nil {
			return err
		}
	}
}
