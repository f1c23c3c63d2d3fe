package pool

import (
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// load counts the callers who hold or await a connection, by their alias.
type load struct {
	held, queued map[*handle]int
	// outdated counts by host the connections that are held in pools which no longer serve.
	outdated map[poolHost]int
}

type poolHost struct {
	pool string
	addr dsn.Addr
}

// outdatedLoad counts the callers on the hosts that no longer serve. The others add theirs as they are described.
func (r *Registry) outdatedLoad(s *state) load {
	l := load{held: map[*handle]int{}, queued: map[*handle]int{}, outdated: map[poolHost]int{}}
	for _, h := range r.hosts(s) {
		if !s.serves(h) {
			holders := h.Stats().Holders
			l.add(holders, h.Waiters())
			l.outdated[poolHost{h.cluster.name, h.Addr()}] += len(holders)
		}
	}
	return l
}

// add takes in the callers of one host, and returns how many of them wait.
func (l load) add(holders []hostpool.Borrower, waiters map[hostpool.Borrower]int) (waiting int) {
	for _, holder := range holders {
		if b, isAlias := holder.(*binding); isAlias {
			l.held[b.handle]++
		}
	}
	for waiter, callers := range waiters {
		waiting += callers
		if b, isAlias := waiter.(*binding); isAlias {
			l.queued[b.handle] += callers
		}
	}
	return waiting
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
