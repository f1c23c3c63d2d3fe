package pool

import (
	"context"
	"errors"
	"net"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/routing"
	"github.com/standfast-db/standfast/internal/sqltext"
)

// session is one caller's hold on a connection, for one call or for many. Both
// views make every call through it. One goroutine uses it at a time.
type session struct {
	handle *handle
	conn   *conn // nil before the first call and after a loss
	// used is true once the caller may rely on this very connection.
	used bool
	// owed is a loss of which the caller must hear before the session moves.
	owed *roster.Loss
	// open is the rows or the batch being read.
	open interface{ interrupt(error) }

	tx       bool // between Begin and its Commit or Rollback
	readOnly bool
	begunIn  context.Context // of the Begin
	// dead is the error of every call until the transaction is ended.
	dead error
	// fate, if set, tells InTx what became of its transaction.
	fate *fate
}

// effect is what a call can do to the database.
type effect uint8

const (
	_ effect = iota // a statement, which may have any effect
	// stream is a statement that uses up its input or runs callbacks.
	stream
	// harmless is a ping, a prepare or a begin.
	harmless
	commit
	rollback
)

// call is what must be known of a call, should it fail.
type call struct {
	effect effect
	query  string
	sent   uint64 // the line's count before it
	inTx   bool
	// serverTx is what the server said before it. On MySQL a statement can end a
	// transaction that the caller still holds.
	serverTx bool
	// consumed is true once a stream may have been read, even if nothing was sent.
	consumed bool
}

// do makes a call. It makes it again, on another connection, only if no byte of
// it left and nothing ties the caller to the first.
func (s *session) do(ctx context.Context, c *call, run func(*conn) error) error {
	for {
		if err := s.prepare(ctx, c); err != nil {
			return err
		}
		conn := s.conn
		c.sent, c.serverTx = conn.Transport.Sent(), conn.InTx()
		if c.inTx = s.tx || c.serverTx; s.fate != nil && !c.serverTx {
			s.fate.escaped.Store(true)
		}
		var err error
		if !conn.Broken() {
			c.consumed = c.effect == stream
			if err = s.shield(c, run); err == nil {
				s.used = s.used || c.effect != harmless
				return nil
			}
		} else {
			err = conn.Transport.Explain(net.ErrClosed)
			conn.Transport.Abort(err)
		}
		if s.used || c.inTx || c.consumed || conn.Transport.Sent() != c.sent || !s.lost(ctx, err) {
			s.used = true
			return s.failed(ctx, c, err)
		}
		conn.host.doubt(false)
		s.drop(err)
	}
}

// shield runs the driver. If a caller's Valuer or callback panics in there, it
// gives the connection up, as nobody else would.
func (s *session) shield(c *call, run func(*conn) error) error {
	returned := false
	defer func() {
		if !returned {
			s.conn.Transport.Abort(errPanicked)
			s.used = true
			s.forfeit(c, errPanicked)
		}
	}()
	err := run(s.conn)
	returned = true
	return err
}

// mayBegin refuses a transaction within a transaction, whose end would leave
// the outer one pointing at a connection that it no longer holds.
func (s *session) mayBegin() error {
	if s.tx && s.dead == nil {
		return errNestedBegin
	}
	return nil
}

// prepare gives the session a connection on which the call may go out.
func (s *session) prepare(ctx context.Context, c *call) (err error) {
	if dead := s.dead; dead != nil {
		// A caller who began the transaction with a statement ends it with one, or
		// begins another.
		verb := sqltext.Other
		if !s.tx {
			verb = s.verb(c.query)
		}
		if verb != sqltext.Other {
			s.dead = nil
		}
		if verb == sqltext.Other || verb == sqltext.Commit {
			s.owed = nil
			return dead
		}
	}
	if s.conn != nil {
		return nil
	}
	if s.conn, err = s.handle.acquire(ctx); err != nil || s.owed == nil {
		return err
	}
	loss := roster.Loss{Alias: s.owed.Alias, Host: s.owed.Host, Cause: s.owed.Cause, Harmless: true}
	s.owed = nil
	return routing.Lost(loss)
}

func (s *session) verb(query string) sqltext.Verb { return sqltext.VerbOf(s.handle.engine, query) }

// settles reports whether query is the rollback of a lost transaction that the
// caller began with a statement. That is done already, and needs no host.
func (s *session) settles(query string) bool {
	if s.dead == nil || s.tx || !sqltext.OnlyRollsBack(s.handle.engine, query) {
		return false
	}
	s.dead = nil
	return true
}

// pin takes a connection now, and ties the caller to it.
func (s *session) pin(ctx context.Context) error {
	err := s.prepare(ctx, &call{})
	s.used = err == nil
	return err
}

// commitTx ends the transaction. The functions call the driver.
func (s *session) commitTx(ctx context.Context, doCommit, doRollback func() error) error {
	c := call{effect: commit}
	if ctx.Err() != nil || s.open != nil {
		c.effect = rollback // the driver will hang up, and send no commit
	}
	err := s.do(ctx, &c, func(*conn) error { return doCommit() })
	s.endTx(doRollback)
	return err
}

// rollbackTx ends the transaction. One that is lost has been rolled back already.
func (s *session) rollbackTx(ctx context.Context, doRollback func() error) (err error) {
	switch {
	case s.dead != nil:
	case s.conn.Broken():
		s.forfeit(&call{inTx: true}, s.conn.Transport.Explain(net.ErrClosed))
	default:
		err = s.do(ctx, &call{effect: rollback}, func(*conn) error { return doRollback() })
	}
	s.endTx(doRollback)
	return err
}

func (s *session) endTx(doRollback func() error) {
	if s.dead != nil {
		_ = doRollback() // only so that the driver forgets the transaction
		if s.conn.Broken() {
			if !errors.Is(s.dead, failover.ErrTxUnknown) { // the caller has not heard of this loss
				s.forfeit(&call{}, s.conn.Transport.Explain(net.ErrClosed))
			}
			s.drop(s.dead)
		}
	}
	s.tx, s.readOnly, s.begunIn, s.dead, s.fate = false, false, nil, nil, nil
}

// drop gives the connection back, and the session lives on.
func (s *session) drop(reason error) {
	if s.open != nil {
		s.open.interrupt(reason)
		s.open = nil
	}
	if s.conn != nil {
		s.conn.release()
		s.conn = nil
	}
}

// end gives the connection back, and makes the session as new.
func (s *session) end() {
	if s.open != nil && s.conn != nil {
		s.conn.Transport.Cut(errReleased) // reading the rest of the rows could block
	}
	s.drop(errReleased)
	*s = session{handle: s.handle}
}
