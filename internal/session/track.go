package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sqltext"
)

var (
	errRolledBack = errors.New("a statement has rolled it back")
	errEndedBy    = errors.New("a statement has ended it")
)

// beforeSend brings the transaction's state up to date, and refuses a call in one
// that has failed.
func (s *Session) beforeSend(ctx context.Context, c *Call) error {
	if s.lease != nil {
		s.followServer(ctx)
	}
	t := &s.tx
	if t.state == txNone {
		return nil
	}
	if !t.state.failed() {
		c.effect = sqltext.EffectOf(s.source.Engine(), c.SQL)
		c.effect.Opaque = c.effect.Opaque || c.Kind == Raw
		switch {
		case c.effect.Opaque && s.link.InTx():
			t.baseline, _ = s.recount(ctx)
		case c.effect.MayCommit, c.Kind == commit:
			s.verify(ctx) // so that no half is committed
		}
	}
	if t.state.failed() {
		return s.refuse(c)
	}
	return nil
}

// afterSend notes what a call in a transaction may have done, if a byte of it has left.
func (s *Session) afterSend(c *Call) {
	t := &s.tx
	if t.state == txNone || !s.sent(c) {
		return
	}
	t.last = statement{effect: c.effect, inTx: c.serverInTx}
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
	switch {
	case t.state == txNone && open:
		t.on(begun)
		t.last.inTx = true
	case t.state == txNone, t.state.failed():
	case last.effect.RollsBack && t.managed() && last.err == nil:
		s.abort(errRolledBack) // even if it has begun another
	case open || !last.inTx:
		t.last.inTx = open
	case last.effect.Ends && !t.managed():
		s.tx = transaction{}
	case last.err != nil:
		s.verify(ctx)
		s.abort(last.err)
	case ctx.Err() == nil:
		s.endedWithoutError(ctx)
	}
}

// endedWithoutError deals with a statement that succeeded, and left no transaction.
func (s *Session) endedWithoutError(ctx context.Context) {
	t := &s.tx
	verified := t.baseline != nil
	committed := s.verify(ctx) || t.last.effect.MayCommit
	switch {
	case t.state.failed():
	case committed && t.managed():
		t.last.inTx = false
	case committed, !t.managed() && !verified:
		s.tx = transaction{}
	default: // a procedure has swallowed a deadlock, or the driver was called directly
		t.on(commitSent)
		s.abort(errEndedBy)
	}
}

// verify settles what the latest opaque statement has done, unless that is known,
// and reports whether it has committed.
func (s *Session) verify(ctx context.Context) (committed bool) {
	if s.tx.baseline != nil {
		_, committed = s.recount(ctx)
	}
	return committed
}

// recount asks the server for its counts, and acts on what has changed since the
// baseline. If there is no answer, it returns the baseline.
func (s *Session) recount(ctx context.Context) (_ *engine.TxCounts, committed bool) {
	t, before := &s.tx, s.tx.baseline
	counts, err := s.link.TxCounts(ctx)
	switch {
	case err != nil:
		return before, false
	case before == nil:
		if t.state == txUnverified { // by a statement that went uncounted
			t.on(commitSent)
		}
		return &counts, false
	}
	t.baseline, committed = nil, counts.Commits > before.Commits
	if committed {
		t.on(commitSent)
	} else {
		t.on(foundIntact)
	}
	if counts.Rollbacks > before.Rollbacks {
		s.abort(cmp.Or(t.last.err, errRolledBack))
	}
	return &counts, committed
}

// abort fails the rest of a transaction that the server has ended. MySQL would
// commit each further statement by itself.
func (s *Session) abort(cause error) {
	t := &s.tx
	if t.state.failed() {
		return
	}
	t.on(aborted)
	t.err = fmt.Errorf("standfast: the transaction is over: %w", cause)
	if t.state == txInDoubt {
		t.err = fmt.Errorf("standfast: the transaction is over, and a part of it may have committed: %w", cause)
	}
	if s.link.InTx() && !t.managed() {
		// No Rollback of ours will follow, and the next BEGIN would commit what is open.
		s.link.Transport.Abort(t.err)
	}
}

// refuse returns the error of a call in a failed transaction. A caller who began it
// with a statement ends it with one, or begins another.
func (s *Session) refuse(c *Call) error {
	err, verb := s.tx.err, sqltext.Other
	if !s.tx.managed() && s.source != nil {
		verb = sqltext.VerbOf(s.source.Engine(), c.SQL)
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

// SkipRollback reports whether query only rolls back a failed transaction that the
// caller began with a statement. That is done already, and needs no host.
func (s *Session) SkipRollback(query string) bool {
	if !s.tx.state.failed() || s.tx.managed() || s.source == nil || !sqltext.OnlyRollsBack(s.source.Engine(), query) {
		return false
	}
	s.endStatementTx()
	return true
}

func (s *Session) endStatementTx() {
	s.tx = transaction{}
	if s.lease != nil && s.link.Broken() {
		s.giveUp(&Call{}, s.link.Transport.Explain(net.ErrClosed))
	}
}
