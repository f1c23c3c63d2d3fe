package hostwatch

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/topology"
)

// Monitor watches the hosts of one pool alias, with one goroutine for each. It
// is safe for concurrent use.
type Monitor struct {
	life context.Context
	end  context.CancelFunc
	wg   sync.WaitGroup
	view atomic.Pointer[roster.View]

	mu       sync.Mutex // guards the fields below; never held during I/O
	cluster  *cluster
	scouts   map[*member]*scout
	poked    uint64 // the round that the scouts know of
	lookedAt time.Time
	graceEnd *time.Timer
}

// scout is the goroutine that probes one host.
type scout struct {
	wake    chan struct{}
	dismiss context.CancelFunc
	abandon context.CancelFunc // ends the probe in flight; nil between probes
}

// Start begins to probe. A previous monitor, if any, hands on what it knows
// about former writers.
func Start(cfg topology.Config, pool roster.Pool, previous *Monitor) *Monitor {
	c := newCluster(cfg.WithDefaults(), pool, time.Now())
	if previous != nil {
		previous.mu.Lock()
		c.inherit(previous.cluster)
		previous.mu.Unlock()
	}
	m := &Monitor{cluster: c, scouts: map[*member]*scout{}}
	m.life, m.end = context.WithCancel(context.Background())
	m.update(func(*cluster) {})
	return m
}

// Close ends the goroutines and their connections.
func (m *Monitor) Close() {
	m.mu.Lock()
	m.end()
	if m.graceEnd != nil {
		m.graceEnd.Stop()
	}
	m.mu.Unlock()
	m.wg.Wait()
}

// View returns the latest view.
func (m *Monitor) View() *roster.View { return m.view.Load() }

// SetDemand tells the monitor what to search for.
func (m *Monitor) SetDemand(d roster.Demand) {
	m.update(func(c *cluster) {
		if c.pool.Demand != d {
			c.pool.Demand = d
			c.look()
		}
	})
}

// Look asks for a probe of every host, unless one was just asked for.
func (m *Monitor) Look() {
	m.update(func(c *cluster) {
		if now := time.Now(); now.Sub(m.lookedAt) >= c.cfg.StallAfter/2 {
			m.lookedAt = now
			c.look()
		}
	})
}

// Doubt asks for a probe of every host, because the one at addr has failed a
// caller. No new connection to it is admitted until the answers are in. With
// redial, the monitor's open connection does not count as proof of life.
func (m *Monitor) Doubt(addr dsn.Addr, redial bool) roster.Doubt {
	d := roster.Doubt{Addr: addr}
	m.updateHost(addr, func(c *cluster, h *member) {
		h.redial = h.redial || redial
		c.doubt(h)
		d.Round = h.doubted
	})
	return d
}

// Retire has every connection to addr replaced, the monitor's too, so that the
// name is resolved afresh.
func (m *Monitor) Retire(addr dsn.Addr) {
	m.updateHost(addr, func(c *cluster, h *member) {
		h.generation++
		h.redial = true
		c.doubt(h)
	})
}

// Condemn marks a host as down on another's evidence, until it answers again.
func (m *Monitor) Condemn(addr dsn.Addr, err error) {
	m.updateHost(addr, func(c *cluster, h *member) {
		c.lose(h, err)
		c.look()
	})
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
	if m.life.Err() != nil {
		return
	}
	c, now := m.cluster, time.Now()
	change(c)
	c.decide(now)
	if m.graceEnd == nil && !c.graceUntil.IsZero() {
		m.graceEnd = time.AfterFunc(time.Until(c.graceUntil), func() { m.update(func(*cluster) {}) })
	}
	old := m.view.Load()
	if view := c.view(old, now); view != nil {
		c.pool.Observe(view)
		m.view.Store(view)
		if old != nil {
			close(old.Replaced)
		}
	}
	m.direct(c.pace(now) || m.poked != c.round)
	m.poked = c.round
}

// direct keeps one scout on each member, and wakes them if they may be due sooner.
func (m *Monitor) direct(wake bool) {
	all := slices.Concat(m.cluster.members, m.cluster.seeds)
	for h, s := range m.scouts {
		if !slices.Contains(all, h) {
			s.dismiss()
			delete(m.scouts, h)
		}
	}
	for _, h := range all {
		s := m.scouts[h]
		if s == nil {
			ctx, dismiss := context.WithCancel(m.life)
			s = &scout{wake: make(chan struct{}, 1), dismiss: dismiss}
			m.scouts[h] = s
			prober := m.cluster.pool.Prober(h.addr)
			m.wg.Go(func() { m.watch(ctx, h, s, prober) })
		}
		if h.silent && h.asked < h.recalled && s.abandon != nil {
			s.abandon() // its packets were lost, and TCP is in no hurry to send them again
		}
		if wake {
			select {
			case s.wake <- struct{}{}:
			default:
			}
		}
	}
}

func (m *Monitor) watch(ctx context.Context, h *member, s *scout, prober engine.Prober) {
	defer prober.Close()
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for ctx.Err() == nil {
		m.mu.Lock()
		now := time.Now()
		wait := m.cluster.due(h, now).Sub(now)
		m.mu.Unlock()
		if wait <= 0 {
			m.probe(ctx, h, s, prober)
			continue
		}
		timer.Reset(wait)
		select {
		case <-ctx.Done():
		case <-s.wake:
		case <-timer.C:
		}
	}
}

func (m *Monitor) probe(ctx context.Context, h *member, s *scout, prober engine.Prober) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	m.mu.Lock()
	redial := m.cluster.begin(h, time.Now())
	s.abandon = abandon
	m.mu.Unlock()

	done := false // guarded by m.mu
	overdue := time.AfterFunc(grace, func() {
		m.update(func(*cluster) { h.silent = h.silent || !done })
	})
	defer overdue.Stop()
	if redial {
		prober.Close()
	}
	answer, err := prober.Probe(ctx)
	if h.seed {
		prober.Close() // next time the name may lead elsewhere
	}
	m.update(func(c *cluster) {
		done, s.abandon = true, nil
		if ctx.Err() == nil {
			c.finish(h, answer, err, time.Now())
		}
	})
}
