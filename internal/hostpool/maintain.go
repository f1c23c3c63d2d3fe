package hostpool

import (
	"slices"
	"time"
)

// Maintain closes the idle connections that are too old or too many, and opens
// those that are missing. The owner calls it regularly.
func (p *Pool) Maintain(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	keep := 0
	if p.routed {
		keep = p.limits.MinConns
	}
	p.idle = slices.DeleteFunc(p.idle, func(c *Conn) bool {
		expired := !now.Before(c.expires)
		unused := p.open() > keep && now.Sub(c.idleAt) >= p.limits.IdleTimeout
		if expired || unused || p.open() > p.limits.MaxConns {
			p.discard(c)
			return true
		}
		return false
	})
	p.startDials()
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
