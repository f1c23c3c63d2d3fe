package efm

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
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
	conn    wiring.Watched
	// state holds the waits in progress in its low half, and the finished ones
	// in its high half.
	state atomic.Uint64

	seen   uint64        // the state at the last sweep
	since  time.Time     // when it was first seen
	waited time.Duration // in that state, at the last sweep
}

func (g *guard) Enter() {
	g.state.Add(1)
	if !g.monitor.running.Load() {
		g.monitor.start()
	}
}

func (g *guard) Exit() { g.state.Add(1<<32 - 1) }

func (g *guard) Waited() (waited time.Duration, waiting bool) {
	g.monitor.mu.Lock()
	defer g.monitor.mu.Unlock()
	state := g.state.Load()
	if state == g.seen {
		waited = g.waited
	}
	return waited, uint32(state) > 0
}

// NewMonitor is wiring for package pool. The monitor has no goroutine yet.
func NewMonitor(cfg Config, host wiring.EFM) *Monitor {
	m := &Monitor{cfg: cfg.WithDefaults(), host: host, guards: map[*guard]struct{}{}}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m
}

// Guard returns the guard of a new connection, and a function to call once that is closed.
func (m *Monitor) Guard(conn wiring.Watched) (_ wire.Guard, forget func()) {
	g := &guard{monitor: m, conn: conn}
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
	tick := max(period/10, time.Millisecond)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	checks := serverChecks{cfg: m.cfg, host: m.host, byServer: map[engine.Server]*serverCheck{}}
	defer checks.close()

	// now leaves out the time for which this process was paused.
	now, sweptAt := time.Now(), time.Now()
	workedAt, stalledAt := now, time.Time{}
	for {
		found := m.sweep(now)
		if found.worked {
			workedAt = now
		} else if now.Sub(workedAt) >= m.cfg.DisposalTime && m.dispose(now) {
			return
		}
		if found.longestWait >= m.host.StallAfter && now.Sub(stalledAt) >= m.host.StallAfter {
			stalledAt = now
			m.host.Stalled()
		}
		checks.step(m.ctx, now, found.stuck)
		select {
		case <-m.ctx.Done():
			return
		case <-ticker.C:
		}
		now, sweptAt = now.Add(min(time.Since(sweptAt), 2*tick)), time.Now()
	}
}

// findings are those of one sweep.
type findings struct {
	longestWait time.Duration
	// stuck lists the servers on which a call has waited for the detection time.
	stuck []engine.Server
	// worked is true if any connection is waiting, or has been used since the last sweep.
	worked bool
}

func (m *Monitor) sweep(now time.Time) findings {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sweepLocked(now)
}

func (m *Monitor) sweepLocked(now time.Time) (found findings) {
	for g := range m.guards {
		g.waited = 0
		switch state := g.state.Load(); {
		case state != g.seen:
			g.seen, g.since, found.worked = state, now, true
		case g.conn.Idle():
			g.since = now
		case uint32(state) > 0:
			g.waited = now.Sub(g.since)
			found.longestWait, found.worked = max(found.longestWait, g.waited), true
			if *m.cfg.Enabled && g.waited >= m.cfg.DetectionTime {
				found.stuck = append(found.stuck, g.conn.Server())
			}
		}
	}
	return found
}

// dispose reports whether the goroutine may end. A call that starts meanwhile
// either shows in the last sweep, or finds running false and starts a new one.
func (m *Monitor) dispose(now time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.running.Store(false)
	worked := m.sweepLocked(now).worked
	m.running.Store(worked)
	return !worked
}
