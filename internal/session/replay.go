package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session/replay"
)

// recovery is the replay of one lost transaction, through any further losses. One that was lost
// in its first statement has nothing to run again, and needs no journal.
type recovery struct {
	s *Session
	// ctx is that of c. Results that stay open are read under it, so it outlasts the context of the waits.
	ctx context.Context
	// c is the call that has met the loss, and original the transaction before it.
	c        call
	original transaction
	// inRows is true if c has met it while its rows were read. rows are then those to go on with.
	inRows bool
	rows   engine.Result

	// lost is the latest outcome of c, and failed the transaction that it has left.
	lost   outcome
	failed transaction
	// obstacle is the error that has ended the recovery, unless decide has.
	obstacle error
}

// lostUncommitted reports whether out tells of a transaction that is gone, with nothing left of it.
func (out outcome) lostUncommitted() bool { return out.Loss.Lost() && out.Reach == engine.NoEffect }

// run returns the outcome of c in the end. out is its first.
func (r *recovery) run(out outcome) outcome {
	s, c := r.s, &r.c
	ctx, release := s.waitContext(r.ctx, c)
	defer release()
	r.lost, r.failed = out, s.tx
	var why refusal
	if r.obstacle = r.refusal(); r.obstacle == nil {
		log := logOf(r.original.ctx)
		budget := budget{own: *cmp.Or(c.tries, new(log.lend(maxRepeats)))}
		out, why = budget.obey(ctx, replayed, out, r.try)
		c.tries = &budget.own
		log.takeBack(budget.own)
	}
	if r.obstacle != nil {
		out = r.lost
	}
	if !out.lostUncommitted() {
		return out
	}
	if out = r.giveUp(ctx, out, why); s.tx.state.failed() {
		s.tx.err = out.Err
	}
	return out
}

// refusal returns an error if what the caller has done rules a replay out.
func (r *recovery) refusal() error {
	switch op := &r.c.op; {
	case op.UsesUpInput() && r.c.try.Started:
		return cmp.Or(replay.RefusalAfter(op), &replay.Refusal{Reason: replay.Statement, Why: "its batch may have run callbacks"})
	case r.s.reading != nil:
		return &replay.Refusal{Reason: replay.Statement, Why: "the rows of another call were open"}
	case !r.original.fresh && r.original.journal.Refusal() != nil:
		return r.original.journal.Refusal()
	}
	return nil
}

// try replays the transaction once, and goes on with the caller's call.
func (r *recovery) try(ctx context.Context, _ step, _ outcome) outcome {
	s := r.s
	r.lost.replayTried = true
	if r.obstacle = r.refusal(); r.obstacle != nil {
		return failure(r.obstacle, engine.NoEffect)
	}
	out := r.replay(ctx)
	if out.Err == nil {
		r.original.journal.EndClaim()
		if r.original.journal == nil {
			s.source.Count(Repeated)
		} else {
			s.source.Count(Replayed)
		}
		if !r.inRows {
			out = s.sendInTx(r.ctx, &r.c)
		}
		r.lost, r.failed = out, s.tx
		return out
	}
	if s.lease != nil {
		s.lease.Retire() // a setting for a generated key may be left in it
	}
	s.dropTx(ctx)
	s.tx, s.tied, s.unreported = r.failed, true, nil
	s.tx.watch = nil
	switch {
	case out.Loss.Lost():
		out.Err = r.lost.Err // the caller knows of no other transaction
		return out
	case out.Class == engine.Conflict:
		return r.lost
	}
	r.obstacle = out.Err
	return failure(r.obstacle, engine.NoEffect)
}

// replay gives the session a transaction that stands where the original did.
func (r *recovery) replay(ctx context.Context) outcome {
	s, original := r.s, &r.original
	var trackers []*bookmark.Tracker
	if s.writes != nil {
		trackers = slices.Clone(s.writes.pending)
	}
	s.dropTx(ctx)
	s.tied, s.unreported = false, nil
	begin := call{op: engine.Op{Kind: engine.Begin, Native: original.pgxOptions != nil, TxOptions: original.options, PgxTxOptions: original.pgxOptions}}
	// A reader is chosen by what the transaction must see.
	if out := s.send(bookmark.WithTracker(ctx, bookmark.TrackerOf(original.ctx)), &begin); out.Err != nil {
		return out
	}
	s.startTx(original.ctx, &begin, nil)
	t := &s.tx
	t.firstPgx, t.fresh, t.journal = original.firstPgx, original.fresh, original.journal
	t.exactlyOnce, t.work, t.mayWrite = original.exactlyOnce, original.work, original.mayWrite
	s.trackAgain(trackers)
	if t.fresh {
		return outcome{}
	}
	return s.attempt(ctx, &call{op: engine.Op{Kind: engine.Exec}}, func() (err error) {
		if !r.inRows {
			return original.journal.Replay(r.ctx, s.link)
		}
		r.rows, err = original.journal.Resume(r.ctx, s.link)
		return err
	})
}

// dropTx rolls back what is left of the transaction, and gives its connection back.
func (s *Session) dropTx(ctx context.Context) {
	if s.tx.managed() {
		s.rollback(ctx, &call{op: engine.Op{Kind: engine.Rollback}, dispensable: true})
	}
	s.release(ErrReleased)
}

// giveUp counts why the transaction stays lost, and adds that to the caller's error.
func (r *recovery) giveUp(ctx context.Context, out outcome, why refusal) outcome {
	refused, isRefusal := errors.AsType[*replay.Refusal](r.obstacle)
	cause := cmp.Or(r.obstacle, out.noHost, ctx.Err())
	switch {
	case isRefusal:
	case why != "" && why != contextEnded:
		refused = &replay.Refusal{Reason: replay.RepeatLimit, Why: string(why)}
	default:
		refused, out.hostIsBack = &replay.Refusal{Reason: replay.NoHost}, false
		if cause != nil && r.lost.noHost == nil { // or the error says so already
			out.Err = withCause(ctx, out.Err, cause)
		}
	}
	if r.original.journal == nil {
		return out
	}
	if r.s.source.CountRefusal(refused.Reason); refused.Why != "" {
		out.Err = fmt.Errorf("standfast: the transaction is not replayed, as %s: %w", refused.Why, out.Err)
	}
	return out
}

// withCause adds why a lost transaction has got no other connection. The result does not match all
// that cause does, as ErrTripped and ErrBusy promise that nothing was sent.
func withCause(ctx context.Context, lost, cause error) error {
	err := fmt.Errorf("%w; it could not be run again: %s", lost, strings.TrimPrefix(cause.Error(), "standfast: "))
	for _, kind := range []error{failover.ErrFailed, ctx.Err()} {
		if kind != nil && errors.Is(cause, kind) {
			err = &alsoIs{err, kind}
		}
	}
	return err
}

// alsoIs is an error that matches kind too.
type alsoIs struct {
	error
	kind error
}

func (e *alsoIs) Unwrap() []error { return []error{e.error, e.kind} }
