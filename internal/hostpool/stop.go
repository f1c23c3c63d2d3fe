package hostpool

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/task/awake"
)

const (
	// stopTimeout bounds the wait for a server to let go of an interrupted call, and then
	// the wait for the connection to recover.
	stopTimeout = 5 * time.Second
	// A commit that is given up on still waits on the server, for a lost standby perhaps. So
	// that they do not fill it, at most MaxConns are given up on in commitsPeriod.
	commitsPeriod = 5 * time.Minute
	// warnEvery is the least time between two warnings of statements that were not stopped.
	warnEvery = time.Minute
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
	if !p.owns(c) { // Abandon has given it up
		return false
	}
	s, ctx := &stop{Interruption: interruption, done: make(chan struct{})}, p.stops.ctx
	c.stop = s
	p.wg.Go(func() {
		defer close(s.done)
		mayGiveUp := func() bool { return !s.LetsFinish() || p.mayGiveUpCommit(c) }
		s.err = c.withinStopTimeout(ctx, mayGiveUp, func(ctx context.Context) error { return s.Stop(ctx, p.aside(c.target())) })
		if s.err != nil && !errors.Is(s.err, engine.ErrNotRecoverable) && ctx.Err() == nil {
			p.warnNotStopped(s.err)
		}
	})
	return true
}

func (p *Pool) mayGiveUpCommit(c *Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.generation != p.host.Generation { // its server has lost its role, so no more will pile up there
		return true
	}
	if s := &p.stops; time.Since(s.periodFrom) >= commitsPeriod {
		s.periodFrom, s.commitsGivenUp = time.Now(), 0
	}
	p.stops.commitsGivenUp++
	return p.closed || p.stops.commitsGivenUp <= p.limits.MaxConns
}

func (p *Pool) warnNotStopped(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.Unresponsive() && time.Since(p.stops.warnedAt) >= warnEvery {
		p.stops.warnedAt = time.Now()
		p.cfg.NotStopped(err)
	}
}

// withinStopTimeout runs step, and aborts the transport if ctx ends, or if mayGiveUp says so
// when it is asked after each stopTimeout.
func (c *Conn) withinStopTimeout(ctx context.Context, mayGiveUp func() bool, step func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer task.StartJob(func(timer context.Context) {
		for timer.Err() == nil {
			overdue, stop := awake.After(stopTimeout)
			select {
			case <-timer.Done():
				stop()
			case <-overdue:
				if mayGiveUp() {
					cancel()
					return
				}
			}
		}
	}).Stop()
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
	c.stop, c.stopping, c.leftAt = nil, true, time.Now()
	p.stopping.Add(1)
	p.wg.Go(func() {
		<-s.done
		always := func() bool { return true }
		reusable := s.err == nil && !c.retired.Load() && c.withinStopTimeout(ctx, always, s.Recover) == nil && c.Reusable()
		p.mu.Lock()
		c.stopping = false
		p.stopping.Add(-1)
		p.takeBack(c, reusable, time.Now())
		p.mu.Unlock()
		freed()
	})
}

// stops is the state of the work on interrupted connections. Pool.mu guards it.
type stops struct {
	ctx    context.Context
	cancel context.CancelFunc

	periodFrom     time.Time
	commitsGivenUp int // or due to be, since periodFrom
	warnedAt       time.Time
}

// restart ends the work under way.
func (s *stops) restart() {
	if s.cancel != nil {
		s.cancel()
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
}
