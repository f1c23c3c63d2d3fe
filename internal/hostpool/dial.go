package hostpool

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/wire"
)

// slowStart is how long dials are kept to one more than the open connections.
// Logins share the server's CPU, so ten at once all finish late, while one alone
// has every caller back at work sooner.
const slowStart = 100 * time.Millisecond

// renewalPause follows a failed connect. Nobody waits for a renewal, and many refused
// logins can lock an account.
const renewalPause = 10 * time.Second

// dials is the state of a pool's connects. Pool.mu guards it.
type dials struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running int
	since   time.Time // when running last rose from zero
	timer   *time.Timer

	// While lastErr is set there is one dial at a time, and none before retryAt.
	lastErr      error
	retryAt      time.Time
	failingSince time.Time // when lastErr was last nil
	// spareAt is the earliest time for a dial that only MinConns calls for.
	spareAt time.Time
	// renewAt is the earliest time for a dial that only MaxLifetime calls for.
	renewAt time.Time
	// callerErr is lastErr as callers get it. It is nil while they should wait.
	callerErr error
	// recheckRound is the round in which the monitor was asked to connect too, or zero.
	recheckRound uint64
	// madeRoom is true if the side connections have been closed for the sake of the next dial.
	madeRoom bool

	total, failed int64
}

// refusesCallers reports whether callers get the last dial's error instead of
// waiting for the next dial.
func (d *dials) refusesCallers(now time.Time) bool {
	return d.callerErr != nil && now.Before(d.retryAt)
}

// notAdmitted wraps the topology monitor's reason to refuse a new connection.
type notAdmitted struct{ error }

var errHungUp = errors.New("the server hung up after the login")

// IsWrongServer reports whether err is from a connect that worked, but reached the wrong server.
func IsWrongServer(err error) bool {
	_, is := errors.AsType[notAdmitted](err)
	return is
}

// startDials starts the dials that the waiters and MinConns call for. p.mu is held.
func (p *Pool) startDials() {
	if p.closed {
		p.noteDrained()
		return
	}
	d := &p.dials
	if d.running == 0 && p.freeSlots() == 0 && !p.renewalDue { // no dial is coming that would clear it
		d.lastErr, d.callerErr = nil, nil
	}
	p.offerIdle()
	p.makeRoom()
	waiting, _ := p.waiters() // those whom a reserve holds back have it opened in advance
	needed := waiting
	if missing := p.limits.MinConns - p.open(); p.routed && missing > needed && !p.postponeUntil(d.spareAt) {
		needed = missing
	}
	needed = min(needed, p.freeSlots())
	if p.renewalDue && len(p.conns) <= p.limits.MaxConns && !time.Now().Before(d.renewAt) {
		needed = max(needed, 1)
	}
	for d.running < needed && p.mayDialNow() {
		if d.running == 0 {
			d.since = time.Now()
		}
		ctx, generation, options := d.ctx, p.host.Generation, p.dialOptions(d.running < waiting)
		d.running++
		d.total++
		p.wg.Go(func() { p.dial(ctx, generation, options) })
	}
	p.slots.Store(int64(len(p.conns) + d.running))
}

// makeRoom closes idle connections for the waiters who have no slot to dial in.
// While such a one waits, the idle ones are private to someone else.
func (p *Pool) makeRoom() {
	for _, entitled := p.waiters(); len(p.idle) > 0 && entitled > p.slotsToCome(); {
		unclaimed := slices.IndexFunc(p.idle, func(c *Conn) bool { return !c.claimed() })
		p.discard(p.takeIdle(max(unclaimed, 0)))
	}
}

// slotsToCome counts the waiters who would gain nothing if another connection were closed.
func (p *Pool) slotsToCome() int {
	switch {
	case engine.RefusedAsFull(p.dials.lastErr):
		return p.closing
	case p.dials.lastErr != nil: // its replacement could not be opened
		return math.MaxInt
	}
	return p.freeSlots() + p.closing
}

// mayDialNow applies the pause after a failure, and the slow start.
func (p *Pool) mayDialNow() bool {
	switch d := &p.dials; {
	case !p.host.State.Usable():
		return false
	case d.lastErr != nil:
		return d.running == 0 && !p.postponeUntil(d.retryAt)
	case d.running > len(p.conns):
		return !p.postponeUntil(d.since.Add(slowStart))
	}
	return true
}

