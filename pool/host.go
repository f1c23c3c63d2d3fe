package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/callwatch"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/vitals"
)

// host is the physical pool of one host.
//
// No caller ever dials: it queues, and takes whichever connection is opened or
// returned first. So every waiter can be sent elsewhere the moment the host
// stops suiting it, and a dial's error is seen even if its caller has left.
type host struct {
	cluster *cluster
	addr    dsn.Addr
	efm     *callwatch.Monitor
	empty   chan struct{} // closed when the host is closed and has no connection left
	lent    atomic.Int64  // changed under mu
	awaited atomic.Int64
	vitals  *vitals.Vitals

	// mu guards the fields below. It is never held during I/O, nor while calling
	// the topology monitor, which calls the host under its own lock.
	mu      sync.Mutex
	shown   roster.Host
	since   time.Time          // of shown.State
	conns   map[*conn]struct{} // idle, lent or closing: each takes a slot
	idle    []*conn            // the most recently used last
	closing int
	queue   queue
	wanted  bool // some alias routes here, so min_conns applies
	closed  bool
	dials   dials
}

func newHost(c *cluster, addr dsn.Addr, v *vitals.Vitals) *host {
	h := &host{cluster: c, addr: addr, vitals: v, empty: make(chan struct{}), conns: map[*conn]struct{}{}}
	h.dials.ctx, h.dials.cancel = context.WithCancel(context.Background())
	h.efm = callwatch.New(c.cfg.EFM, roster.Target{
		Prober:     c.efmProber(addr),
		Stalled:    func() { c.monitor.Look() },
		StallAfter: c.cfg.Topology.StallAfter,
		Unhealthy:  h.unhealthy,
	})
	return h
}

// suits reports whether a caller may have a connection here. Routes change
// before hosts are swept, and both this and the sweep run under mu: so a caller
// is either turned away, or has its connection seen by the sweep.
func (h *host) suits(b *binding) bool {
	return b.current() && b.lane.router.Route().Has(h)
}

func (h *host) get(ctx context.Context, b *binding, now, deadline time.Time) grant {
	h.mu.Lock()
	if !h.suits(b) {
		h.mu.Unlock()
		return grant{}
	}
	for len(h.idle) > 0 {
		c := h.idle[len(h.idle)-1]
		h.idle = slices.Delete(h.idle, len(h.idle)-1, len(h.idle))
		if now.Before(c.expires) {
			c.parked.Store(false)
			h.lend(c, b, now)
			h.mu.Unlock()
			return grant{granted: true, conn: c}
		}
		h.discard(c)
	}
	if deadline.IsZero() {
		h.mu.Unlock()
		return grant{}
	}
	if h.dials.final != nil && h.open() == 0 && now.Before(h.dials.next) {
		defer h.mu.Unlock()
		return grant{err: h.dials.final, shut: true}
	}
	w := h.queue.push(b, now)
	h.fill()
	h.mu.Unlock()

	h.awaited.Add(1)
	defer h.awaited.Add(-1)
	extended := false
	return h.queue.wait(ctx, w, deadline, &h.mu, func() time.Duration {
		if h.dials.running > 0 && !extended && ctx.Err() == nil {
			extended = true // a connect has its own timeout
			return h.connectTimeout()
		}
		h.queue.answer(w, grant{err: b.gaveUp(ctx, now, h.shortage())})
		return 0
	})
}

// Load implements roster.Destination.
func (h *host) Load() int { return int(h.lent.Load() + h.awaited.Load()) }

// doubt reports a connectivity fault.
func (h *host) doubt(redial bool) roster.Doubt {
	h.vitals.Fault()
	return h.cluster.monitor.Doubt(h.addr, redial)
}

func (h *host) open() int { return len(h.conns) - h.closing }

func (h *host) lend(c *conn, b *binding, now time.Time) {
	c.holder, c.movedAt, c.warned = b, now, false
	h.lent.Add(1)
}

