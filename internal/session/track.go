package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

var (
	errRolledBack = errors.New("a statement has rolled it back")
	errUnverified = errors.New("the server did not say whether a procedure has rolled it back")
	errEndedBy    = errors.New("a statement has ended it")
)

// beforeSend brings the transaction's state up to date, and refuses a call in one
// that has failed.
func (s *Session) beforeSend(ctx context.Context, c *call) error {
	s.catchUp(ctx)
	t := &s.tx
	if t.state == txNone {
		return nil
	}
	if !t.state.failed() {
		c.effect = s.effectOf(&c.op)
		s.verifyBefore(ctx, c)
	}
	if t.state.failed() {
		return s.refuse(c)
	}
	return nil
}

// catchUp takes in what the transaction's context and the server have done since the last call.
func (s *Session) catchUp(ctx context.Context) {
	if s.lease != nil {
		s.watchTx(ctx)
		s.followServer(ctx)
	}
}

func (s *Session) effectOf(op *engine.Op) sqltext.Effect {
	if s.link.OneStatementOnly() && op.Text.StartsWith("select", "insert", "update", "delete", "replace", "with") {
		return sqltext.Effect{} // wherever its strings end
	}
	effect := op.Text.Effect
	effect.Opaque = effect.Opaque || op.Kind == engine.Raw
	if op.Text.Verb == sqltext.Commit && s.link.TxFailed() {
		effect.RollsBack = true // PostgreSQL then rolls back, and reports no error
	}
	return effect
}

// verifyBefore settles an earlier opaque statement before c is sent, and marks the
// transaction if c is one too.
func (s *Session) verifyBefore(ctx context.Context, c *call) {
	t := &s.tx
	commits := c.commits() || c.effect.MayCommit
	// Our question would reset what a statement such as SHOW WARNINGS is about to read.
	canWait := c.op.Text.Work == 0 || c.op.Text.ReadsDiagnostics
	if commits || c.effect.Opaque || !canWait {
		s.verify(ctx)
	}
	switch usable := ctx.Err() == nil && !s.link.Broken(); {
	case t.marked && commits && usable && !s.link.Busy():
		s.abort(ctx, errUnverified)
	case c.effect.Opaque && !t.marked && !t.state.failed() && s.link.InTx():
		if t.state == txUnverified { // by a statement that could not be marked
			t.on(commitSent)
		}
		t.marked = s.link.MarkTx(ctx) == nil
	}
}

// afterSend notes what a call in a transaction may have done, if a byte of it has left.
func (s *Session) afterSend(c *call) {
	t := &s.tx
	if t.state == txNone || !s.link.Sent(c.try) {
		return
	}
	t.last = statement{effect: c.effect, inTx: c.serverInTx, sent: s.link.Transport.Sent()}
	if !c.op.Kind.Harmless() {
		t.work, t.mayWrite = t.work|c.op.Text.Work, t.mayWrite || c.op.MayWrite()
	}
	if c.effect.Opaque {
		t.on(opaqueSent)
	}
	if c.effect.MayCommit {
		t.on(commitSent)
	}
}

// followServer compares the state with the server's transaction flag. The flag
// says whether the transaction is over. The last statement says whether the caller
// can have meant that.
func (s *Session) followServer(ctx context.Context) {
	t, open := &s.tx, s.link.InTx()
	last := t.last
	if s.exposed && s.link.Broken() && s.link.Transport.Sent() != last.sent {
		t.on(opaqueSent) // the caller lost it in a call on the driver's own connection
	}
	switch {
	case t.state == txNone && open:
		t.on(begun)
		t.last.inTx, t.exactlyOnce = true, s.source.Policy().ExactlyOnce
	case t.state == txNone, t.state.failed():
	case last.effect.RollsBack && t.managed():
		s.abort(ctx, cmp.Or(last.failure.Err, errRolledBack)) // even if it has begun another
	case open || !last.inTx:
		t.last.inTx = open
	case last.effect.Ends && !t.managed():
		s.tx = transaction{}
	case last.failure.Err != nil && !last.failedAfterCommit():
		s.verify(ctx)
		s.abort(ctx, last.failure.Err)
	case ctx.Err() == nil:
		s.endedByStatement(ctx)
	}
}

// failedAfterCommit reports whether the error came from DDL that had committed the
// transaction before it ran. The commit's own errors are of other classes.
func (last statement) failedAfterCommit() bool {
	return last.effect.CommitsFirst && last.failure.Class == engine.SQL
}

// endedByStatement deals with a statement that left no transaction, and no error to
// explain that.
func (s *Session) endedByStatement(ctx context.Context) {
	t := &s.tx
	verified := t.marked
	committed := s.verify(ctx) || t.last.effect.MayCommit
	switch {
	case t.state.failed():
	case committed && t.managed():
		t.last.inTx = false
	case committed, !t.managed() && !verified:
		s.tx = transaction{}
	default: // a procedure has hidden a deadlock, or the driver was called directly
		t.on(commitSent)
		s.abort(ctx, errEndedBy)
	}
}

// verify asks the server what the latest opaque statement has done, unless that is
// known, and reports whether it has committed.
func (s *Session) verify(ctx context.Context) (committed bool) {
	t := &s.tx
	if !t.marked {
		return false
	}
	change, err := s.link.CheckTx(ctx)
	if err != nil {
		return false
	}
	t.marked = false
	// A procedure that hides a deadlock goes on, and may commit what follows.
	hidden := change.Undone && !change.RolledBack && t.last.failure.Err == nil
	if change.Committed || hidden {
		t.on(commitSent)
	} else {
		t.on(foundIntact)
	}
	if change.RolledBack || change.Undone {
		s.abort(ctx, cmp.Or(t.last.failure.Err, errRolledBack))
	}
	return change.Committed
}

// abort fails the rest of a transaction that the server has ended. MySQL would
// commit each further statement by itself.
func (s *Session) abort(ctx context.Context, cause error) {
	t := &s.tx
	if t.state.failed() {
		return
	}
	t.on(aborted)
	t.err = fmt.Errorf("standfast: the transaction is over: %w", cause)
	if t.state == txInDoubt {
		t.err = inDoubt(fmt.Errorf("standfast: the transaction is over, and a part of it may have committed: %w", cause), engine.SQL)
	}
	if s.link.InTx() && !t.managed() {
		// The caller may never roll back, and the next BEGIN would commit what is open.
		if _, err := s.link.Exec(ctx, "ROLLBACK", nil); err != nil {
			s.link.Transport.Abort(t.err)
		}
	}
}

// refuse returns the error of a call in a failed transaction. A caller who began it
// with a statement ends it with one, or begins another.
func (s *Session) refuse(c *call) error {
	err, verb := s.tx.err, sqltext.Other
	if !s.tx.managed() {
		verb = c.op.Text.Verb
	}
	if verb != sqltext.Other {
		s.endStatementTx()
	}
	if verb == sqltext.Begin || verb == sqltext.Rollback {
		return nil
	}
	s.unreported = nil
	return err
}

// skipRollback reports whether op only rolls back a failed transaction that the
// caller began with a statement. That is done already, and needs no host.
func (s *Session) skipRollback(op *engine.Op) bool {
	if !s.tx.state.failed() || s.tx.managed() || !op.Text.OnlyRollsBack {
		return false
	}
	s.endStatementTx()
	return true
}

func (s *Session) endStatementTx() {
	s.tx = transaction{}
	if s.lease != nil && s.link.Broken() {
		s.giveUp(&call{}, s.link.Transport.Explain(net.ErrClosed))
	}
}
