package hostpool

import (
	"context"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/task/awake"
	"github.com/standfast-db/standfast/internal/wire"
)

const (
	// A connection idle for less than peekAfter is trusted. Up to pingAfter, it
	// is enough that the server has not hung up.
	peekAfter = time.Millisecond
	pingAfter = time.Second
	// pingWait is the least time for which a caller waits for a ping. After that it
	// asks for another connection, and the ping goes on without it.
	pingWait = 200 * time.Millisecond
	// watchInterval is how often ServerAnswers looks at the connections.
	watchInterval = 10 * time.Millisecond
)

// check reports whether a connection that has just been lent still works. If not,
// it has taken the connection back.
func (p *Pool) check(ctx context.Context, c *Conn, now time.Time) bool {
	idleFor := now.Sub(c.idleAt)
	if idleFor < peekAfter {
		return true
	}
	switch pending := c.Transport.Peek(); {
	case pending == wire.Hangup:
		c.Transport.Abort(io.EOF)
		c.ReportLoss()
	case c.Locks > 0: // a slow ping would send the caller to a session without them
	case pending == wire.Data, idleFor > pingAfter:
		if !p.awaitPing(ctx, c) {
			return false
		}
	}
	if c.Transport.Err() != nil || c.retired.Load() {
		c.Release()
		return false
	}
	return true
}

// awaitPing pings a connection that has been lent, and reports whether the ping has
// ended in time. If not, the connection is no longer the caller's.
func (p *Pool) awaitPing(ctx context.Context, c *Conn) bool {
	p.mu.Lock()
	done := p.startPing(c)
	p.mu.Unlock()
	overdue, stop := awake.After(max(pingWait, 4*p.cfg.Health.Response()))
	select {
	case <-done:
		stop()
		return true
	case <-overdue:
		return p.pingOverdue(c, done)
	case <-ctx.Done():
	}
	// That the caller has left says nothing about the connection, so the ping keeps its time.
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.owns(c) { // Abandon has given it up
		stop()
		return false
	}
	p.wg.Go(func() {
		defer stop()
		select {
		case <-done:
		case <-overdue:
			if !p.pingOverdue(c, done) {
				return
			}
		}
		c.Release()
	})
	return false
}

// pingOverdue makes a suspect of a lent connection, unless its ping has just ended, which it reports.
func (p *Pool) pingOverdue(c *Conn, done <-chan struct{}) (ended bool) {
	p.mu.Lock()
	if !c.pinging {
		p.mu.Unlock()
		<-done
		return true
	}
	p.unlend(c)
	p.inUse.Add(-1)
	p.suspect(c)
	// A firewall that has dropped this connection has dropped the other idle ones.
	p.idle = slices.DeleteFunc(p.idle, func(other *Conn) bool {
		doubtful := !other.claimed() && time.Since(other.idleAt) > pingAfter
		if doubtful {
			p.suspect(other)
			p.startPing(other)
		}
		return doubtful
	})
	p.startDials()
	p.mu.Unlock()
	p.cfg.Monitor.Refresh()
	return false
}

// suspect sets aside a connection that is being pinged and that nobody holds. It gives
// up its slot, but is closed only if the ping fails or a replacement opens. p.mu is held.
func (p *Pool) suspect(c *Conn) {
	c.suspect = true
	c.idle.Store(false)
	p.suspects++
}

// startPing pings c in the background, and aborts it if that fails. p.mu is held.
func (p *Pool) startPing(c *Conn) (done <-chan struct{}) {
	ended, ctx := make(chan struct{}), p.dials.ctx
	c.pinging = true
	p.wg.Go(func() {
		defer close(ended)
		err := c.Within(ctx, p.cfg.ConnectTimeout, c.Ping)
		if err != nil {
			c.Transport.Abort(err)
		}
		lost := err != nil && ctx.Err() == nil && !c.retired.Load()
		p.endPing(c)
		if lost {
			c.ReportLoss()
		}
	})
	return ended
}

func (p *Pool) endPing(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.pinging = false
	if !c.suspect {
		return
	}
	c.suspect = false
	p.suspects--
	switch _, ours := p.conns[c]; {
	case !ours: // Abandon has given it up
	case c.Transport.Err() != nil:
		p.discard(c)
	default:
		p.put(c, time.Now())
	}
}

// HasOpen reports whether the pool has a connection that is not known to be broken.
func (p *Pool) HasOpen() bool {
	conns := p.connsTo(engine.Server{})
	p.mu.Lock()
	conns = slices.DeleteFunc(conns, func(c *Conn) bool { return c.Detached() && !c.heardLately(time.Now()) })
	p.mu.Unlock()
	return slices.ContainsFunc(conns, (*Conn).looksOpen)
}

// looksOpen takes data that nobody has asked for as a dying server's last words. Calls
// begin and end while it looks, and their replies must not pass for such data.
func (c *Conn) looksOpen() bool {
	sent := c.Transport.Sent()
	wasIdle := c.Idle()
	pending := c.Transport.Peek()
	lastWords := pending == wire.Data && wasIdle && c.Transport.Sent() == sent
	return c.intact() && pending != wire.Hangup && !lastWords
}

// ServerAnswers reports whether a server answers on one of the pool's connections before
// ctx ends. It pings an idle one, and watches those that are in use. The zero Server stands for any.
func (p *Pool) ServerAnswers(ctx context.Context, server engine.Server) bool {
	received := map[*Conn]uint64{}
	for _, c := range p.connsTo(server) {
		received[c] = c.Transport.Received()
	}
	p.mu.Lock()
	if i := slices.IndexFunc(p.idle, func(c *Conn) bool { return c.leadsTo(server) && !c.claimed() }); i >= 0 {
		c := p.takeIdle(i)
		p.suspect(c)
		p.startPing(c)
	}
	p.mu.Unlock()

	// What came may be a dying server's last words, so the connection must outlast it.
	var heard []*Conn
	for len(received) > 0 && task.Sleep(ctx, watchInterval) == nil {
		if slices.ContainsFunc(heard, func(c *Conn) bool { return c.intact() && c.Transport.Peek() != wire.Hangup }) {
			return true
		}
		maps.DeleteFunc(received, func(c *Conn, _ uint64) bool { return !c.intact() })
		heard = nil
		for c, before := range received {
			if c.Transport.Received() > before {
				heard = append(heard, c)
			}
		}
	}
	return false
}

// connsTo returns the connections to a server, or all for the zero Server.
func (p *Pool) connsTo(server engine.Server) (conns []*Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.allConns() {
		if c.leadsTo(server) && !c.closing {
			conns = append(conns, c)
		}
	}
	return conns
}
