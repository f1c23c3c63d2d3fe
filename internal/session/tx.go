package session

import (
	"context"
	"errors"
	"net"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sqltext"
)

// InTx reports whether the session is between Begin and its Commit or Rollback.
func (s *Session) InTx() bool { return s.inTx }

// CheckBegin refuses a transaction within a transaction, whose end would leave
// the outer one pointing at a connection that it no longer holds.
func (s *Session) CheckBegin() error {
	if s.inTx && s.txErr == nil {
		return errNestedBegin
	}
	return nil
}

// Begin starts a transaction. run calls the driver.
func (s *Session) Begin(ctx context.Context, readOnly bool, run func(engine.Conn) error) error {
	if err := s.CheckBegin(); err != nil {
		return err
	}
	if err := s.Do(ctx, &Call{Kind: Harmless, SQL: "begin"}, run); err != nil {
		return err
	}
	s.startTx(ctx)
	s.readOnly = readOnly
	return nil
}

// BegunBy notes that c, a pgx batch, has begun a transaction.
func (s *Session) BegunBy(ctx context.Context, c *Call) {
	c.inTx = true
	s.startTx(ctx)
}

func (s *Session) startTx(ctx context.Context) {
	s.inTx, s.pinned, s.readOnly, s.beginCtx = true, true, false, ctx
	s.outcome, _ = ctx.Value(outcomeKey{}).(*txOutcome)
}

// EndIfOver ends the transaction if the server has none open, and reports
// whether it did. It is for a batch that was to begin one, but failed to or
// ended it too.
func (s *Session) EndIfOver() bool {
	if s.link.InTx() {
		return false
	}
	s.endTx(func() error { return nil })
	return true
}

// Commit ends the transaction. The functions call the driver.
func (s *Session) Commit(ctx context.Context, doCommit, doRollback func() error) error {
	c := Call{Kind: commit}
	if ctx.Err() != nil || s.reading != nil {
		c.Kind = rollback // the driver will hang up, and send no commit
	}
	err := s.Do(ctx, &c, func(engine.Conn) error { return doCommit() })
	s.endTx(doRollback)
	return err
}

// Rollback ends the transaction. One that is lost has been rolled back already.
func (s *Session) Rollback(ctx context.Context, doRollback func() error) (err error) {
	switch {
	case s.txErr != nil:
	case s.link.Broken():
		s.giveUp(&Call{inTx: true}, s.link.Transport.Explain(net.ErrClosed))
	default:
		err = s.Do(ctx, &Call{Kind: rollback}, func(engine.Conn) error { return doRollback() })
	}
	s.endTx(doRollback)
	return err
}

func (s *Session) endTx(doRollback func() error) {
	if s.txErr != nil {
		_ = doRollback() // only so that the driver forgets the transaction
		if s.link.Broken() {
			if !errors.Is(s.txErr, failover.ErrTxUnknown) { // the caller has not heard of this loss
				s.giveUp(&Call{}, s.link.Transport.Explain(net.ErrClosed))
			}
			s.release(s.txErr)
		}
	}
	s.inTx, s.readOnly, s.beginCtx, s.txErr, s.outcome = false, false, nil, nil, nil
}

// checkTx refuses a call in a transaction that has failed.
func (s *Session) checkTx(c *Call) error {
	err := s.txErr
	if err == nil {
		return nil
	}
	// A caller who began the transaction with a statement ends it with one, or
	// begins another.
	verb := sqltext.Other
	if !s.inTx {
		verb = s.verb(c.SQL)
	}
	if verb != sqltext.Other {
		s.txErr = nil
	}
	if verb == sqltext.Other || verb == sqltext.Commit {
		s.unreported = nil
		return err
	}
	return nil
}

// SkipRollback reports whether query only rolls back a lost transaction that the
// caller began with a statement. That is done already, and needs no host.
func (s *Session) SkipRollback(query string) bool {
	if s.txErr == nil || s.inTx || !sqltext.OnlyRollsBack(s.source.Engine(), query) {
		return false
	}
	s.txErr = nil
	return true
}

func (s *Session) verb(query string) sqltext.Verb { return sqltext.VerbOf(s.source.Engine(), query) }
