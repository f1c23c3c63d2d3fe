package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// lost reports whether a call failed because its connection did, and not the
// other way round.
func (s *Session) lost(ctx context.Context, err error) bool {
	cancelled := ctx.Err() != nil && errors.Is(err, ctx.Err())
	if !s.link.Broken() || cancelled {
		return false
	}
	switch s.link.Classify(err) {
	case engine.TooLarge:
		return false
	case engine.Client: // the driver may have closed a healthy connection itself
		return s.link.Transport.Err() != nil
	}
	return true
}

// failed returns the error that the caller gets for the driver's.
func (s *Session) failed(ctx context.Context, c *Call, err error) error {
	ctx, release := s.waitContext(ctx, c)
	defer release()
	err = s.blameContext(ctx, err)
	sent, class := s.sent(c), s.link.Classify(err)
	if c.Kind == commit && sent && s.link.Broken() {
		s.tx.on(commitSent)
	}
	writeRefused := class == engine.ReadOnly && !s.tx.opts.ReadOnly
	switch {
	case sent && s.link.Transport.Interrupted():
		return s.interrupted(c, err)
	case s.lost(ctx, err):
		untouched := !sent && !c.consumed
		return s.reportLoss(ctx, c, s.link.Transport.Explain(err), untouched || c.Kind == Harmless)
	case writeRefused && s.lease.Demoted(ctx):
		s.verify(ctx)
		indivisible := c.Kind == Statement && sqltext.Indivisible(s.source.Engine(), c.SQL)
		return s.reportLoss(ctx, c, err, indivisible || c.Kind == Harmless)
	case s.link.Broken():
		return s.interrupted(c, err)
	}

	if sent && c.Kind != commit {
		s.tx.last.err = err
		s.tx.work |= sqltext.Unknown // a write that has failed may have found the transaction read-only
		if class == engine.Conflict {
			s.verify(ctx) // RunTx must know whether it can run again
		}
		s.followServer(ctx)
	}
	if writeRefused && ctx.Err() != nil {
		return fmt.Errorf("%w (%w)", err, ctx.Err()) // it ended before the probes could tell
	}
	return ownError(err)
}

// blameContext returns the context's error for a call that it has interrupted. The
// driver saw only a socket that failed, or an answer made up for it.
func (s *Session) blameContext(ctx context.Context, err error) error {
	ended, transport := ctx.Err(), s.link.Transport
	cause := transport.Err()
	switch closedAtDeadline := transport.TimedOut() && s.link.Broken(); {
	case !transport.Interrupted() && !closedAtDeadline, ended != nil && errors.Is(err, ended):
		return err
	case ended == nil, errors.Is(cause, ended): // a tracer may have given the call a shorter context
		return cmp.Or(cause, err)
	}
	return ended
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
func (s *Session) interrupted(c *Call, err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		s.lease.ReportTimeout()
	}
	committing := s.sent(c) && (c.Kind == commit || c.effect.MayCommit)
	s.unwatchTx()
	s.interruptReading(err)
	s.lease.StopInterrupted()
	l := s.giveUp(c, errInterrupted)
	if !committing {
		return ownError(err)
	}
	l.cause, s.unreported = err, nil
	return l.err()
}

// giveUp gives up the session's connection, and with it any transaction. One from
// Begin keeps its slot until it is ended, because the driver's Tx still points at it.
func (s *Session) giveUp(c *Call, cause error) loss {
	t := &s.tx
	s.noteOrphan()
	t.on(aborted)
	l := loss{cause: cause, at: time.Now(), inTx: t.state != txNone, commit: t.state == txInDoubt}
	l.alias, l.host = s.lease.Origin()
	s.unreported = new(l)
	if t.state == txRolledBack {
		l = l.undone(t)
	}
	err := l.err()
	switch {
	case c.effect.Ends && !t.managed():
		s.tx = transaction{}
	case t.state != txNone:
		t.err, t.loss = err, &l
	}
	if !t.managed() {
		s.release(err)
	}
	return l
}

// reportLoss waits for a suitable host, and then tells the caller what was lost.
func (s *Session) reportLoss(ctx context.Context, c *Call, cause error, noEffect bool) error {
	if errors.Is(cause, context.Canceled) && ctx.Err() == nil {
		cause = errInterrupted
	}
	s.link.Transport.Abort(cause)
	class := s.link.Classify(cause)
	awaitHost := s.lease.ReportLoss()
	l := s.giveUp(c, cause)
	l.noEffect = l.noEffect || noEffect
	switch {
	case c.dispensable:
		return l.err()
	case awaitHost != nil:
		l.noHost = awaitHost(ctx)
	case !l.commit && !s.Policy().ExactlyOnce:
		return &callerr.Marked{Err: cause, NoEffect: l.noEffect && !l.inTx, Transient: true}
	}
	if l.noHost == nil || l.commit {
		s.unreported = nil
	}
	if l.noHost == nil {
		s.tx.outcome.hostIsBack(class)
	}
	return l.err()
}

// readFailed returns the error that the caller gets for one that came while the
// results of c were read. Another call of the session may have met the loss first.
func (s *Session) readFailed(ctx context.Context, c *Call, err error) error {
	switch {
	case s.tx.state.failed():
		return s.tx.err
	case s.lease == nil:
		return err
	}
	return s.failed(ctx, c, err)
}

// Ordinary reports whether err concerns only its statement, and neither the
// connection nor the host.
func (s *Session) Ordinary(err error) bool {
	return !s.link.Broken() && s.link.Classify(err) != engine.ReadOnly
}
