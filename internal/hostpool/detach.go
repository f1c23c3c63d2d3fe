package hostpool

import (
	"context"
	"iter"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wire"
)

// A detached connection takes no slot, because someone else's pool keeps it and may never say
// when it is unused, or because it serves a caller who holds a slot already. It is still fenced,
// watched by EFM, and waited for when the pool closes.

// witnessFor is how long a detached connection vouches for its host after bytes have come on it.
// It cannot be pinged, so nothing else would ever show that the host is gone.
const witnessFor = 3 * time.Second

// detachedDial is a call of OpenDetached that is under way.
type detachedDial struct {
	who    Borrower
	cancel context.CancelFunc
}

// Detach frees the slot of a connection that its holder goes on holding, and says that it is
// unused for now. It reports whether there was a slot to free.
func (c *Conn) Detach() bool {
	p := c.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	c.detachedAt = time.Now()
	if _, hasSlot := p.conns[c]; !hasSlot {
		return false
	}
	delete(p.conns, c)
	p.partitionOf(c.holder).held--
	p.inUse.Add(-1)
	p.detached[c] = struct{}{}
	p.startDials()
	p.tellSiblings()
	return true
}

// Detached reports whether the connection takes no slot.
func (c *Conn) Detached() bool { return !c.detachedAt.IsZero() }

// Usable reports whether b may start a call on a detached connection.
func (c *Conn) Usable(b Borrower) bool { return !c.retired.Load() && c.intact() && b.CanUse(c.pool) }

// NeedsPing reports whether a detached connection that has been unused for some time may be dead.
func (c *Conn) NeedsPing(idleFor time.Duration) bool {
	return idleFor > pingAfter || idleFor >= peekAfter && c.Transport.Peek() != wire.Nothing
}

// reattach undoes Detach, so that c can be released. If the pool is full, that closes it.
func (p *Pool) reattach(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, ours := p.detached[c]; ours {
		delete(p.detached, c)
		p.conns[c] = struct{}{}
		p.lend(c, c.holder, time.Now(), time.Now())
	}
}

// OpenDetached opens a detached connection for b, and does not run Config.SetUp on it.
//
// The error is ErrReroute or a *ConnectError. After a host that could not be reached,
// recheck tells when the monitor has looked at it again.
func (p *Pool) OpenDetached(ctx context.Context, b Borrower) (c *Conn, recheck hoststate.Recheck, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dial := &detachedDial{b, cancel}
	p.mu.Lock()
	if p.closed || !b.CanUse(p) {
		p.mu.Unlock()
		return nil, recheck, ErrReroute
	}
	p.detachedDials[dial] = struct{}{}
	options := p.dialOptions(true)
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.detachedDials, dial)
		p.noteDrained()
	}()

	c, err = p.connect(ctx, options, nil)
	switch {
	case err == nil && p.keepDetached(ctx, c, b):
		return c, recheck, nil
	case err == nil:
		c.close()
		return nil, recheck, ErrReroute
	case ctx.Err() != nil:
		return nil, recheck, ErrReroute
	case !IsWrongServer(err) && !engine.Refused(err):
		recheck = p.reportFault(hoststate.Fault{Kind: p.dialFault(err), Err: err})
	}
	return nil, recheck, &ConnectError{Addr: p.cfg.Addr, Err: err}
}

// dialFault is what the monitor is told of a detached dial that has reached nobody.
func (p *Pool) dialFault(err error) hoststate.FaultKind {
	if len(p.connsTo(engine.Server{})) == 0 {
		return hoststate.NeedsNewConn
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.faultBesideOpenConns(err)
}

// keepDetached takes a new connection in, unless it is outdated already.
func (p *Pool) keepDetached(ctx context.Context, c *Conn, b Borrower) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.holder = b
	return ctx.Err() == nil && b.CanUse(p) && p.addDetached(c)
}

// addDetached reports false if the host has changed since c was admitted. p.mu is held.
func (p *Pool) addDetached(c *Conn) bool {
	if c.generation != p.host.Generation {
		return false
	}
	c.toWriter = c.report.Writer && p.host.State == hoststate.Writer
	c.detachedAt = time.Now()
	p.detached[c] = struct{}{}
	return true
}

// heardLately reports whether c has received something within witnessFor of now,
// as far as the calls of this method can tell. p.mu is held.
func (c *Conn) heardLately(now time.Time) bool {
	if received := c.Transport.Received(); received != c.heard.bytes {
		c.heard.bytes, c.heard.at = received, now
	}
	return now.Sub(c.heard.at) < witnessFor
}

// cancelDetachedDials ends the dials that are of no use any longer. p.mu is held.
func (p *Pool) cancelDetachedDials() {
	for dial := range p.detachedDials {
		if p.closed || !dial.who.CanUse(p) {
			dial.cancel()
		}
	}
}

// allConns yields the connections, the detached ones too. p.mu is held.
func (p *Pool) allConns() iter.Seq[*Conn] {
	return func(yield func(*Conn) bool) {
		for _, set := range []map[*Conn]struct{}{p.conns, p.detached} {
			for c := range set {
				if !yield(c) {
					return
				}
			}
		}
	}
}

// owns reports whether c is the pool's, as it is until Abandon gives it up. p.mu is held.
func (p *Pool) owns(c *Conn) bool {
	_, hasSlot := p.conns[c]
	_, detached := p.detached[c]
	return hasSlot || detached
}
