package hostpool

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/side"
)

// Pool is the connection pool of one host. It is safe for concurrent use.
type Pool struct {
	cfg          Config
	wg           sync.WaitGroup // of the goroutines that dial, ping, stop calls and hang up
	drained      chan struct{}
	inUse        atomic.Int64 // changed under mu
	stopping     atomic.Int64 // released, but the server has not let go
	waiting      atomic.Int64
	slots        atomic.Int64 // taken by connections and dials, for the siblings to see
	killer       *side.Killer
	overload     waitqueue.Overload
	unresponsive atomic.Bool // see Unresponsive

	// mu guards the fields below. It is never held during I/O, nor while calling
	// the topology monitor, which calls the pool under its own lock.
	mu           sync.Mutex
	limits       Limits
	host         hoststate.Host
	stateSince   time.Time
	troubleSince time.Time          // zero unless host has an Err or is silent
	conns        map[*Conn]struct{} // idle, in use, stopping, closing or suspect
	idle         []*Conn            // the most recently used last
	closing      int
	suspects     int
	renewalDue   bool // a connection has reached MaxLifetime
	hadPrivate   bool // any connection has been private
	// shuttingDown is true if the latest dial was told so. Connections then end at MaxLifetime, unreplaced.
	shuttingDown bool
	usedAt       time.Time // when a caller last gave a connection back
	usage        Usage
	shared       partition
	reserves     map[string]*partition
	partitions   []*partition // the two above
	routed       bool         // calls are sent here, so MinConns applies
	closed       bool
	dials        dials
	stops        stops
	early        earlyLogins
	orphans      orphans

	detached      map[*Conn]struct{} // not among conns
	detachedDials map[*detachedDial]struct{}
}

// New returns an empty pool. It dials nothing until Update shows a usable host.
func New(cfg Config, limits Limits) *Pool {
	p := &Pool{cfg: cfg, limits: limits, drained: make(chan struct{}), conns: map[*Conn]struct{}{}}
	p.dials.ctx, p.dials.cancel = context.WithCancel(context.Background())
	p.detached, p.detachedDials = map[*Conn]struct{}{}, map[*detachedDial]struct{}{}
	p.stops.restart()
	p.partitions = []*partition{&p.shared}
	p.killer = side.NewKiller(cfg.Side, engine.DialOptions{Driver: cfg.Driver, Timeout: cfg.ConnectTimeout})
	p.overload.Inspect, p.overload.HostUnresponsive, p.overload.Report = p.inspect, p.Unresponsive, cfg.Overload
	return p
}

// Addr returns the host's address.
func (p *Pool) Addr() dsn.Addr { return p.cfg.Addr }

// Side returns the connections beside the pool's.
func (p *Pool) Side() *side.Conns { return p.cfg.Side }

// Load counts the callers who hold or await a connection. It takes no lock.
func (p *Pool) Load() int { return int(p.inUse.Load() + p.stopping.Load() + p.waiting.Load()) }

// Unresponsive reports whether the host is unusable, or has answered nothing since a probe became
// overdue. A queue is then no sign of overload. It takes no lock.
func (p *Pool) Unresponsive() bool { return p.unresponsive.Load() }

// Acquire lends b a working connection. It waits until ctx ends or the deadline
// passes. now is the present time, which the caller has just read. The connection may be
// that of a sibling, if elsewhere lists it.
//
// The error is ErrReroute, a *ConnectError or a *TimeoutError.
func (p *Pool) Acquire(ctx context.Context, b Borrower, now, deadline time.Time, elsewhere ...*Pool) (*Conn, error) {
	who, since := request{b, elsewhere}, now
	r, part, w := p.takeOrQueue(ctx, who, now)
	waited := w != nil
	for w != nil {
		if r = p.wait(ctx, part, w, deadline); r.moveTo == nil {
			break
		}
		from := p
		p, now = r.moveTo, time.Now()
		r, part, w = p.takeOrQueue(ctx, who, now)
		from.passOnWaiter() // there may be room for more
	}
	if waited {
		_, turnedAway := errors.AsType[*TimeoutError](r.err)
		b.Waited(ctx, p.cfg.Addr, since, turnedAway)
	}
	if r.err != nil {
		return nil, p.withSiblings(r.err)
	}
	if !p.check(ctx, r.conn, now) {
		return nil, ErrReroute
	}
	if p.cfg.TraceAcquire {
		r.conn.trace()
	}
	return r.conn, nil
}

