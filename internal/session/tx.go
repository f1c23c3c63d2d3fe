package session

import (
	"cmp"
	"context"
	"net"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// InPgxTx reports whether tx, which a Begin has returned, has yet to get its Commit or Rollback.
func (s *Session) InPgxTx(tx pgx.Tx) bool { return s.tx.firstPgx == tx }

// ExposeTx returns pgx's own transaction, on which the caller will make calls that the session does not see.
func (s *Session) ExposeTx() pgx.Tx {
	s.tx.noteRawAccess()
	if s.lease != nil {
		s.link.SendBegin()
		s.CloseIfInterrupted()
	}
	return s.tx.pgx
}

// nested reports whether a transaction is open. The end of another within it would leave
// the outer one pointing at a connection that it no longer holds.
func (s *Session) nested() bool { return s.tx.managed() && !s.tx.state.failed() }

func (s *Session) begin(ctx context.Context, c *call) outcome {
	if s.nested() {
		return failure(errNestedBegin, engine.NothingSent)
	}
	tied := s.tied
	out := s.guarded(ctx, c)
	if out.Err == nil {
		s.startTx(ctx, c, nil)
		s.allowReplay(tied)
		if s.exposed { // the caller may use the driver's connection at any time
			s.ExposeTx()
		}
	}
	return out
}

// beginWithBatch sends a batch that begins a transaction.
func (s *Session) beginWithBatch(ctx context.Context, c *call) (out outcome) {
	if s.nested() {
		return failure(errNestedBegin, engine.NothingSent)
	}
	if s.source.Policy().ExactlyOnce {
		out = s.guarded(ctx, &call{op: engine.Op{Kind: engine.Internal}}) // for the commit table
	}
	if out.Err == nil {
		out = s.guarded(ctx, c)
	}
	if out.Err == nil {
		s.startTx(ctx, c, nil)
		c.log.track(&c.counted, false) // the transaction counts from now on
		c.effect = c.op.Text.Effect
		s.afterSend(c)
	}
	return out
}

// startTx notes the transaction that c has begun. own is nil if that is the caller's.
func (s *Session) startTx(ctx context.Context, c *call, own *ownTx) {
	t, op, underLock := &s.tx, &c.op, s.holdsLock()
	*t, s.tied = transaction{ctx: ctx, underLock: underLock, readOnly: op.ReadOnly(), own: own, exactlyOnce: s.source.Policy().ExactlyOnce}, true
	t.options, t.pgxOptions, t.pgx, t.firstPgx = op.TxOptions, op.PgxTxOptions, c.PgxTx, c.PgxTx
	t.last = statement{inTx: true, sent: s.link.Transport.Sent()}
	t.customCommit = op.Kind == engine.Batch // a batch does not show its options
	if custom := op.PgxTxOptions; custom != nil {
		t.customBegin, t.customCommit = custom.BeginQuery != "", custom.CommitQuery != ""
	}
	if t.customBegin || t.customCommit {
		t.work, t.mayWrite = sqltext.Unknown, true
	}
	if own == nil {
		t.log = logOf(ctx)
		t.endsWithContext = !op.Native || t.log != nil && t.log.bindsTx
		t.log.note(func(l *runLog) { l.sawTx, l.lost = true, outcome{} })
	}
	t.on(begun)
}

// commit ends the transaction.
func (s *Session) commit(ctx context.Context, c *call) outcome {
	s.leaveTx(ctx)
	c.dispensable = false
	if c.doomed = ctx.Err() != nil || s.lease == nil || s.link.Busy(); !c.doomed && s.canMark(ctx) {
		return s.commitOnce(ctx, c)
	}
	out := s.send(ctx, c)
	s.noteCommit(out)
	s.endTx(ctx)
	return out
}

func (s *Session) noteCommit(out outcome) {
	if t := &s.tx; out.Err == nil {
		t.on(commitSent)
		t.log.track(&t.counted, t.mayWrite || s.mustClose) // the latter is also true after a use of large objects
	}
}

// rollback ends the transaction with c, unless it has failed. It has then been rolled back already.
func (s *Session) rollback(ctx context.Context, c *call) (out outcome) {
	s.catchUp(ctx)
	switch {
	case s.tx.state.failed():
	case s.link.Broken():
		s.giveUp(&call{}, s.link.Transport.Explain(net.ErrClosed))
	default:
		s.leaveTx(ctx)
		out = s.send(ctx, c)
	}
	s.endTx(ctx)
	return out
}

func (s *Session) endTx(ctx context.Context) {
	s.unwatchTx()
	s.publishWrites()
	if t := &s.tx; t.state == txOpen { // and is rolled back
		t.log.track(&t.counted, false)
	}
	txErr, toldOfLoss := s.tx.err, s.tx.loss != nil
	if s.tx = (transaction{}); s.lease == nil { // a replay has failed, and given it back
		return
	}
	if poolCleansUp := s.link.Broken() && !s.mustClose; txErr != nil && !poolCleansUp {
		// The driver must forget the transaction, and the server what is left of it.
		_, _ = s.link.Run(ctx, engine.Op{Kind: engine.Rollback})
		s.noteActivity(false)
	}
	switch {
	case !s.link.Broken():
	case toldOfLoss:
		s.release(txErr)
	case txErr != nil: // the caller has not heard of this loss
		s.giveUp(&call{}, s.link.Transport.Explain(net.ErrClosed))
	}
}

// watchTx makes a call under another context end with the transaction's too.
func (s *Session) watchTx(ctx context.Context) {
	t := &s.tx
	switch {
	case !t.endsWithContext, t.state.failed(), t.ctx.Done() == nil, t.ctx.Done() == ctx.Done():
	case t.ctx.Err() != nil:
		s.link.Transport.Interrupt(t.ctx.Err())
	case t.watch == nil:
		t.watch = s.link.Transport.Watch(t.ctx)
	}
}

func (s *Session) unwatchTx() {
	if t := &s.tx; t.watch != nil {
		t.watch.Stop()
		t.watch = nil
	}
}

// leaveTx is called before a transaction's last call. If ctx has ended, the driver would
// refuse that call and close the connection. The pool can roll back and keep it.
func (s *Session) leaveTx(ctx context.Context) {
	if err := ctx.Err(); err != nil && !s.tx.state.failed() {
		s.link.Transport.Interrupt(err)
	}
}

// waitContext returns the context for the waits that follow a failure of c. A
// deferred Rollback(context.Background()) must not outlast its request either.
func (s *Session) waitContext(ctx context.Context, c *call) (_ context.Context, release func()) {
	t := &s.tx
	switch bounded := t.endsWithContext || c.cleansUp(); {
	case !bounded, ctx.Err() != nil:
		return ctx, func() {}
	case t.ctx.Err() != nil:
		return t.ctx, func() {}
	}
	both, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(t.ctx, cancel)
	return eitherContext{both, t.ctx}, func() { stop(); cancel() }
}

// eitherContext is cancelled when other ends, and then has other's error.
type eitherContext struct {
	context.Context
	other context.Context
}

func (c eitherContext) Err() error {
	if err := c.Context.Err(); err != nil {
		return cmp.Or(c.other.Err(), err)
	}
	return nil
}
