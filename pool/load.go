package pool

import (
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
)

// load counts the callers who hold or await a connection, over old pools and new.
type load struct {
	held, queued map[*handle]int
	// queuedAt has the same callers as queued, so that the two figures agree.
	queuedAt map[*host]int
	// outdated counts by host the connections that are held in pools which no longer serve.
	outdated map[poolHost]int
}

type poolHost struct {
	pool string
	addr dsn.Addr
}

func (r *Registry) load(s *state) load {
	l := load{held: map[*handle]int{}, queued: map[*handle]int{}, queuedAt: map[*host]int{}, outdated: map[poolHost]int{}}
	for _, h := range r.hosts(s) {
		holders := h.Stats().Holders
		if !s.serves(h) {
			l.outdated[poolHost{h.cluster.name, h.Addr()}] += len(holders)
		}
		for _, holder := range holders {
			if b, isAlias := holder.(*binding); isAlias {
				l.held[b.handle]++
			}
		}
		for waiter, callers := range h.Waiters() {
			l.queuedAt[h] += callers
			if b, isAlias := waiter.(*binding); isAlias {
				l.queued[b.handle] += callers
			}
		}
	}
	return l
}

// hosts returns every host on which a caller may hold a connection, those of retired clusters too.
func (r *Registry) hosts(s *state) (all []*host) {
	clusters := s.running()
	r.retiredMu.Lock()
	for _, c := range r.retired {
		if !slices.Contains(clusters, c) {
			clusters = append(clusters, c)
		}
	}
	r.retiredMu.Unlock()
	for _, c := range clusters {
		c.eachHost(func(h *host) { all = append(all, h) })
	}
	return all
}

// serves reports whether new calls can go to h.
func (s *state) serves(h *host) bool {
	c := h.cluster
	c.mu.Lock()
	defer c.mu.Unlock()
	return s.clusters[c.name] == c && c.hosts[h.Addr()] == h
}
