package hostpool

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/waitqueue"
)

// A private connection goes to a waiter of its owner ahead of up to maxPassed
// others, until one of those has waited for passOverFor.
const (
	maxPassed   = 64
	passOverFor = 100 * time.Millisecond
)

// Pool is the connection pool of one host. It is safe for concurrent use.
type Pool struct {
	cfg     Config
	wg      sync.WaitGroup // of the goroutines that dial and hang up
	drained chan struct{}
	inUse   atomic.Int64 // changed under mu
	waiting atomic.Int64

	// mu guards the fields below. It is never held during I/O, nor while calling
	// the topology monitor, which calls the pool under its own lock.
	mu         sync.Mutex
	limits     Limits
	host       hoststate.Host
	stateSince time.Time
	conns      map[*Conn]struct{} // idle, in use, closing or suspect
	idle       []*Conn            // the most recently used last
	closing    int
	suspects   int
	renewalDue bool // a connection has reached MaxLifetime
	hadPrivate bool // any connection has been private
	queue      waitqueue.Queue[Borrower, reply]
	routed     bool // calls are sent here, so MinConns applies
	closed     bool
	dials      dials
}

// reply ends a wait. One of its fields is set.
type reply struct {
	conn *Conn
	err  error
}

type waiter = waitqueue.Waiter[Borrower, reply]

// New returns an empty pool. It dials nothing until Update shows a usable host.
func New(cfg Config, limits Limits) *Pool {
	p := &Pool{cfg: cfg, limits: limits, drained: make(chan struct{}), conns: map[*Conn]struct{}{}}
	p.dials.ctx, p.dials.cancel = context.WithCancel(context.Background())
	return p
}

// Addr returns the host's address.
func (p *Pool) Addr() dsn.Addr { return p.cfg.Addr }

// Load counts the callers who hold or await a connection. It takes no lock.
func (p *Pool) Load() int { return int(p.inUse.Load() + p.waiting.Load()) }

// Acquire lends b a working connection. It waits until ctx ends or the deadline
// passes. now is the present time, which the caller has just read.
//
// The error is ErrReroute, a *ConnectError or a *TimeoutError.
func (p *Pool) Acquire(ctx context.Context, b Borrower, now, deadline time.Time) (*Conn, error) {
	r, w := p.takeOrQueue(b, now, deadline)
	if w != nil {
		r = p.wait(ctx, w, deadline)
		_, timedOut := errors.AsType[*TimeoutError](r.err)
		b.Waited(ctx, p.cfg.Addr, now, timedOut)
	}
	if r.err != nil {
		return nil, r.err
	}
	if !p.check(ctx, r.conn, now) {
		return nil, ErrReroute
	}
	if p.cfg.TraceAcquire {
		r.conn.trace()
	}
	return r.conn, nil
}

// takeOrQueue returns a reply at once, or else b's place in the queue.
func (p *Pool) takeOrQueue(b Borrower, now, deadline time.Time) (reply, *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The owner changes its routes first, and calls Fence and Reroute after. Those
	// take p.mu too. So a caller on an old route is either turned away here, or has
	// its connection or its place in the queue seen by them.
	if !b.CanUse(p) {
		return reply{err: ErrReroute}, nil
	}
	if i := p.bestIdle(b); i >= 0 {
		c := p.idle[i]
		p.idle = slices.Delete(p.idle, i, i+1)
		c.idle.Store(false)
		p.lend(c, b, now)
		return reply{conn: c}, nil
	}
	if p.open()+p.suspects == 0 && p.dials.refusesCallers(now) {
		return reply{err: p.dials.callerErr}, nil
	}
	w := p.queue.Push(b, now)
	p.startDials()
	return reply{}, w
}

// bestIdle returns the index of the idle connection to lend to b, or -1. That is its
// own latest one, so that it finds the state that it has set, or else the latest shared one.
func (p *Pool) bestIdle(b Borrower) int {
	shared := -1
	for i, c := range slices.Backward(p.idle) {
		switch {
		case c.owner == "" && !p.hadPrivate, c.owner != "" && c.mayServe(b):
			return i
		case c.owner == "":
			shared = max(shared, i)
		}
	}
	return shared
}

