package session

import (
	"cmp"
	"context"
	"net"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// TxOptions are what the session must know of a transaction.
type TxOptions struct {
	ReadOnly bool
	// BeginSQL and CommitSQL are what the caller sends in place of BEGIN and COMMIT, if anything.
	BeginSQL, CommitSQL string
	// EndsWithContext says that the context of Begin bounds the whole transaction,
	// as in database/sql. In pgx it bounds the begin alone.
	EndsWithContext bool
}

// InTx reports whether the session is between Begin and its Commit or Rollback.
func (s *Session) InTx() bool { return s.tx.managed() }

// CheckBegin refuses a transaction within a transaction, whose end would leave
// the outer one pointing at a connection that it no longer holds.
func (s *Session) CheckBegin() error {
	if s.tx.managed() && !s.tx.state.failed() {
		return errNestedBegin
	}
	return nil
}

// Begin starts a transaction. run calls the driver.
func (s *Session) Begin(ctx context.Context, opts TxOptions, run func(engine.Conn) error) error {
	if err := s.CheckBegin(); err != nil {
		return err
	}
	err := s.DoHarmless(ctx, &Call{SQL: "begin"}, func(c engine.Conn) error {
		if !opts.ReadOnly {
			if err := s.upkeep(ctx); err != nil {
				return err
			}
		}
		return run(c)
	})
	if err != nil {
		return err
	}
	s.startTx(ctx, opts)
	s.tx.last = statement{inTx: true, sent: s.link.Transport.Sent()}
	if opts.BeginSQL == "" && opts.CommitSQL == "" {
		return nil
	}
	s.tx.work |= sqltext.Unknown
	if sqltext.SetsSessionState(s.source.Engine(), opts.BeginSQL+"\n;"+opts.CommitSQL) {
		s.lease.MarkPrivate()
		s.CloseIfInterrupted()
	}
	return nil
}

// BeforeBatchBegins is called before a pgx batch that begins a transaction is sent.
func (s *Session) BeforeBatchBegins(ctx context.Context) error {
	if !s.Policy().ExactlyOnce {
		return nil
	}
	return s.DoHarmless(ctx, &Call{}, func(engine.Conn) error { return s.upkeep(ctx) })
}

// BegunBy notes that c, a pgx batch that has been sent, begins a transaction.
func (s *Session) BegunBy(ctx context.Context, c *Call) {
	s.startTx(ctx, TxOptions{CommitSQL: "commit"}) // or whatever the batch has been given
	c.effect = sqltext.EffectOf(s.source.Engine(), c.SQL)
	s.afterSend(c)
}

func (s *Session) startTx(ctx context.Context, opts TxOptions) {
	outcome, _ := ctx.Value(outcomeKey{}).(*txOutcome)
	opts.EndsWithContext = opts.EndsWithContext || outcome != nil
	s.tx, s.pinned = transaction{ctx: ctx, opts: opts, outcome: outcome, exactlyOnce: s.source.Policy().ExactlyOnce}, true
	s.tx.on(begun)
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
	if s.leaveTx(ctx); ctx.Err() != nil || s.link.Busy() {
		c.Kind = Cleanup // the driver will refuse to commit, and send at most a goodbye
	} else if s.canMark(ctx) {
		return s.commitOnce(ctx, doCommit, doRollback)
	}
	err := s.sendCommit(ctx, &c, doCommit)
	s.endTx(doRollback)
	return err
}

func (s *Session) sendCommit(ctx context.Context, c *Call, doCommit func() error) error {
	err := s.Do(ctx, c, func(engine.Conn) error { return doCommit() })
	if err == nil {
		s.tx.on(commitSent)
	}
	return err
}

// Rollback ends the transaction. One that has failed has been rolled back already.
func (s *Session) Rollback(ctx context.Context, doRollback func() error) error {
	return s.rollback(ctx, &Call{Kind: Cleanup}, doRollback)
}

func (s *Session) rollback(ctx context.Context, c *Call, doRollback func() error) (err error) {
	s.watchTx(ctx)
	switch s.followServer(ctx); {
	case s.tx.state.failed():
	case s.link.Broken():
		s.giveUp(&Call{}, s.link.Transport.Explain(net.ErrClosed))
	default:
		s.leaveTx(ctx)
		err = s.Do(ctx, c, func(engine.Conn) error { return doRollback() })
	}
	s.endTx(doRollback)
	return err
}

func (s *Session) endTx(doRollback func() error) {
	s.unwatchTx()
	s.publishWrites()
	failure, toldOfLoss := s.tx.err, s.tx.loss != nil
	s.tx = transaction{}
	if poolCleansUp := s.link.Broken() && !s.mustClose; failure != nil && !poolCleansUp {
		_ = doRollback() // the driver must forget the transaction, and the server what is left of it
	}
	switch {
	case !s.link.Broken():
	case toldOfLoss:
		s.release(failure)
	case failure != nil: // the caller has not heard of this loss
		s.giveUp(&Call{}, s.link.Transport.Explain(net.ErrClosed))
	}
}

// watchTx makes a call under another context end with the transaction's too.
func (s *Session) watchTx(ctx context.Context) {
	t := &s.tx
	switch {
	case !t.opts.EndsWithContext, t.state.failed(), t.ctx.Done() == nil, t.ctx.Done() == ctx.Done():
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
func (s *Session) waitContext(ctx context.Context, c *Call) (_ context.Context, release func()) {
	t := &s.tx
	switch bounded := t.opts.EndsWithContext || t.managed() && c.Kind == Cleanup; {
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
