package hostpool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

var (
	errHostChanged = errors.New("the host has changed its state")
	errReplaced    = errors.New("it is no longer the writer")
)

// Update takes in the host's new state. Call it before any route shows that state.
func (p *Pool) Update(host hoststate.Host) {
	p.mu.Lock()
	defer p.mu.Unlock()
	was := p.host
	p.host = host
	if host.State != was.State {
		p.stateSince = time.Now()
	}
	switch {
	case host.Err == nil && !host.Silent:
		p.troubleSince = time.Time{}
	case p.troubleSince.IsZero():
		p.troubleSince = time.Now()
	}
	p.unresponsive.Store(host.Silent || !host.State.Usable())
	if host.State == hoststate.Down && was.State != hoststate.Down {
		p.stops.restart()
	}
	if host.Generation == was.Generation {
		return
	}
	p.discardIdle()
	for c := range p.allConns() {
		c.retire()
		if c.pinging { // its caller has sent nothing, and need not wait for the ping
			c.Transport.Abort(errHostChanged)
		}
	}
	p.dials.lastErr, p.dials.callerErr, p.renewalDue, p.shuttingDown = nil, nil, false, false
	if !host.State.Usable() {
		p.trimSide(0)
		p.dials.cancel()
		p.dials.ctx, p.dials.cancel = context.WithCancel(context.Background())
	}
}

// Fence aborts the connections that were opened to a writer which snapshot shows
// to have been replaced.
func (p *Pool) Fence(snapshot *hoststate.Snapshot) {
	p.mu.Lock()
	defer p.mu.Unlock()
	writer, host := snapshot.First(hoststate.Writer), cmp.Or(snapshot.Host(p.cfg.Addr), &p.host)
	for c := range p.allConns() {
		replaced := writer != nil && c.replacedBy(writer)
		if !c.toWriter || !replaced && host.State != hoststate.Barred {
			continue
		}
		reason, successor := errReplaced, c.Endpoint.LeadsTo()
		movedOn := successor != host.Report.BootID // a new connection may have found that before the monitor
		if replaced {
			reason, successor = fmt.Errorf("%w, %s is", errReplaced, writer.Addr.Label()), writer.Report.BootID
			movedOn = writer.Addr == p.cfg.Addr
		}
		if movedOn {
			c.Fence(successor, reason)
		} else {
			c.Transport.Abort(reason)
		}
	}
}

// replacedBy reports whether writer is another server than the one that c was
// opened to. One server may have two addresses, and a proxy may lead to both.
func (c *Conn) replacedBy(writer *hoststate.Host) bool {
	elsewhere := writer.Addr != c.pool.cfg.Addr && !writer.Report.SameRun(c.report)
	proxyMoved := writer.ReplacedRun != "" && writer.ReplacedRun == c.report.BootID && c.generation != writer.Generation
	return elsewhere || proxyMoved || writer.Report.Outdates(c.report)
}

// Reroute gives ErrReroute to the waiters who can no longer use the pool.
func (p *Pool) Reroute() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answerAll(reply{err: ErrReroute}, func(w *waiter) bool { return !w.Who.CanUse(p) })
	p.cancelDetachedDials()
}

// SetRouted says whether calls are sent to the host. Only then is MinConns kept open.
func (p *Pool) SetRouted(routed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.routed = routed
	p.startDials()
}

// SetLimits changes the limits. Connections in use above them are closed when they are released.
func (p *Pool) SetLimits(limits Limits) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.limits = limits
	for len(p.idle) > 0 && p.hasTooMany() {
		p.discard(p.takeIdle(0))
	}
	p.tellSiblings()
}

// Abort ends the calls on one server, or on all for the zero Server.
func (p *Pool) Abort(server engine.Server, reason error) {
	for _, c := range p.connsTo(server) {
		c.Transport.Abort(reason)
	}
}

// RetireServer lends the connections to a server no more.
func (p *Pool) RetireServer(server engine.Server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.allConns() {
		if c.leadsTo(server) {
			c.retire()
		}
	}
	p.idle = slices.DeleteFunc(p.idle, func(c *Conn) bool {
		if c.retired.Load() {
			p.discard(c)
		}
		return c.closing
	})
}
