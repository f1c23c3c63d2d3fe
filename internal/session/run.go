package session

import (
	"cmp"
	"context"
	"database/sql/driver"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// call is an Op on its way, through all of its tries.
type call struct {
	op engine.Op
	engine.Result
	guard guard
	// dispensable is true if nobody will be told of its loss, which then waits for no host.
	dispensable bool
	// doomed is true for a commit that the driver will not send, as its context has ended or rows are open.
	doomed bool
	// firstErr is the failure after which it is being repeated.
	firstErr error
	// tries is nil until a loss has had its transaction replayed. Its rows may be lost again after that.
	tries *tries
	// log is nil outside InTx and Retry. counted is true while the call itself counts in it as a write.
	log     *runLog
	counted bool

	// The rest is about the latest try.
	try        engine.Try
	began      time.Time
	serverInTx bool           // the server's flag before it
	effect     sqltext.Effect // set only in a transaction
}

func (c *call) commits() bool { return c.op.Kind == engine.Commit && !c.doomed }

func (c *call) cleansUp() bool {
	return c.op.Kind == engine.Rollback || c.op.Kind == engine.RollbackTo || c.doomed
}

// Run makes a call that leaves nothing to be read: any but a Query or a Batch.
func (s *Session) Run(ctx context.Context, op engine.Op) (engine.Result, error) {
	defer s.endIfSingle()
	c := call{op: op}
	err := s.run(ctx, &c)
	return c.Result, err
}

func (s *Session) run(ctx context.Context, c *call) error {
	if s.source == nil {
		return s.tx.err
	}
	c.op.ReadText(s.source.Engine())
	var out outcome
	c.join(ctx, &s.tx)
	switch kind := c.op.Kind; {
	case kind == engine.Rollback:
		return s.rollback(ctx, c).Err
	case kind == engine.Exec && s.skipRollback(&c.op):
		c.Affected, c.Tag = driver.RowsAffected(0), pgconn.NewCommandTag("ROLLBACK")
	case kind == engine.Commit && s.tx.mayReplay():
		s.noticeRawCalls()
		out = s.withReplay(ctx, c)
	case kind == engine.Commit:
		out = s.commit(ctx, c)
	case kind == engine.Begin:
		out = s.begin(ctx, c)
	case c.op.BeginsTx():
		out = s.beginWithBatch(ctx, c)
	case s.tx.mayReplay():
		out = s.inCallersTx(ctx, c)
	default:
		out = s.guarded(ctx, c)
	}
	c.report(ctx, out)
	return out.Err
}

// guarded makes a call, and makes it again for as long as its guard and its budget allow.
func (s *Session) guarded(ctx context.Context, c *call) outcome {
	c.guard = guardOf(&c.op, s.source.Policy(), s.tied)
	c.op.Hold = c.guard.hold()
	var log *runLog
	if c.guard != unguarded {
		log = logOf(ctx)
	}
	budget := budget{own: log.lend(maxRepeats)}
	out := s.try(ctx, c)
	if out.Err == nil {
		return out
	}
	out, why := budget.obey(ctx, c.guard, out, func(ctx context.Context, next step, last outcome) outcome {
		if next == again {
			c.firstErr = cmp.Or(c.firstErr, last.Err)
			s.source.Count(Repeated)
		}
		s.tied, s.unreported, c.Result = false, nil, engine.Result{}
		return s.try(ctx, c)
	})
	log.takeBack(budget.own)
	out = c.conclude(out)
	out.Err = why.explain("the call is not made again", out.Err)
	return out
}

// try makes one try of a call, in a transaction of the session's own if its guard asks for that.
func (s *Session) try(ctx context.Context, c *call) outcome {
	if c.guard == once || c.repeatsRead() {
		return s.inOwnTx(ctx, c)
	}
	return s.send(ctx, c)
}

// send has the engine run c once.
func (s *Session) send(ctx context.Context, c *call) outcome {
	return s.attempt(ctx, c, func() (err error) {
		if kind := c.op.Kind; kind == engine.Internal || kind == engine.Begin && !c.op.ReadOnly() {
			if err := s.openTable(ctx); err != nil || kind == engine.Internal {
				return err
			}
		}
		c.op.AtOnce = s.dependsOnConn(s.tied)
		c.Result, err = s.link.Run(ctx, c.op)
		return err
	})
}

// attempt does all that goes before and after work, which sends c on the session's connection.
func (s *Session) attempt(ctx context.Context, c *call, work func() error) (out outcome) {
	if out = s.prepare(ctx, c); out.Err != nil {
		return out
	}
	s.yieldToReplays(ctx, c)
	if err := s.onConn(ctx, c, work); err != nil {
		out = s.failed(ctx, c, err)
	}
	s.tied = s.tied || out.Err != nil || !c.op.Kind.Harmless()
	s.publishWrites()
	return out
}

// prepare gives the session a connection on which the call may go out.
func (s *Session) prepare(ctx context.Context, c *call) outcome {
	if err := s.beforeSend(ctx, c); err != nil {
		return failure(err, s.tx.reach())
	}
	if s.lease != nil {
		if ctx.Err() == nil && !c.cleansUp() {
			s.link.CheckFence(ctx)
		}
		return outcome{}
	}
	if earlier := s.unreported; earlier == nil || earlier.state != lockLost { // that is reported without a wait
		if err := s.acquire(ctx); err != nil {
			return failure(s.left.unsafe(err), engine.NothingSent)
		}
	}
	if earlier := s.unreported; earlier != nil {
		s.unreported = nil
		return loss{alias: earlier.alias, host: earlier.host, cause: earlier.cause, state: earlier.state, noEffect: true}.outcome()
	}
	return outcome{}
}

// onConn returns the driver's error.
func (s *Session) onConn(ctx context.Context, c *call, work func() error) error {
	link := s.link
	c.try, c.began, c.serverInTx = engine.Try{SentBefore: link.Transport.Sent()}, time.Now(), link.InTx()
	if link.Broken() {
		err := link.Transport.Explain(net.ErrClosed)
		if !link.Transport.Interrupted() {
			link.Transport.Abort(err)
		}
		return err
	}
	if c.op.Kind == engine.Raw || c.op.Text.SetsState {
		s.lease.MarkPrivate()
		s.mustClose = true
	}
	// To keep an interrupted connection, the engine feeds pgx a made-up error. A callback must see its context's.
	s.mustClose = s.mustClose || c.op.Hold == 0 && c.op.HasCallbacks()
	s.forgetWrites()
	s.noteWrite(ctx, c)
	commits := c.commits() || c.op.Text.Verb == sqltext.Commit
	link.Expect(engine.OnInterrupt{LetFinish: commits, Recover: !s.mustClose})
	c.try.Started = true
	s.lease.Note(c.op.Activity(), c.op.Statement())
	err := s.protect(c, work)
	s.noteActivity(c.Open && err == nil)
	if commits && !link.Broken() {
		link.Expect(engine.OnInterrupt{Recover: !s.mustClose})
	}
	s.noteState(c)
	s.afterSend(c)
	return err
}

// noteActivity says what the connection is held for, now that a call or its results have ended.
func (s *Session) noteActivity(leftOpen bool) {
	switch {
	case s.lease == nil:
	case leftOpen, s.reading != nil:
		s.lease.Note(engine.RowsOpen, "")
	case s.link.InTx():
		s.lease.Note(engine.IdleInTx, "")
	default:
		s.lease.Note(engine.Pinned, "")
	}
}

// protect runs the driver. If a caller's Valuer or callback panics in there, it
// gives the connection up, as nobody else would.
func (s *Session) protect(c *call, work func() error) error {
	returned := false
	defer func() {
		if !returned {
			s.link.Transport.Abort(ErrPanicked)
			s.tied = true
			s.afterSend(c)
			s.giveUp(c, ErrPanicked)
			if kind := c.op.Kind; s.tx.own != nil || kind == engine.Commit || kind == engine.Rollback { // no caller would end it
				s.endTx(s.tx.ctx)
			}
		}
	}()
	err := work()
	returned = true
	return err
}
