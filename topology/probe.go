package topology

import (
	"context"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task/awake"
)

// probeLoop is the goroutine that probes one host.
type probeLoop struct {
	wake    chan struct{}
	stop    context.CancelFunc
	abandon context.CancelFunc // ends the probe in flight; nil between probes
}

// syncLoops keeps one probe loop on each member, and wakes them if they may be due sooner.
func (m *Monitor) syncLoops(wake bool) {
	all := slices.Concat(m.cluster.members, m.cluster.seeds)
	for h, s := range m.loops {
		if !slices.Contains(all, h) {
			s.stop()
			delete(m.loops, h)
		}
	}
	for _, h := range all {
		s := m.loops[h]
		if s == nil {
			ctx, stop := context.WithCancel(m.ctx)
			s = &probeLoop{wake: make(chan struct{}, 1), stop: stop}
			m.loops[h] = s
			prober := m.cluster.pool.Prober(h.addr)
			m.wg.Go(func() { m.runLoop(ctx, h, s, prober) })
		}
		if h.silent && h.probeRound < h.retryRound && s.abandon != nil {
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

func (m *Monitor) runLoop(ctx context.Context, h *member, s *probeLoop, prober engine.Prober) {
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

func (m *Monitor) probe(ctx context.Context, h *member, s *probeLoop, prober engine.Prober) {
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	m.mu.Lock()
	request := m.cluster.beginProbe(h, time.Now())
	s.abandon = abandon
	m.mu.Unlock()

	done := false // guarded by m.mu
	overdue := awake.AfterFunc(grace, func() {
		m.update(func(*cluster) { h.silent = h.silent || !done })
	})
	defer overdue.Stop()
	answer, err := prober.Probe(ctx, request)
	if h.seed {
		prober.Close() // next time the name may lead elsewhere
	}
	m.update(func(c *cluster) {
		done, s.abandon = true, nil
		if ctx.Err() == nil {
			c.finishProbe(h, answer, err, time.Now())
		}
	})
}
