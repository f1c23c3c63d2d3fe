package hostpool

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/awake"
	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// stopTimeout bounds the wait for a server to let go of an interrupted call, and then
	// the wait for the connection to recover.
	stopTimeout = 5 * time.Second
	// spareIdle is how long a connection on which statements are killed stays open unused.
	spareIdle = 10 * time.Second
)

var errNotStopped = errors.New("the server has not let go of an interrupted call")

// stop is the work on an interrupted connection.
type stop struct {
	engine.Interruption
	done chan struct{} // closed when Stop has returned
	err  error
}

// StopInterrupted starts to end what an interrupted call has left on the server, and
// reports whether there is such a call. Release does this too.
func (c *Conn) StopInterrupted() bool {
	if c.stop != nil {
		return true
	}
	interruption := c.Interruption()
	if interruption == nil {
		return false
	}
	p := c.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, ours := p.conns[c]; !ours { // Abandon has given it up
		return false
	}
	s, ctx := &stop{Interruption: interruption, done: make(chan struct{})}, p.stops.ctx
	c.stop = s
	p.wg.Go(func() {
		defer close(s.done)
		s.err = c.withinStopTimeout(ctx, func(ctx context.Context) error { return s.Stop(ctx, p.spares.To(c.report)) })
	})
	return true
}

// withinStopTimeout runs step, and aborts the transport if that takes too long or ctx ends.
func (c *Conn) withinStopTimeout(ctx context.Context, step func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer awake.AfterFunc(stopTimeout, cancel).Stop()
	inTime := context.AfterFunc(ctx, func() { c.Transport.Abort(errNotStopped) })
	if err := step(ctx); inTime() {
		return err
	}
	return errNotStopped
}

// recoverLater keeps the slot of a released connection until the server has let go, so
// that MaxConns bounds the work on the server. p.mu is held.
func (p *Pool) recoverLater(c *Conn, freed func()) {
	s, ctx := c.stop, p.stops.ctx
	c.stop, c.stopping = nil, true
	p.stopping.Add(1)
	p.wg.Go(func() {
		<-s.done
		reusable := s.err == nil && !c.retired.Load() && c.withinStopTimeout(ctx, s.Recover) == nil && c.Reusable()
		p.mu.Lock()
		c.stopping = false
		p.stopping.Add(-1)
		p.takeBack(c, reusable, time.Now())
		p.mu.Unlock()
		freed()
	})
}

// stops is the context of the work on interrupted connections. Pool.mu guards it.
type stops struct {
	ctx    context.Context
	cancel context.CancelFunc
}

// restart ends the work under way.
func (s *stops) restart() {
	if s.cancel != nil {
		s.cancel()
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
}

// trimSpares closes the connections for kills if they have been unused for the given time. p.mu is held.
func (p *Pool) trimSpares(unused time.Duration) {
	if !p.closed {
		p.wg.Go(func() { p.spares.Trim(unused) })
	}
}