// shortage says why a waiter has no connection.
func (h *host) shortage() error {
	holders := map[string]int{}
	for c := range h.conns {
		if c.holder != nil {
			holders[c.holder.name]++
		}
	}
	names := slices.SortedFunc(maps.Keys(holders), func(a, b string) int {
		return cmp.Or(holders[b]-holders[a], strings.Compare(a, b))
	})
	for i, name := range names {
		names[i] = fmt.Sprintf("%s (%d)", name, holders[name])
	}
	err := fmt.Errorf("%w: the %d connections of pool %q to %s are held by %s",
		ErrBusy, h.lent.Load(), h.cluster.name, h.addr, strings.Join(names, ", "))
	if len(names) == 0 || h.dials.running > 0 && h.dials.failure == nil {
		err = outOfReach{fmt.Errorf("still connecting to %s", h.addr)}
	}
	if h.dials.failure != nil {
		err = fmt.Errorf("%w; the last connect failed: %w", err, h.dials.failure)
	}
	return err
}

func (h *host) put(c *conn) {
	reusable, now := c.Reusable(), time.Now()
	if reusable {
		h.vitals.Success()
	}
	h.mu.Lock()
	if _, ours := h.conns[c]; !ours { // abandoned by Close
		h.mu.Unlock()
		c.Drop(net.ErrClosed)
		return
	}
	defer h.mu.Unlock()
	c.holder = nil
	h.lent.Add(-1)
	if reusable && now.Before(c.expires) {
		h.offer(c, now)
	} else {
		h.discard(c)
	}
}

// offer gives a working connection to the first waiter, or parks it.
func (h *host) offer(c *conn, now time.Time) {
	if h.closed || c.retired.Load() || c.gen != h.shown.Generation || h.open() > h.cluster.sizes.Load().MaxConns {
		h.discard(c)
		return
	}
	c.idleAt = now
	for w := h.queue.head; w != nil; w = h.queue.head {
		if h.suits(w.binding) {
			h.lend(c, w.binding, now)
			h.queue.answer(w, grant{granted: true, conn: c})
			return
		}
		h.queue.answer(w, grant{})
	}
	c.parked.Store(true)
	h.idle = append(h.idle, c)
}

// discard closes a connection that nobody holds. It keeps its slot until it is
// gone, so that the server never sees more than max_conns.
func (h *host) discard(c *conn) {
	c.closing = true
	h.closing++
	h.cluster.wg.Go(func() {
		c.Hangup()
		c.forget()
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.conns, c)
		h.closing--
		h.fill()
	})
}

func (h *host) discardIdle() {
	for _, c := range h.idle {
		h.discard(c)
	}
	h.idle = nil
}

func (h *host) closeIdle() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.discardIdle()
}

var (
	errRetired  = errors.New("the host has changed its state")
	errReplaced = errors.New("it is no longer the writer")
)

// follow takes in the host's new state, before any route shows it.
func (h *host) follow(shown roster.Host) {
	h.mu.Lock()
	defer h.mu.Unlock()
	was := h.shown
	h.shown = shown
	if shown.State != was.State {
		h.since = time.Now()
	}
	if shown.Generation == was.Generation {
		return
	}
	h.discardIdle()
	for c := range h.conns {
		c.retire(errRetired)
	}
	h.dials.failure, h.dials.final = nil, nil
	if !shown.State.Usable() {
		h.dials.cancel()
		h.dials.ctx, h.dials.cancel = context.WithCancel(context.Background())
	}
}

// sweep acts on new routes: it sends waiters elsewhere, and aborts the calls
// that went to a writer which has been replaced.
func (h *host) sweep(writer *roster.Host, wanted bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.wanted = wanted
	h.queue.answerAll(grant{}, func(w *waiter) bool { return !h.suits(w.binding) })
	for c := range h.conns {
		c.fence(writer, h.shown.State)
	}
	h.fill()
}

func (h *host) evict() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.queue.answerAll(grant{}, func(w *waiter) bool { return !h.suits(w.binding) })
}
