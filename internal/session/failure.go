package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// failed returns the outcome for the driver's error, with the error that the caller would get.
func (s *Session) failed(ctx context.Context, c *call, err error) outcome {
	ctx, release := s.waitContext(ctx, c)
	defer release()
	out, sent := outcome{Outcome: s.link.Outcome(ctx, &c.op, c.try, err)}, s.link.Sent(c.try)
	if c.commits() && sent && out.Loss != engine.Kept {
		s.tx.on(commitSent)
	}
	writeRefused := out.Class == engine.ReadOnly && !s.tx.readOnly
	if writeRefused && out.Reach == engine.NoEffect {
		s.forgetWrites()
	}
	switch {
	case out.Loss.Lost() && out.Reach == engine.NothingSent && !s.tied: // it will move, and the caller need never know
		s.lease.ReportBroken()
		s.release(err)
		return out
	case out.Loss.Lost():
		return s.reportLoss(ctx, c, out)
	case out.Loss == engine.Abandoned:
		return s.interrupted(c, out)
	case writeRefused && s.lease.Demoted(ctx):
		s.verify(ctx)
		out.Loss = engine.Cut
		return s.reportLoss(ctx, c, out)
	}

	if sent && !c.commits() {
		s.tx.last.failure = out.Outcome
		s.tx.work |= sqltext.Unknown // a write that has failed may have found the transaction read-only
		if out.Class == engine.Conflict {
			s.verify(ctx) // InTx must know whether it can run again
		}
		s.followServer(ctx)
	}
	out.Err, out.Class = ownError(out.Err), conflictIfTableGone(out.Class, out.Err)
	if s.tx.state != txNone {
		if out.Reach = s.tx.reach(); out.Reach == engine.Unknown && out.Class == engine.Conflict {
			out.Err = inDoubt(out.Err, out.Class)
		}
	}
	if writeRefused && ctx.Err() != nil {
		out.Err = fmt.Errorf("%w (%w)", out.Err, ctx.Err()) // it ended before the probes could tell
	}
	return out
}

// ownError keeps a call from claiming the verdict of another, made inside a callback.
func ownError(err error) error {
	if SafeToRetry(err) {
		return &callerr.Marked{Err: err}
	}
	return err
}

// interrupted is failed for a connection that the call itself has put out of use,
// as when its context ends.
func (s *Session) interrupted(c *call, out outcome) outcome {
	if errors.Is(out.Err, context.DeadlineExceeded) {
		s.lease.ReportTimeout()
	}
	committing := s.link.Sent(c.try) && (c.commits() || c.effect.MayCommit)
	s.unwatchTx()
	s.interruptReading(out.Err)
	s.lease.StopInterrupted()
	var hint string
	if committing {
		hint = s.lease.StallHint()
	}
	l := s.giveUp(c, errInterrupted)
	if !committing {
		out.Err = ownError(out.Err)
		return out
	}
	l.cause, l.evidence, l.leftWaiting, l.hint, s.unreported = out.Err, out, true, hint, nil
	return l.outcome()
}

// giveUp gives up the session's connection, and with it any transaction. One from
// Begin keeps its slot until it is ended, because the driver's Tx still points at it.
func (s *Session) giveUp(c *call, cause error) loss {
	t := &s.tx
	s.noteOrphan()
	t.on(aborted)
	l := loss{cause: cause, at: time.Now(), inTx: t.state != txNone, commit: t.state == txInDoubt, state: s.stateAtRisk()}
	l.alias, l.host = s.lease.Origin()
	s.unreported = new(l)
	if t.state == txRolledBack {
		l = l.undone(t)
	}
	err := l.outcome().Err
	switch {
	case c.effect.Ends && !t.managed():
		s.tx = transaction{}
	case t.state != txNone:
		t.err, t.loss = err, new(l)
	}
	if !t.managed() {
		s.release(err)
	}
	return l
}

// reportLoss waits for a suitable host, and then tells the caller what was lost.
func (s *Session) reportLoss(ctx context.Context, c *call, out outcome) outcome {
	if errors.Is(out.Err, context.Canceled) && ctx.Err() == nil {
		out.Err = errInterrupted
	}
	if ranNothing := out.Reach == engine.NothingSent || c.op.Kind.Harmless(); ranNothing && out.Loss != engine.TimedOut {
		out.Loss = engine.Cut // no kill or crash can have been about this call
	}
	policy := s.source.Policy()
	out.stalled = time.Since(c.began) > policy.StallAfter
	s.link.Transport.Abort(out.Err)
	s.atStake.Claim(s.source.Precedence(), s.link.Session().BootID) // before the wait, which all callers end together
	report, mayRepeat := s.lease.ReportLoss(), c.guard != unguarded || s.tx.managed()
	l := s.giveUp(c, out.Err)
	l.noEffect, l.evidence = l.noEffect || out.Reach != engine.Unknown, out
	if c.dispensable {
		return l.outcome()
	}
	if l.state == lockLost { // another process may have it by now, so its holder must not be kept waiting
		s.unreported = nil
		if t := &s.tx; t.loss != nil {
			t.loss.evidence = l.evidence
		}
		return l.outcome()
	}
	if report.AwaitHost == nil && !l.commit && !policy.ExactlyOnce {
		out.Err, out.Reach = &callerr.Marked{Err: out.Err, NoEffect: l.safeToRetry(), Transient: true}, l.outcome().Reach
		return out
	}
	if mayRepeat && needsFate(out) {
		l.evidence.server = report.Fate(ctx, c.began)
	}
	if report.AwaitHost != nil {
		l.noHost = report.AwaitHost(ctx)
		l.evidence.noHost = l.noHost
	}
	if l.evidence.hostIsBack = l.noHost == nil; l.noHost == nil || l.commit {
		s.unreported = nil
	}
	if t := &s.tx; t.loss != nil { // for the transaction's later calls, and for its settling
		t.loss.evidence = l.evidence
		t.err = t.loss.outcome().Err
	}
	return l.outcome()
}