// takeOrQueue returns a reply at once, or else a place in the queue.
func (p *Pool) takeOrQueue(ctx context.Context, who request, now time.Time) (reply, *partition, *waiter) {
	b := who.Borrower
	p.mu.Lock()
	defer p.mu.Unlock()
	// The owner changes its routes first, and calls Fence and Reroute after. Those
	// take p.mu too. So a caller on an old route is either turned away here, or has
	// its connection or its place in the queue seen by them.
	if !b.CanUse(p) {
		return reply{err: ErrReroute}, nil, nil
	}
	part := p.partitionOf(b)
	if i := p.bestIdle(b); i >= 0 && p.mayTake(part) {
		c := p.takeIdle(i)
		p.lend(c, b, now, now)
		return reply{conn: c}, nil, nil
	}
	if p.open()+p.suspects == 0 && p.dials.refusesCallers(now) {
		return reply{err: p.dials.callerErr}, nil, nil
	}
	w := part.queue.Push(ctx, who, now)
	p.startDials()
	return reply{}, part, w
}

// takeIdle removes a connection from the idle ones. p.mu is held.
func (p *Pool) takeIdle(i int) *Conn {
	c := p.idle[i]
	p.idle = slices.Delete(p.idle, i, i+1)
	c.idle.Store(false)
	return c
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
func (p *Pool) freeSlots() int {
	limit := p.limits.MaxConns
	if len(p.limits.Share.Siblings) > 0 {
		limit = min(limit, p.slotsLeftInShare())
	}
	return max(limit-len(p.conns)+p.suspects, 0)
}

// lend gives c to b, who has asked for it at since. p.mu is held.
func (p *Pool) lend(c *Conn, b Borrower, since, now time.Time) {
	c.holder, c.lentAt, c.waited, c.reported = b, now, now.Sub(since), false
	p.partitionOf(b).held++
	p.inUse.Add(1)
}

// unlend parts c from its holder. p.mu is held.
func (p *Pool) unlend(c *Conn) {
	p.partitionOf(c.holder).held--
	c.holder = nil
	c.lastNote.clear()
}

func (p *Pool) release(c *Conn, freed func()) (use waitqueue.Use) {
	if c.Detached() {
		p.reattach(c)
	}
	reusable, now := c.Reusable(), time.Now()
	if reusable {
		p.cfg.Health.Success()
	}
	interrupted := c.stop != nil || !reusable && c.StopInterrupted()
	use = waitqueue.Use{Waited: c.waited, Held: now.Sub(c.lentAt), Interrupted: interrupted}
	p.mu.Lock()
	if _, ours := p.conns[c]; !ours { // Abandon has given it up
		p.mu.Unlock()
		c.Drop(net.ErrClosed)
		freed()
		return use
	}
	p.inUse.Add(-1)
	p.partitionOf(c.holder).queue.NoteUse(use, now)
	p.usage.add(use)
	if use.Interrupted {
		p.recoverLater(c, freed)
		p.mu.Unlock()
		p.cfg.Interrupted()
		return use
	}
	p.takeBack(c, reusable, now)
	p.mu.Unlock()
	freed()
	return use
}

// takeBack frees the slot of a connection that its holder has released. p.mu is held.
func (p *Pool) takeBack(c *Conn, reusable bool, now time.Time) {
	p.unlend(c)
	c.usedAt, p.usedAt = now, now
	if c.claimed() {
		c.dropLapsedClaims()
	}
	if c.orphan != nil {
		p.noteOrphan(c, reusable, now)
	}
	if !reusable {
		p.discard(c)
		return
	}
	if p.host.Silent && p.host.State.Usable() {
		p.unresponsive.Store(false)
	}
	p.put(c, now)
}

// put gives a working connection to a waiter, or makes it idle. p.mu is held.
func (p *Pool) put(c *Conn, now time.Time) {
	outdated := c.retired.Load() || c.generation != p.host.Generation
	unneeded := !c.claimed() && (p.hasTooMany() || p.shuttingDown && !now.Before(c.expires))
	if p.closed || outdated || unneeded {
		p.discard(c)
		return
	}
	c.idleAt, c.detachedAt = cmp.Or(c.detachedAt, now), time.Time{}
	p.hadPrivate = p.hadPrivate || c.owner != ""
	p.noteAge(c, now)
	if p.handOver(c, now) {
		return
	}
	c.idle.Store(true)
	p.idle = append(p.idle, c)
	p.tellSiblings()
	if waiting, _ := p.waiters(); waiting > 0 {
		p.startDials()
	}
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
		p.tellSiblings()
	})
}

func (p *Pool) discardIdle() {
	for _, c := range p.idle {
		p.discard(c)
	}
	p.idle = nil
}
