package topology

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Monitor watches the hosts of one pool alias, with one goroutine for each. It
// is safe for concurrent use.
//
// It is wiring for package pool. Applications do not use it.
type Monitor struct {
	ctx      context.Context // ends with Close
	cancel   context.CancelFunc
	wg       sync.WaitGroup
	snapshot atomic.Pointer[hoststate.Snapshot]

	mu          sync.Mutex // guards the fields below; never held during I/O
	cluster     *cluster
	loops       map[*member]*probeLoop
	wokenRound  uint64 // the latest round for which the loops have been woken
	refreshedAt time.Time
	graceEnd    *time.Timer
}

// NewMonitor is wiring for package pool. The monitor does nothing until Watch
// is called. previous, if not nil, is the monitor that a reload replaces: what
// it knows about former writers is kept.
func NewMonitor(cfg Config, pool wiring.Topology, previous *Monitor) *Monitor {
	var old *cluster
	if previous != nil {
		previous.mu.Lock()
		defer previous.mu.Unlock()
		old = previous.cluster
	}
	m := &Monitor{cluster: newCluster(cfg.WithDefaults(), pool, old, time.Now()), loops: map[*member]*probeLoop{}}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m
}

// Close ends the goroutines and their connections.
func (m *Monitor) Close() {
	m.mu.Lock()
	m.cancel()
	if m.graceEnd != nil {
		m.graceEnd.Stop()
	}
	m.mu.Unlock()
	m.wg.Wait()
}

// Watch starts the probes, or changes the modes for which a host is sought.
func (m *Monitor) Watch(demand wiring.Demand) {
	m.update(func(c *cluster) {
		if c.demand != demand {
			c.demand = demand
			c.startRound()
		}
	})
}

// Snapshot returns the latest state of the hosts. It takes no lock.
func (m *Monitor) Snapshot() *hoststate.Snapshot { return m.snapshot.Load() }

// Refresh asks for a probe of every host, unless one was just asked for.
func (m *Monitor) Refresh() {
	m.update(func(c *cluster) {
		if now := time.Now(); c.rest.active() {
			c.wake(now)
		} else if now.Sub(m.refreshedAt) >= c.cfg.StallAfter/2 {
			m.refreshedAt = now
			c.startRound()
		}
	})
}

// Recheck asks for a probe of every host, because one of them has failed a
// caller. No new connection to that one is admitted until the answers are in.
func (m *Monitor) Recheck(fault hoststate.Fault) hoststate.Recheck {
	recheck := hoststate.Recheck{Addr: fault.Addr}
	m.updateHost(fault.Addr, func(c *cluster, h *member) {
		defer m.wakeLoop(h)
		if c.leaves(fault.Err) && fault.Kind == hoststate.ShuttingDown {
			h.conn.letGo(false)
			fault.Kind = hoststate.Dead
		}
		switch fault.Kind {
		case hoststate.Dead:
			c.markDown(h, fault.Err)
			c.startRound()
			return
		case hoststate.Full:
			if c.noteFailedConnect(h); c.sole() && h.failedRound == 0 { // there is no other way to its server
				h.conn.letGo(false)
			}
			return
		case hoststate.Unused:
			if c.mayRest() && c.searchingAt.IsZero() {
				h.conn.letGo(true)
			}
			return
		case hoststate.NeedsNewConn:
			h.redial = true
		}
		if fault.Err != nil {
			c.noteFailedConnect(h)
		}
		if h == c.writer && !c.multiWriter() && !fault.Server.Matches(h.report.Server()) {
			c.epoch++ // it was a second server behind a balancer, whose end no probe will show
		}
		c.recheck(h)
		recheck.Round = h.recheckRound
	})
	return recheck
}

func (m *Monitor) updateHost(addr dsn.Addr, change func(*cluster, *member)) {
	m.update(func(c *cluster) {
		if h := c.find(addr); h != nil {
			change(c, h)
		}
	})
}

// update changes the state machine, and acts on the result.
func (m *Monitor) update(change func(*cluster)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil {
		return
	}
	c, now := m.cluster, time.Now()
	change(c)
	c.decide(now)
	if m.graceEnd == nil && !c.graceUntil.IsZero() {
		m.graceEnd = time.AfterFunc(time.Until(c.graceUntil), func() { m.update(func(*cluster) {}) })
	}
	old := m.snapshot.Load()
	restEnded := old != nil && old.Resting && !c.rest.active()
	if snapshot := c.snapshot(old, now); snapshot != nil {
		c.pool.Observe(snapshot)
		m.snapshot.Store(snapshot)
		if old != nil {
			close(old.Replaced)
		}
	}
	m.syncLoops(c.updateSearch(now) || m.wokenRound != c.round || restEnded)
	m.wokenRound = c.round
}
