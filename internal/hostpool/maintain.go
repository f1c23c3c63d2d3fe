package hostpool

import (
	"errors"
	"maps"
	"slices"
	"time"
)

// Maintain closes the idle connections that are unused or too many, replaces the old
// ones, and opens those that are missing. The owner calls it regularly.
func (p *Pool) Maintain(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	keep := 0
	if p.routed {
		keep = p.limits.MinConns
	}
	p.idle = slices.DeleteFunc(p.idle, func(c *Conn) bool {
		unused := p.open() > keep && now.Sub(c.idleAt) >= p.limits.IdleTimeout
		if unused || p.open() > p.limits.MaxConns {
			p.discard(c)
			return true
		}
		return false
	})
	for _, c := range p.idle {
		p.noteAge(c, now)
	}
	p.startDials()
}

// noteAge has a replacement opened for a connection that has reached MaxLifetime. The
// old one serves until then, so that a pool which cannot connect does not run dry.
// p.mu is held.
func (p *Pool) noteAge(c *Conn, now time.Time) {
	if !p.renewalDue && !now.Before(c.expires) {
		p.renewalDue = true
		p.startDials()
	}
}

// closeReplaced ends what a new connection replaces. p.mu is held.
func (p *Pool) closeReplaced(now time.Time) {
	if p.renewalDue {
		p.retireExpired(now)
	}
	for c := range p.conns {
		if len(p.conns)-p.closing > p.limits.MaxConns && c.suspect && !c.retired.Swap(true) {
			c.Transport.Abort(errReplacedSuspect)
			return
		}
	}
}

var errReplacedSuspect = errors.New("it did not answer a ping before its replacement was open")

// retireExpired retires one connection that has reached MaxLifetime, an idle one if it
// can, and notes whether there are more. p.mu is held.
func (p *Pool) retireExpired(now time.Time) {
	due := func(c *Conn) bool { return !now.Before(c.expires) && !c.closing && !c.retired.Load() }
	expired := slices.DeleteFunc(slices.Collect(maps.Keys(p.conns)), func(c *Conn) bool { return !due(c) })
	if i := slices.IndexFunc(p.idle, due); i >= 0 {
		p.discard(p.idle[i])
		p.idle = slices.Delete(p.idle, i, i+1)
	} else if len(expired) > 0 {
		expired[0].Retire()
	}
	p.renewalDue = len(expired) > 1
}

// Hold is a connection that has been in use for long.
type Hold struct {
	Holder Borrower
	For    time.Duration
	// Stack is that of the Acquire.
	Stack []uintptr
}

// LongHolds returns the connections that have been in use for at least limit,
// each of them once. It needs Config.TraceAcquire.
func (p *Pool) LongHolds(now time.Time, limit time.Duration) (holds []Hold) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.conns {
		stack, held := c.acquiredBy.Load(), now.Sub(c.lentAt)
		if c.holder == nil || stack == nil {
			continue
		}
		if held >= limit && !c.reported {
			c.reported = true
			holds = append(holds, Hold{Holder: c.holder, For: held, Stack: *stack})
		}
	}
	return holds
}