func (p *Pool) wait(ctx context.Context, w *waiter, deadline time.Time) reply {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	extended := false
	return p.queue.Wait(ctx, w, deadline, &p.mu, func() time.Duration {
		// The deadline is for a busy pool. A dial under way has its own timeout.
		if p.dials.running > 0 && !extended && ctx.Err() == nil {
			extended = true
			return p.connectTimeout()
		}
		p.queue.Answer(w, reply{err: p.timeoutError()})
		return 0
	})
}

// open counts the connections that are idle or in use. p.mu is held.
func (p *Pool) open() int { return len(p.conns) - p.closing - p.suspects }

// inService counts the open connections that are not retired. p.mu is held.
func (p *Pool) inService() (n int) {
	for c := range p.conns {
		if !c.closing && !c.suspect && !c.retired.Load() {
			n++
		}
	}
	return n
}

// hasTooMany leaves out the connections that go when they are released. p.mu is held.
func (p *Pool) hasTooMany() bool {
	return p.open() > p.limits.MaxConns && p.inService() > p.limits.MaxConns
}

// freeSlots counts the connections that may yet be opened. p.mu is held.
func (p *Pool) freeSlots() int { return max(p.limits.MaxConns-len(p.conns)+p.suspects, 0) }

func (p *Pool) lend(c *Conn, b Borrower, now time.Time) {
	c.holder, c.lentAt, c.reported = b, now, false
	p.inUse.Add(1)
}

func (p *Pool) release(c *Conn) {
	reusable, now := c.Reusable(), time.Now()
	if reusable {
		p.cfg.Health.Success()
	}
	p.mu.Lock()
	if _, ours := p.conns[c]; !ours { // Abandon has given it up
		p.mu.Unlock()
		c.Drop(net.ErrClosed)
		return
	}
	defer p.mu.Unlock()
	c.holder, c.usedAt = nil, now
	p.inUse.Add(-1)
	if reusable {
		p.put(c, now)
	} else {
		p.discard(c)
	}
}

// put gives a working connection to the first waiter, or makes it idle. p.mu is held.
func (p *Pool) put(c *Conn, now time.Time) {
	outdated := c.retired.Load() || c.generation != p.host.Generation
	if p.closed || outdated || p.hasTooMany() {
		p.discard(c)
		return
	}
	c.idleAt, p.hadPrivate = now, p.hadPrivate || c.owner != ""
	p.noteAge(c, now)
	if w := p.nextWaiter(c, now); w != nil {
		p.lend(c, w.Who, now)
		p.queue.Answer(w, reply{conn: c})
		return
	}
	c.idle.Store(true)
	p.idle = append(p.idle, c)
	if p.queue.Len() > 0 {
		p.startDials()
	}
}

// nextWaiter returns the waiter who is to have c, or nil. p.mu is held.
func (p *Pool) nextWaiter(c *Conn, now time.Time) *waiter {
	passed := 0
	for w := p.queue.Front(); w != nil; {
		next := w.Next()
		switch {
		case !w.Who.CanUse(p):
			p.queue.Answer(w, reply{err: ErrReroute})
		case c.mayServe(w.Who):
			return w
		default:
			// Passing a waiter over spares a reconnect, but it must get its turn.
			passed++
			needsSlot := passed > p.slotsToCome()
			if needsSlot && (passed > maxPassed || now.Sub(w.Since) >= passOverFor) {
				return nil
			}
		}
		w = next
	}
	return nil
}

// discard closes a connection that nobody holds. It keeps its slot until it is
// gone, so that the server never sees more than MaxConns. p.mu is held.
func (p *Pool) discard(c *Conn) {
	c.closing = true
	p.closing++
	p.wg.Go(func() {
		c.close()
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.conns, c)
		p.closing--
		p.startDials()
	})
}

func (p *Pool) discardIdle() {
	for _, c := range p.idle {
		p.discard(c)
	}
	p.idle = nil
}
