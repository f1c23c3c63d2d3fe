package hostpool

import (
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
)

// restsAfter is how long no caller must have had a connection for the pool to count as unused.
const restsAfter = time.Second

// Maintain closes the idle connections that are unused, replaces the old
// ones, and opens those that are missing. The owner calls it regularly.
func (p *Pool) Maintain(now time.Time) {
	p.mu.Lock()
	keep := 0
	if p.routed {
		keep = p.limits.MinConns
	}
	rests := p.host.MayRest && now.Sub(p.usedAt) >= restsAfter
	p.idle = slices.DeleteFunc(p.idle, func(c *Conn) bool {
		pastIdleTimeout, pastLifetime := now.Sub(c.usedAt) >= p.limits.IdleTimeout, !now.Before(c.expires)
		notWorthRenewing := pastLifetime && rests
		surplus := p.open() > keep && (pastIdleTimeout || notWorthRenewing)
		holdsUpShutdown := pastLifetime && p.shuttingDown
		if !c.claimed() && (surplus || holdsUpShutdown) {
			p.discard(c)
		}
		return c.closing
	})
	p.expireEarlyLogins(now)
	p.renewalDue = len(p.expired()) > 0
	for _, c := range p.idle {
		p.noteAge(c, now)
	}
	p.startDials()
	emptyAtRest := p.host.MayRest && p.open()+p.suspects+len(p.detached)+p.dials.running+len(p.detachedDials) == 0
	if emptyAtRest {
		p.trimSide(0)
	} else {
		p.trimSide(p.limits.MaxLifetime)
	}
	p.mu.Unlock()
	if emptyAtRest {
		p.cfg.Monitor.Recheck(hoststate.Fault{Addr: p.cfg.Addr, Kind: hoststate.Unused})
	}
}

// trimSide closes the side connections that are idle, and unused or older than lifetime. p.mu is held.
func (p *Pool) trimSide(lifetime time.Duration) {
	if !p.closed {
		p.wg.Go(func() { p.cfg.Side.Trim(lifetime) })
	}
}

// noteShutdown lets go of the connections that only wait for a replacement, as the server waits for them. p.mu is held.
func (p *Pool) noteShutdown() {
	p.shuttingDown = true
	for len(p.expired()) > 0 {
		p.retireExpired()
	}
}

// noteAge has a replacement opened for a connection that has reached MaxLifetime. The
// old one serves until then, so that a pool which cannot connect does not run dry.
// p.mu is held.
func (p *Pool) noteAge(c *Conn, now time.Time) {
	if !c.expired && !c.claimed() && !now.Before(c.expires) {
		c.expired, p.renewalDue = true, true
		p.startDials()
	}
}

// closeReplaced ends what a new connection replaces. p.mu is held.
func (p *Pool) closeReplaced(fresh *Conn, now time.Time) {
	fresh.usedAt = now
	if old := p.retireExpired(); old != nil && old.holder == nil {
		fresh.usedAt = old.usedAt // or a short MaxLifetime would keep unused connections for ever
	}
	for c := range p.conns {
		if len(p.conns)-p.closing > p.limits.MaxConns && c.suspect && !c.retired.Swap(true) {
			c.Transport.Abort(errReplacedSuspect)
			return
		}
	}
}

var errReplacedSuspect = errors.New("it did not answer a ping before its replacement was open")

// expired returns the connections that have reached MaxLifetime and are still in service. p.mu is held.
func (p *Pool) expired() (conns []*Conn) {
	for c := range p.conns {
		if c.expired && !c.claimed() && !c.closing && !c.retired.Load() {
			conns = append(conns, c)
		}
	}
	return conns
}

// retireExpired retires one expired connection, an idle one if it can, and notes whether
// there are more. It returns nil if there is none. p.mu is held.
func (p *Pool) retireExpired() *Conn {
	expired := p.expired()
	p.renewalDue = len(expired) > 1
	if len(expired) == 0 {
		return nil
	}
	i := slices.IndexFunc(p.idle, func(c *Conn) bool { return slices.Contains(expired, c) })
	if i < 0 {
		expired[0].replaced = !expired[0].retired.Swap(true)
		return expired[0]
	}
	old := p.idle[i]
	p.idle = slices.Delete(p.idle, i, i+1)
	p.discard(old)
	return old
}

// SentByHolders sums the bytes that have been sent on the connections which callers hold now.
func (p *Pool) SentByHolders() (sent uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.allConns() {
		if c.holder != nil {
			sent += c.Transport.Sent()
		}
	}
	return sent
}
