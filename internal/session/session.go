package session

import (
	"context"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session/replay"
)

// Session is one caller's hold on a connection, for one call or for many. One
// goroutine uses it at a time.
type Session struct {
	source Source
	lease  Lease        // nil before the first call and after a loss
	link   *engine.Link // of the lease
	// single is true if the session ends with its first call, or with that call's results or transaction.
	single bool
	// tied is true once the caller may rely on this very connection: it has pinned it, or has
	// made a call or begun a transaction on it.
	tied    bool
	exposed bool // see Expose
	// mustClose is true if an interrupted connection must be closed, and not recovered: the
	// caller counts on its state going with it, or has a way to it that we cannot shut.
	mustClose bool
	// left is what the caller has left in the server's session. It lasts until the next connection.
	left leftState
	// unreported is a loss of which the caller must hear before the session moves
	// to another connection.
	unreported *loss
	// reading is the rows or the batch that keep the connection busy.
	reading *Results

	tx transaction
	// atStake is the journal of tx during a call whose loss would lead to a replay.
	atStake *replay.Journal
	// pinnedBy is the tracker of the context that has pinned the connection.
	pinnedBy *bookmark.Tracker
	writes   *ownWrites // nil until one is tracked
}

// New returns a session that holds no connection yet. It lasts until End.
func New(source Source) Session { return Session{source: source} }

// Single returns a session for one call. It ends by itself with that call, or with the results
// or the transaction that the call leaves open.
func Single(source Source) Session { return Session{source: source, single: true} }

// Closed returns a session whose every call fails with err.
func Closed(err error) Session { return Session{tx: transaction{err: err}} }

// Attach gives a session without a connection one that the caller has acquired.
func (s *Session) Attach(lease Lease) { s.lease, s.link, s.left = lease, lease.Link(), leftState{} }

func (s *Session) acquire(ctx context.Context) error {
	lease, err := s.source.Acquire(ctx)
	if err == nil {
		s.Attach(lease)
	}
	return err
}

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
	if s.ExposeTx(); s.lease != nil {
		s.exposed = true
		s.lease.MarkPrivate()
		s.noteExposed()
	}
}

// CloseIfInterrupted says that the held connection is of no use to anyone else after an interruption.
func (s *Session) CloseIfInterrupted() {
	mayRecover := !s.mustClose
	s.mustClose = true
	if mayRecover && s.link.Broken() { // the pool may be at work on it
		s.link.Transport.Cut(errInterrupted)
	}
	s.link.Expect(engine.OnInterrupt{})
}

// Pin takes a connection now, and ties the caller to it.
func (s *Session) Pin(ctx context.Context) error {
	err := s.prepare(ctx, &call{}).Err
	if s.tied = err == nil; s.tied {
		s.pinnedBy = bookmark.TrackerOf(ctx)
		s.CloseIfInterrupted()
	}
	return err
}

// Reconnect takes a new connection if the last one was lost and the caller has
// been told so. After the loss of a lock it does not, as the caller would wait for that.
func (s *Session) Reconnect(ctx context.Context) {
	if s.source != nil && s.lease == nil && s.unreported == nil && s.tx.state == txNone && !s.left.lock {
		_ = s.acquire(ctx) // the next call tries again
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
	if s.reading != nil && !s.link.Transport.Interrupted() {
		s.link.Transport.Cut(ErrReleased) // reading the rest of the rows could block
	}
	s.release(ErrReleased)
	s.endExposed()
	*s = Session{source: s.source}
}

// endIfSingle follows the end of a call and of its results.
func (s *Session) endIfSingle() {
	if s.single && !s.tx.managed() {
		s.End()
	}
}

// Discard is End for a connection that must not be used again.
func (s *Session) Discard() {
	if s.lease != nil {
		s.lease.Retire()
	}
	s.End()
}
