package pool

import (
	"context"
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/routing"
	"github.com/standfast-db/standfast/internal/sqltext"
)

var (
	errReleased    = errors.New("standfast: the connection has been released")
	errInterrupted = errors.New("it was closed to end an earlier call")
	errPanicked    = errors.New("it was closed after a panic")
	errNestedBegin = errors.New("standfast: a transaction is already open on this connection")
	errRowsOpen    = errors.New("standfast: the connection is busy: close the open rows or batch first")
)

// lost reports whether a call failed because its connection did, and not the
// other way round.
func (s *session) lost(ctx context.Context, err error) bool {
	if !s.conn.Broken() || ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return false
	}
	class := s.conn.host.cluster.driver.Classify(err)
	return class != engine.TooLarge && (class != engine.Client || s.conn.Transport.Err() != nil)
}

// failed returns the error that the caller gets for the driver's.
func (s *session) failed(ctx context.Context, c *call, err error) error {
	conn := s.conn
	cl := conn.host.cluster
	sent := conn.Transport.Sent() != c.sent
	committing := sent && c.inTx && (c.effect == commit || s.verb(c.query) == sqltext.Commit)
	class := cl.driver.Classify(err)
	switch {
	case s.lost(ctx, err):
		return s.lose(ctx, c, conn.Transport.Explain(err), !sent && !c.consumed || c.effect == harmless, committing)
	case class == engine.ReadOnly && !s.readOnly && s.demoted(ctx):
		return s.lose(ctx, c, err, c.effect == harmless || c.effect != stream && sqltext.Indivisible(s.handle.engine, c.query), false)
	case conn.Broken():
		if errors.Is(err, context.DeadlineExceeded) {
			cl.monitor.Look() // callers with short deadlines never stall for long enough
		}
		loss := s.forfeit(c, errInterrupted)
		if committing {
			loss.Cause, loss.Commit, s.owed = err, true, nil
			return routing.Lost(loss)
		}
	case class == engine.ReadOnly && !s.readOnly && ctx.Err() != nil:
		return fmt.Errorf("%w (%w)", err, ctx.Err()) // it ended before the probes could tell
	case s.tx && c.serverTx && !conn.InTx() && c.effect != commit && (class == engine.Conflict || sqltext.Indivisible(s.handle.engine, c.query)):
		// MySQL has rolled back, and would commit each further statement by itself.
		s.dead = err
	}
	if SafeToRetry(err) { // from another call, inside a callback
		return &callError{error: err}
	}
	return err
}

// demoted reports whether a read-only error means that the writer has moved.
// The error is only a hint, as a session can make itself read-only.
func (s *session) demoted(ctx context.Context) bool {
	conn := s.conn
	monitor, addr := conn.host.cluster.monitor, conn.host.addr
	switch view := monitor.View(); {
	case conn.holder.lane.writes(view):
	case conn.holder.lane.mode == "":
		if shown := view.Host(addr); shown != nil && shown.Generation == conn.gen {
			monitor.Retire(addr)
		}
		return false
	default:
		if conn.writer {
			monitor.Look()
		}
		return false
	}
	conn.retired.Store(true)
	// PostgreSQL tells its sessions of a reload one by one, so the monitor's may
	// not have heard yet. A new one has.
	doubt := monitor.Doubt(addr, true)
	moved := func(view *roster.View) bool {
		shown := view.Host(addr)
		return shown == nil || shown.Generation != conn.gen
	}
	view := conn.host.cluster.await(ctx, func(view *roster.View) bool { return moved(view) || view.Resolves(doubt) })
	return view != nil && moved(view)
}

// forfeit gives up the session's connection. A transaction keeps its slot until
// it is ended, because the driver's Tx still points at it.
func (s *session) forfeit(c *call, cause error) roster.Loss {
	loss := roster.Loss{Alias: s.conn.holder.name, Host: s.conn.host.addr, Cause: cause, InTx: c.inTx}
	s.owed = new(loss)
	err := routing.Lost(loss)
	if c.inTx && (s.tx || s.verb(c.query) != sqltext.Commit && s.verb(c.query) != sqltext.Rollback) {
		s.dead = err
	}
	if !s.tx {
		s.drop(err)
	}
	return loss
}

// lose waits for a suitable host, and then tells the caller what was lost.
func (s *session) lose(ctx context.Context, c *call, cause error, harmless, committing bool) error {
	conn := s.conn
	cl := conn.host.cluster
	if errors.Is(cause, context.Canceled) && ctx.Err() == nil {
		cause = errInterrupted
	}
	conn.Transport.Abort(cause)
	s.handle.lost.Add(1)
	doubt := conn.host.doubt(false)
	loss := s.forfeit(c, cause)
	loss.Harmless, loss.Commit = harmless, committing
	if !*cl.cfg.Failover.Enabled && !committing {
		return &callError{error: cause, unsent: harmless && !c.inTx, transient: true}
	}
	if c.effect == rollback && s.begunIn != nil {
		// A deferred Rollback(context.Background()) must not outlast its request.
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(s.begunIn, cancel)()
	}
	if *cl.cfg.Failover.Enabled {
		loss.NoHost = s.handle.recover(ctx, conn, doubt)
	}
	if loss.NoHost == nil || committing {
		s.owed = nil
	}
	if loss.NoHost == nil && !committing && s.fate != nil {
		s.fate.lost.Store(true)
	}
	return routing.Lost(loss)
}

// failedLate is failed for an error that came while results were read. Another
// call of the session may have met the loss first.
func (s *session) failedLate(ctx context.Context, c *call, err error) error {
	switch {
	case s.dead != nil:
		return s.dead
	case s.conn == nil:
		return err
	}
	return s.failed(ctx, c, err)
}
