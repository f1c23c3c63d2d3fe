package pool

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/catchup"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/wiring/hoststate"
)

// probeRoundPause is the least time between two rounds of probes that bookmarks ask for.
const probeRoundPause = 250 * time.Millisecond

var errNoWriter = errors.New("there is no writer")

// epoch changes whenever acknowledged commits may have been lost, by a reload too.
func (c *cluster) epoch(snapshot *hoststate.Snapshot) uint64 { return c.id<<40 + snapshot.Epoch }

func (c *cluster) hadWriter() bool { return c.lastWriter.Load() != nil }

// writerHistory is that of the latest writer, or zero.
func (c *cluster) writerHistory() uint64 {
	if report := c.lastWriter.Load(); report != nil {
		return report.History()
	}
	return 0
}

// onlyReaders reports whether the pool lists no writer, and is not just waiting for one.
func (c *cluster) onlyReaders() bool {
	r := c.toWriter.router.Route()
	if slices.ContainsFunc(r.Snapshot.Hosts, func(h hoststate.Host) bool { return h.State != hoststate.Reader }) {
		return false
	}
	return r.Snapshot.SingleHost || time.Now().After(r.WaitUntil)
}

// sampler returns the writer's, and its report. It returns nil if there is no writer.
func (c *cluster) sampler() (*catchup.Sampler, *engine.Report) {
	r := c.toWriter.router.Route()
	if !r.Ready() {
		return nil, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.hosts[r.Hosts[0].Addr]; h != nil {
		return h.sampler, &r.Hosts[0].Report
	}
	return nil, nil
}

// written returns the writer's position from a query begun after since. If it has none, or
// cannot be asked, that has only its history.
func (c *cluster) written(ctx context.Context, since time.Time) (at position.Position, err error) {
	sampler, writer := c.sampler()
	switch {
	case sampler == nil:
		return at, errNoWriter
	case !c.cfg.Topology.MultiWriter: // or a write may have gone to any of them
		at, err = sampler.Take(ctx, catchup.Request{BootID: writer.BootID, Since: since})
	}
	if !at.Known() {
		at.History = writer.History()
	}
	if err == nil {
		c.noPositions.Store(!at.Known())
	}
	return at, err
}

// probeRound is the latest round of probes that a bookmark has asked for.
type probeRound struct {
	mu       sync.Mutex // taken before the monitor's lock
	began    time.Time
	rechecks []hoststate.Recheck
}

// awaitProbes returns once the hosts that answer have been probed after since, or ctx has ended.
func (c *cluster) awaitProbes(ctx context.Context, since time.Time) {
	rechecks, wait := c.probeRoundSince(since)
	for wait > 0 && task.Sleep(ctx, wait) == nil {
		rechecks, wait = c.probeRoundSince(since)
	}
	c.await(ctx, func(s *hoststate.Snapshot) bool {
		return !slices.ContainsFunc(rechecks, func(r hoststate.Recheck) bool { return !s.Answers(r) && !s.Host(r.Addr).Silent })
	})
}

// probeRoundSince returns a round that began after since, or how long it is until one may.
func (c *cluster) probeRoundSince(since time.Time) (_ []hoststate.Recheck, wait time.Duration) {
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
	for _, h := range c.monitor.Snapshot().Hosts {
		if h.State.Usable() {
			s.rechecks = append(s.rechecks, c.monitor.Recheck(hoststate.Fault{Addr: h.Addr, Kind: hoststate.ConnLost}))
		}
	}
	return s.rechecks, 0
}