// postponeUntil reports whether at is still to come. If so, it has startDials
// called again then.
func (p *Pool) postponeUntil(at time.Time) bool {
	d := &p.dials
	wait := time.Until(at)
	switch {
	case wait <= 0:
		return false
	case d.timer != nil:
		d.timer.Reset(wait)
	default:
		d.timer = time.AfterFunc(wait, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.startDials()
		})
	}
	return true
}

func (p *Pool) connectTimeout() time.Duration {
	if p.host.State == hoststate.Writer || p.cfg.ReaderConnectTimeout == 0 {
		return p.cfg.ConnectTimeout
	}
	return p.cfg.ReaderConnectTimeout
}

// dialOptions returns those for a connection of the pool, without its guard. p.mu is held.
func (p *Pool) dialOptions(forCaller bool) engine.DialOptions {
	return engine.DialOptions{
		Driver: p.cfg.Driver, Timeout: p.connectTimeout(), ForCaller: forCaller,
		MayQueue: true, MayWake: p.host.MayWake && p.open()+p.suspects == 0,
	}
}

func (p *Pool) dial(ctx context.Context, generation uint64, options engine.DialOptions) {
	began := time.Now()
	c, err := p.connect(ctx, options, p.cfg.SetUp)
	now := time.Now()

	p.mu.Lock()
	p.dials.running--
	unreachable := false
	switch {
	case err == nil:
		p.dials.lastErr, p.dials.callerErr, p.dials.madeRoom, p.shuttingDown = nil, nil, false, false
		c.toWriter = c.report.Writer && p.host.State == hoststate.Writer
		p.conns[c] = struct{}{}
		p.closeReplaced(c, now)
		p.put(c, now)
	case engine.Remembered(err): // it was never made
		p.dials.total--
		p.dials.spareAt, p.dials.renewAt = now.Add(p.cfg.ReconnectInterval), now.Add(renewalPause)
	case ctx.Err() == nil && generation == p.host.Generation:
		unreachable = p.dialFailed(err, began, now)
	}
	fault := p.faultOf(err)
	p.startDials()
	p.mu.Unlock()

	if fault == hoststate.Full {
		p.cfg.Monitor.Recheck(hoststate.Fault{Addr: p.cfg.Addr, Kind: hoststate.Full})
	}
	if unreachable {
		recheck := p.reportFault(hoststate.Fault{Kind: fault, Err: err})
		if fault != hoststate.NeedsNewConn {
			recheck.Round = 0 // its answer will not show that the monitor can connect
		}
		p.mu.Lock()
		p.dials.recheckRound = recheck.Round
		p.mu.Unlock()
	}
}

// faultOf returns what the monitor is to be told of a dial that has failed with err. p.mu is held.
func (p *Pool) faultOf(err error) hoststate.FaultKind {
	switch {
	case engine.RefusedAsFull(err) && (p.open() == 0 || p.needsMonitorsPlace()):
		return hoststate.Full
	case p.open() == 0:
		return hoststate.NeedsNewConn
	}
	return p.faultBesideOpenConns(err)
}

// faultBesideOpenConns is faultOf for a pool that has connections. A server that still serves those is
// not down for failing a new one, so the monitor may answer for it on its own. p.mu is held.
func (p *Pool) faultBesideOpenConns(err error) hoststate.FaultKind {
	if engine.IsShuttingDown(err) && p.leadsToOneServer() {
		return hoststate.ShuttingDown
	}
	return hoststate.ConnLost
}

// needsMonitorsPlace reports whether the monitor is to give up its connection to a full server. Among several
// it needs that to follow a failover. If it has to watch one, it does so only if no call could run otherwise. p.mu is held.
func (p *Pool) needsMonitorsPlace() bool { return p.host.MayRest || p.host.Sole && p.open() == 0 }

// leadsToOneServer is false behind a balancer, where a connect speaks for just one of them. p.mu is held.
func (p *Pool) leadsToOneServer() bool {
	servers := map[engine.Server]bool{}
	for c := range p.allConns() {
		servers[c.Server()] = true
	}
	return len(servers) <= 1
}

