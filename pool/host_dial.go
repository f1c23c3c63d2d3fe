package pool

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// headStart is how long dials are kept to one more than the open connections.
// Logins share the server's CPU, so ten at once all finish late, while one alone
// has every caller back at work sooner.
const headStart = 100 * time.Millisecond

// dials is the state of a host's connects. host.mu guards it.
type dials struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running int
	since   time.Time // when running last rose from zero

	// After a failure there is one dial at a time, and none before next.
	failure error
	final   error // the failure as callers get it, if waiting would not help
	next    time.Time
	retry   *time.Timer
	doubt   uint64 // the round in which the monitor was told of the failure

	total, failed int64
}

// notAdmitted is the failure of a connect that worked, but reached the wrong server.
type notAdmitted struct{ error }

// fill starts the dials that waiters and min_conns call for.
func (h *host) fill() {
	d, sizes := &h.dials, h.cluster.sizes.Load()
	if h.closed {
		h.noteEmpty()
		return
	}
	want := h.queue.len
	if h.wanted {
		want = max(want, sizes.MinConns-h.open())
	}
	for h.shown.State.Usable() && d.running < want && len(h.conns)+d.running < sizes.MaxConns {
		if d.failure != nil && (d.running > 0 || h.dialLater(d.next)) {
			return
		}
		if d.running == 0 {
			d.since = time.Now()
		} else if d.running > len(h.conns) && h.dialLater(d.since.Add(headStart)) {
			return
		}
		d.running++
		d.total++
		ctx, generation, timeout := d.ctx, h.shown.Generation, h.connectTimeout()
		h.cluster.wg.Go(func() { h.dial(ctx, generation, timeout) })
	}
}

func (h *host) connectTimeout() time.Duration {
	if cfg := h.cluster.cfg; h.isWriter() || cfg.Failover.ReaderConnectTimeout == 0 {
		return cfg.ConnectTimeout
	}
	return h.cluster.cfg.Failover.ReaderConnectTimeout
}

// dialLater has fill called again at the given time, unless that has come.
func (h *host) dialLater(at time.Time) bool {
	d := &h.dials
	wait := time.Until(at)
	switch {
	case wait <= 0:
		return false
	case d.retry != nil:
		d.retry.Reset(wait)
	default:
		d.retry = time.AfterFunc(wait, func() {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.fill()
		})
	}
	return true
}

func (h *host) dial(ctx context.Context, generation uint64, timeout time.Duration) {
	<-h.cluster.started
	began := time.Now()
	c, err := h.connect(ctx, timeout)
	now := time.Now()

	h.mu.Lock()
	h.dials.running--
	unreachable := false
	switch {
	case err == nil:
		h.dials.failure, h.dials.final = nil, nil
		c.writer = c.report.Writer && h.isWriter()
		h.conns[c] = struct{}{}
		h.offer(c, now)
	case ctx.Err() == nil && generation == h.shown.Generation:
		if began.Sub(h.dials.next) > h.cluster.cfg.Failover.ReconnectInterval {
			h.dials.doubt = 0 // what the monitor found then says nothing about now
		}
		unreachable = h.dialFailed(err, now)
	}
	// A server that still serves open connections is not down for refusing more.
	redial := h.open() == 0
	h.fill()
	h.mu.Unlock()

	if unreachable {
		doubt := h.doubt(redial)
		h.mu.Lock()
		// An answer on an old connection does not show that the monitor can connect.
		if h.dials.doubt = 0; redial {
			h.dials.doubt = doubt.Round
		}
		h.mu.Unlock()
	}
}

// dialFailed fails the waiters whom waiting would not help, and reports whether
// the monitor should look at the host.
func (h *host) dialFailed(err error, now time.Time) (unreachable bool) {
	d, pause := &h.dials, h.cluster.cfg.Failover.ReconnectInterval
	refusal, refused := errors.AsType[*engine.Refusal](err)
	_, misled := errors.AsType[notAdmitted](err)
	// The monitor reaches the host although we do not, so no failover will come.
	hopeless := !misled && d.failure != nil && !now.Before(d.next) && d.doubt != 0 && h.shown.Cleared >= d.doubt
	if d.failure == nil {
		d.doubt = 0
	}
	d.failure, d.final, d.next = err, nil, now.Add(pause)
	d.failed++
	if refused || hopeless {
		if !refused {
			err = outOfReach{err}
		}
		d.final = &callError{
			error:  fmt.Errorf("standfast: pool %q: %s: %w", h.cluster.name, h.addr, err),
			unsent: true, transient: !refused,
		}
		h.queue.answerAll(grant{err: d.final, shut: true}, func(w *waiter) bool {
			return h.open() == 0 && d.running == 0 || refused && !refusal.Full && (h.open() == 0 || now.Sub(w.since) >= pause)
		})
	}
	return !refused && !misled
}

func (h *host) connect(ctx context.Context, timeout time.Duration) (*conn, error) {
	cl, start := h.cluster, time.Now()
	c := &conn{host: h}
	guard, forget := h.efm.Guard(&c.parked)
	link, report, err := engine.Dial(ctx, cl.driver, h.addr, guard, timeout)
	if err != nil {
		forget()
		return nil, err
	}
	left := timeout - time.Since(start)
	c.Link, c.report, c.forget = link, report, forget
	if c.gen, err = cl.monitor.Admit(ctx, h.addr, report); err != nil {
		err = notAdmitted{err}
	} else if hook := cl.options.hook; hook != nil {
		err = link.Within(ctx, left, func(ctx context.Context) error { return c.runHook(ctx, hook) })
	}
	if err != nil {
		link.Hangup()
		forget()
		return nil, err
	}
	lifetime := cl.sizes.Load().MaxLifetime
	c.expires = time.Now().Add(lifetime - rand.N(lifetime/10+1))
	return c, nil
}
