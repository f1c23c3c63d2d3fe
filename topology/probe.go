package topology

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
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
			m.wakeLoop(h)
		}
	}
}

// wakeLoop has the loop of h, if it has one, look at what is due. m.mu is held.
func (m *Monitor) wakeLoop(h *member) {
	if s := m.loops[h]; s != nil {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

func (m *Monitor) runLoop(ctx context.Context, h *member, s *probeLoop, prober engine.Prober) {
	defer prober.Close()
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for ctx.Err() == nil {
		m.mu.Lock()
		c, now := m.cluster, time.Now()
		probeAt, hangUpAt, waitsForCall := c.due(h, now), c.hangUpDue(h, now), c.waitsForCall(h)
		resting := waitsForCall && c.rest.active()
		m.mu.Unlock()
		switch {
		case !hangUpAt.After(now):
			prober.Close()
			m.update(func(c *cluster) { c.noteHangUp(h) })
			continue
		case resting:
			probeAt = never
		case probeAt.After(now):
		case waitsForCall:
			m.update(func(c *cluster) { c.beginRest(h, now) })
			continue
		default:
			m.probe(ctx, h, s, prober)
			continue
		}
		timer.Reset(min(probeAt.Sub(now), hangUpAt.Sub(now)))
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
	c, now := m.cluster, time.Now()
	request := c.beginProbe(h, now)
	lookUp := request.Redial || h.err != nil || c.lookupDue(h.name, now)
	s.abandon = abandon
	m.mu.Unlock()

	watch := task.Start(ctx, func(ctx context.Context) error { return m.watchSilence(ctx, h) })
	answer, err := m.ask(ctx, h, lookUp, func() (engine.Answer, error) { return prober.Probe(ctx, request) })
	_ = watch.Stop() // it ends only with its context
	if h.seed {
		prober.Close() // next time the name may lead elsewhere
	}
	m.update(func(c *cluster) {
		if s.abandon = nil; ctx.Err() == nil {
			c.finishProbe(h, answer, err, time.Now())
		}
	})
}

// ask probes h. If that only stands for a name, the look-up replaces it. Otherwise the name is looked up
// beforehand if that is due, or else after a new connection, which may have reached a stranger.
func (m *Monitor) ask(ctx context.Context, h *member, lookUp bool, probe func() (engine.Answer, error)) (engine.Answer, error) {
	if lookUp {
		if err := m.lookUp(ctx, h.name); ctx.Err() != nil || err != nil && h.addr.IP == "" {
			return engine.Answer{}, err
		}
	}
	answer, err := probe()
	switch {
	case errors.Is(err, engine.ErrNeedsIP):
		m.update(func(*cluster) { h.name.resolves = true })
		err = cmp.Or(m.lookUp(ctx, h.name), err)
	case answer.Reconnected && !lookUp:
		_ = m.lookUp(ctx, h.name) // after an error the last addresses stay
	}
	return answer, err
}

// watchSilence marks h as silent once its probe is overdue. The name may move while the probe waits.
func (m *Monitor) watchSilence(ctx context.Context, h *member) error {
	for {
		overdue, stop := awake.After(grace)
		select {
		case <-ctx.Done():
			stop()
			return ctx.Err()
		case <-overdue:
		}
		due := false
		m.update(func(c *cluster) { h.silent, due = true, h.addr.IP != "" && c.lookupDue(h.name, time.Now()) })
		if due {
			_ = m.lookUp(ctx, h.name) // after an error the last addresses stay
		}
	}
}

// lookUp brings the members of a name up to date, unless the pool does not look it up.
func (m *Monitor) lookUp(ctx context.Context, n *name) error {
	m.mu.Lock()
	resolves, askedAt := n.resolves, time.Now()
	m.mu.Unlock()
	if !resolves {
		return nil
	}
	answer, err := m.cluster.pool.Lookup(ctx, n.addr.Host)
	if ctx.Err() == nil {
		m.update(func(c *cluster) { c.noteLookup(n, answer, askedAt, time.Now()) })
	}
	return err
}