// dialFailed fails the waiters whom waiting would not help, and reports whether
// the host could not be reached. p.mu is held.
func (p *Pool) dialFailed(err error, began, now time.Time) (unreachable bool) {
	d, pause := &p.dials, p.cfg.ReconnectInterval
	refused, full, wrongServer := engine.Refused(err), engine.RefusedAsFull(err), IsWrongServer(err)

	if promptRetry := d.lastErr != nil && began.Sub(d.retryAt) <= pause; !promptRetry {
		d.recheckRound = 0 // what the monitor found earlier says nothing about now
	}
	monitorConnects := d.recheckRound != 0 && p.host.Rechecked >= d.recheckRound
	// If the monitor connects between two of our failures, it will start no failover.
	onlyWeFail := monitorConnects && !wrongServer && !engine.Queued(err) && !now.Before(d.retryAt)

	if d.lastErr == nil {
		d.failingSince = now
	}
	d.lastErr, d.callerErr, d.retryAt = err, nil, now.Add(pause)
	d.renewAt = now.Add(renewalPause)
	d.failed++
	p.offerIdle()
	if engine.IsShuttingDown(err) {
		p.noteShutdown()
	}
	if full {
		if p.inService() > 1 {
			p.retireExpired() // its replacement needs its place on the server
		}
		if p.makeRoomOnServer() {
			return false
		}
	}
	// A connection whose ping is slow may yet serve the waiters. In a full pool they wait for no dial.
	if (refused || onlyWeFail) && p.suspects == 0 && p.open() < p.limits.MaxConns {
		d.callerErr = &ConnectError{Addr: p.cfg.Addr, Err: err}
		nothingToWaitFor := p.open() == 0 && d.running == 0
		loginRefused := refused && !full
		p.answerAll(reply{err: d.callerErr}, func(w *waiter) bool {
			// After a refused login, a waiter gets one pause to see an open connection released.
			outOfTime := p.open() == 0 || now.Sub(w.Since) >= pause
			couldHaveHadIt := p.mayTake(p.partitionOf(w.Who))
			return nothingToWaitFor || loginRefused && outOfTime && couldHaveHadIt
		})
	}
	return !refused && !wrongServer
}

// makeRoomOnServer has side connections closed, as they may be what fills the server or the user's
// limit. It reports whether the waiters are to get another dial for that. p.mu is held.
func (p *Pool) makeRoomOnServer() (tryAgain bool) {
	if !p.needsMonitorsPlace() {
		p.wg.Go(func() { p.cfg.Side.CloseIdle(side.Kill) })
		return false
	}
	tryAgain = p.cfg.Side.Count() > 0 && !p.dials.madeRoom
	p.dials.madeRoom = tryAgain
	p.trimSide(0)
	return tryAgain
}

// reportFault lowers the host's score, and has the monitor probe. p.mu is not held.
func (p *Pool) reportFault(fault hoststate.Fault) hoststate.Recheck {
	p.cfg.Health.Fault()
	fault.Addr = p.cfg.Addr
	return p.cfg.Monitor.Recheck(fault)
}

// login opens a connection that is not the pool's yet.
func (p *Pool) login(ctx context.Context, options engine.DialOptions) (*Conn, error) {
	c := &Conn{pool: p}
	guard, forget := p.cfg.Guard(c)
	options.Guard = guard
	link, report, err := p.cfg.Side.Endpoint().Dial(ctx, options)
	if err != nil {
		forget()
		return nil, err
	}
	c.Link, c.report, c.forget = link, report, forget
	return c, nil
}

// connect opens and admits a connection, unless an early login will do.
func (p *Pool) connect(ctx context.Context, options engine.DialOptions, setUp func(context.Context, engine.Conn) error) (c *Conn, err error) {
	if c = p.takeEarlyLogin(ctx); c == nil {
		c, err = p.login(ctx, options)
		if engine.IsBrokenOff(err) { // one lost packet is no reason for a pause, nor two for failing the callers
			c, err = p.login(ctx, options)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := p.admit(ctx, c, options.Timeout, setUp); err != nil {
		c.close()
		return nil, err
	}
	p.mu.Lock()
	lifetime := p.limits.MaxLifetime
	p.mu.Unlock()
	c.expires = time.Now().Add(lifetime - machine.Below(p.cfg.Machine, lifetime/10))
	return c, nil
}

// admit has the monitor judge a new connection, and runs setUp on it if that is not nil.
func (p *Pool) admit(ctx context.Context, c *Conn, timeout time.Duration, setUp func(context.Context, engine.Conn) error) (err error) {
	c.session = c.Session().ID
	c.opened.Store(true)
	if c.generation, err = p.cfg.Monitor.Admit(ctx, p.cfg.Addr, c.report); err != nil {
		return notAdmitted{err}
	}
	if c.Transport.Peek() == wire.Hangup { // a waiter gets it unchecked, and the monitor may have taken long
		return notAdmitted{errHungUp}
	}
	if setUp == nil {
		return nil
	}
	return c.Within(ctx, c.Allowance(timeout), func(ctx context.Context) error { return setUp(ctx, c.Conn) })
}
