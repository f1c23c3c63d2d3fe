package ownwrites

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/task"
)

// probeRoundPause is the least time between two rounds of probes that bookmarks ask for.
const probeRoundPause = 250 * time.Millisecond

// probeRound is the latest round of probes that a bookmark has asked for.
type probeRound struct {
	mu       sync.Mutex // taken before the monitor's lock
	began    time.Time
	rechecks []hoststate.Recheck
}

// awaitProbes returns once the hosts that answer have been probed after since, or ctx has ended.
func (c *Cluster) awaitProbes(ctx context.Context, since time.Time) {
	rechecks, wait := c.probeRoundSince(since)
	for wait > 0 && task.Sleep(ctx, wait) == nil {
		rechecks, wait = c.probeRoundSince(since)
	}
	c.hosts.Await(ctx, func(s *hoststate.Snapshot) bool {
		return !slices.ContainsFunc(rechecks, func(r hoststate.Recheck) bool { return !s.Answers(r) && !s.Host(r.Addr).Silent })
	})
}

// probeRoundSince returns a round that began after since, or how long it is until one may.
func (c *Cluster) probeRoundSince(since time.Time) (_ []hoststate.Recheck, wait time.Duration) {
	s := &c.probeRound
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.began.After(since) {
		return s.rechecks, 0
	}
	if wait = probeRoundPause - time.Since(s.began); wait > 0 {
		return nil, wait
	}
	s.began, s.rechecks = time.Now(), nil
	for _, h := range c.hosts.Snapshot().Hosts {
		if h.State.Usable() {
			s.rechecks = append(s.rechecks, c.hosts.Recheck(hoststate.Fault{Addr: h.Addr, Kind: hoststate.ConnLost}))
		}
	}
	return s.rechecks, 0
}
