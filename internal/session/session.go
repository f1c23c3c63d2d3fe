package session

import (
	"context"
	"net"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// Session is one caller's hold on a connection, for one call or for many. One
// goroutine uses it at a time.
type Session struct {
	source Source
	lease  Lease        // nil before the first call and after a loss
	link   *engine.Link // of the lease
	// pinned is true once the caller may rely on this very connection.
	pinned  bool
	exposed bool // see Expose
	// mustClose is true if an interrupted connection must be closed, and not recovered: the
	// caller counts on its state going with it, or has a way to it that we cannot shut.
	mustClose bool
	// setState is true if the caller may have changed the session's settings.
	setState bool
	// unreported is a loss of which the caller must hear before the session moves
	// to another connection.
	unreported *loss
	// reading is the rows or the batch being read.
	reading Results

	tx transaction
	// pinnedBy is the tracker of the context that has pinned the connection.
	pinnedBy *bookmark.Tracker
	writes   *ownWrites // nil until one is tracked
}

// Results are rows or a batch, which keep the connection busy while they are read.
type Results interface {
	// Interrupt closes them because the connection is gone.
	Interrupt(reason error)
}

// Kind is what a call can do to the database.
type Kind uint8

// The kinds of call.
const (
	// Statement may have any effect.
	Statement Kind = iota
	// Stream is a statement that uses up its input or runs callbacks, and so
	// cannot be started twice even if nothing was sent.
	Stream
	// Raw is a Stream in which the caller uses the driver's connection directly.
	Raw
	// Harmless is a ping, a prepare or a begin.
	Harmless
	// Cleanup is the rollback of a transaction or to a savepoint.
	Cleanup
	commit
)

// Call is what must be known of a call, should it fail.
type Call struct {
	Kind Kind
	SQL  string
	// Guard is what Run does about a loss.
	Guard Guard
	// HasArgs is true for an Exec or Query with arguments.
	HasArgs bool
	// Streaming is set by the function of a guarded call that leaves results to be read.
	Streaming bool

	sentBefore uint64         // the transport's count of bytes
	serverInTx bool           // the server's flag before the call
	effect     sqltext.Effect // looked up only in a transaction
	// consumed is true once a Stream may have been read.
	consumed bool
	// dispensable is true if nobody will be told of its loss, which then waits for no host.
	dispensable bool
	// firstErr is the loss after which a read is being repeated.
	firstErr error
}

// New returns a session that holds no connection yet.
func New(source Source) Session { return Session{source: source} }

// Closed returns a session whose every call fails with err.
func Closed(err error) Session { return Session{tx: transaction{state: txRolledBack, err: err}} }

// Attach gives a session without a connection one that the caller has acquired.
func (s *Session) Attach(lease Lease) { s.lease, s.link = lease, lease.Link() }

// Conn returns the connection that the session holds, or nil.
func (s *Session) Conn() engine.Conn {
	if s.lease == nil {
		return nil
	}
	return s.link.Conn
}

// HasState reports whether the session holds a connection on which anyone has set session state.
func (s *Session) HasState() bool { return s.lease != nil && s.lease.Private() }

// Detach frees the slot of the connection that the session holds, if any.
func (s *Session) Detach() {
	if s.lease != nil {
		s.lease.Detach()
	}
}

// Expose says that the caller has been given the driver's connection, and may make
// calls on it that the session does not see.
func (s *Session) Expose() {
	if s.lease != nil {
		s.exposed, s.setState = true, true
		s.lease.MarkPrivate()
		s.noteExposed()
		s.CloseIfInterrupted()
	}
}

// CloseIfInterrupted says that the connection is of no use to anyone else after an interruption.
func (s *Session) CloseIfInterrupted() {
	mayRecover := !s.mustClose
	s.mustClose = true
	if s.lease == nil {
		return
	}
	if mayRecover && s.link.Broken() { // the pool may be at work on it
		s.link.Transport.Cut(errInterrupted)
	}
	s.link.Expect(engine.OnInterrupt{})
}

// Do makes a call. It makes it again, on another connection, only if no byte of
// it was sent and nothing ties the caller to the first.
func (s *Session) Do(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	for {
		if err := s.prepare(ctx, c); err != nil {
			return err
		}
		err := s.attempt(ctx, c, run)
		if err == nil {
			s.pinned = s.pinned || c.Kind != Harmless
			s.publishWrites()
			return nil
		}
		tied := s.pinned || s.tx.state != txNone || c.consumed
		if tied || s.sent(c) || !s.lost(ctx, err) {
			s.pinned = true
			err = s.failed(ctx, c, err)
			s.publishWrites()
			return err
		}
		s.lease.ReportBroken()
		s.release(err)
	}
}

// attempt makes a call on the connection that the session holds.
func (s *Session) attempt(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	link := s.link
	c.sentBefore, c.serverInTx = link.Transport.Sent(), link.InTx()
	if link.Broken() {
		err := link.Transport.Explain(net.ErrClosed)
		if !link.Transport.Interrupted() {
			link.Transport.Abort(err)
		}
		return err
	}
	if c.Kind == Raw || sqltext.SetsSessionState(s.source.Engine(), c.SQL) {
		s.lease.MarkPrivate()
		s.mustClose, s.setState = true, true
	}
	s.forgetWrites()
	s.noteWrite(ctx, c)
	c.consumed = c.Kind == Stream || c.Kind == Raw
	commits := c.Kind == commit || sqltext.VerbOf(s.source.Engine(), c.SQL) == sqltext.Commit
	link.Expect(engine.OnInterrupt{LetFinish: commits, Recover: !s.mustClose})
	err := s.Protect(c, run)
	if commits && !link.Broken() {
		link.Expect(engine.OnInterrupt{Recover: !s.mustClose})
	}
	s.afterSend(c)
	return err
}

// sent reports whether any byte of the call has left.
func (s *Session) sent(c *Call) bool { return s.link.Transport.Sent() != c.sentBefore }

// Protect runs the driver. If a caller's Valuer or callback panics in there, it
// gives the connection up, as nobody else would.
func (s *Session) Protect(c *Call, run func(engine.Conn) error) error {
	returned := false
	defer func() {
		if !returned {
			s.link.Transport.Abort(ErrPanicked)
			s.pinned = true
			s.afterSend(c)
			s.giveUp(c, ErrPanicked)
			if own := s.tx.own; own != nil { // which no caller would end
				s.endTx(own.Rollback)
			}
		}
	}()
	err := run(s.link.Conn)
	returned = true
	return err
}

// prepare gives the session a connection on which the call may go out.
func (s *Session) prepare(ctx context.Context, c *Call) error {
	if err := s.beforeSend(ctx, c); err != nil {
		return err
	}
	if s.lease != nil {
		return nil
	}
	if err := s.acquire(ctx); err != nil || s.unreported == nil {
		return err
	}
	earlier := s.unreported
	s.unreported = nil
	return loss{alias: earlier.alias, host: earlier.host, cause: earlier.cause, noEffect: true}.err()
}

func (s *Session) acquire(ctx context.Context) error {
	lease, err := s.source.Acquire(ctx)
	if err == nil {
		s.Attach(lease)
	}
	return err
}

// Pin takes a connection now, and ties the caller to it.
func (s *Session) Pin(ctx context.Context) error {
	err := s.prepare(ctx, &Call{})
	if s.pinned = err == nil; s.pinned {
		s.pinnedBy = bookmark.TrackerOf(ctx)
		s.CloseIfInterrupted()
	}
	return err
}

// Reconnect takes a new connection if the last one was lost and the caller has
// been told so.
func (s *Session) Reconnect(ctx context.Context) {
	if s.lease == nil && s.unreported == nil && s.tx.state == txNone {
		_ = s.acquire(ctx) // the next call tries again
	}
}

// Ping checks the connection.
func (s *Session) Ping(ctx context.Context) error {
	return s.DoHarmless(ctx, &Call{}, func(c engine.Conn) error { return c.Ping(ctx) })
}

// Reading reports whether rows or a batch are open.
func (s *Session) Reading() bool { return s.reading != nil }

// StartReading notes the results of the call that Do has just made.
func (s *Session) StartReading(r Results) { s.reading = r }

// StopReading notes that r has been closed.
func (s *Session) StopReading(r Results) {
	if s.reading == r {
		s.reading = nil
	}
}

func (s *Session) interruptReading(reason error) {
	if s.reading != nil {
		s.reading.Interrupt(reason)
		s.reading = nil
	}
}

// release gives the connection back, and the session lives on.
func (s *Session) release(reason error) {
	s.interruptReading(reason)
	if s.lease != nil {
		s.lease.Release()
		s.lease, s.link = nil, nil
	}
}

// End gives the connection back, and makes the session as new.
func (s *Session) End() {
	s.unwatchTx()
	if s.reading != nil && s.lease != nil && !s.link.Transport.Interrupted() {
		s.link.Transport.Cut(ErrReleased) // reading the rest of the rows could block
	}
	s.release(ErrReleased)
	s.endExposed()
	*s = Session{source: s.source}
}

// Discard is End for a connection that must not be used again.
func (s *Session) Discard() {
	if s.lease != nil {
		s.lease.Retire()
	}
	s.End()
}
