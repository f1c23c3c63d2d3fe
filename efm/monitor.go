package efm

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Monitor watches the calls on one host. Its goroutine starts with the first
// call, and ends when there has been none for the disposal time. It is safe for
// concurrent use.
//
// It is wiring for package pool. Applications do not use it.
type Monitor struct {
	cfg     Config
	host    wiring.EFM
	ctx     context.Context
	cancel  context.CancelFunc
	wg      sync.WaitGroup
	running atomic.Bool

	mu     sync.Mutex // guards guards and their sweep fields, and changes to running
	guards map[*guard]struct{}
}

// guard counts the waits of one connection. A call pays two atomic additions
// for it: the sweep finds a stuck call by a count that does not move.
type guard struct {
	monitor *Monitor
	idle    *atomic.Bool
	// state holds the waits in progress in its low half, and the finished ones
	// in its high half.
	state atomic.Uint64

	seen  uint64    // the state at the last sweep
	since time.Time // when it was first seen
}

func (g *guard) Enter() {
	g.state.Add(1)
	if !g.monitor.running.Load() {
		g.monitor.start()
	}
}

func (g *guard) Exit() { g.state.Add(1<<32 - 1) }

// NewMonitor is wiring for package pool. The monitor has no goroutine yet.
func NewMonitor(cfg Config, host wiring.EFM) *Monitor {
	m := &Monitor{cfg: cfg.WithDefaults(), host: host, guards: map[*guard]struct{}{}}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m
}

// Guard returns the guard of a new connection, and a function to call once
// that is closed. A wait does not count while idle is true: after a slow write,
// pgx can leave a read pending on a connection that nobody uses.
func (m *Monitor) Guard(idle *atomic.Bool) (_ wire.Guard, forget func()) {
	g := &guard{monitor: m, idle: idle}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.guards[g] = struct{}{}
	return g, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.guards, g)
	}
}

// Close ends the goroutines and the probe connection.
func (m *Monitor) Close() {
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	m.wg.Wait()
}

func (m *Monitor) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.running.Swap(true) && m.ctx.Err() == nil {
		m.wg.Go(m.run)
	}
}

func (m *Monitor) run() {
	period := m.host.StallAfter
	if *m.cfg.Enabled {
		period = min(period, m.cfg.DetectionTime, m.cfg.Interval)
	}
	ticker := time.NewTicker(max(period/10, time.Millisecond))
	defer ticker.Stop()
	check := hostCheck{cfg: m.cfg, host: m.host}
	defer check.close()

	var stalledAt time.Time
	workedAt := time.Now()
	for {
		now := time.Now()
		longest, worked := m.sweep(now)
		if worked {
			workedAt = now
		} else if now.Sub(workedAt) >= m.cfg.DisposalTime && m.dispose(now) {
			return
		}
		if longest >= m.host.StallAfter && now.Sub(stalledAt) >= m.host.StallAfter {
			stalledAt = now
			m.host.Stalled()
		}
		check.step(m.ctx, now, *m.cfg.Enabled && longest >= m.cfg.DetectionTime)
		select {
		case <-m.ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// sweep returns the longest wait in progress, and whether any connection is
// waiting or has been used since the last sweep.
func (m *Monitor) sweep(now time.Time) (longest time.Duration, worked bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sweepLocked(now)
}

func (m *Monitor) sweepLocked(now time.Time) (longest time.Duration, worked bool) {
	for g := range m.guards {
		switch state := g.state.Load(); {
		case state != g.seen:
			g.seen, g.since, worked = state, now, true
		case g.idle.Load():
			g.since = now
		case uint32(state) > 0:
			longest, worked = max(longest, now.Sub(g.since)), true
		}
	}
	return longest, worked
}

// dispose reports whether the goroutine may end. A call that starts meanwhile
// either shows in the last sweep, or finds running false and starts a new one.
func (m *Monitor) dispose(now time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.running.Store(false)
	_, worked := m.sweepLocked(now)
	m.running.Store(worked)
	return !worked
}
