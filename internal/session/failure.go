package session

import (
	"context"
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/internal/callerr"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sqltext"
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
	sent := s.sent(c)
	committing := sent && c.inTx && (c.Kind == commit || s.verb(c.SQL) == sqltext.Commit)
	class := s.link.Classify(err)
	writeRefused := class == engine.ReadOnly && !s.readOnly
	switch {
	case s.lost(ctx, err):
		untouched := !sent && !c.consumed
		return s.reportLoss(ctx, c, loss{cause: s.link.Transport.Explain(err), noEffect: untouched || c.Kind == Harmless, commit: committing})
	case writeRefused && s.lease.Demoted(ctx):
		return s.reportLoss(ctx, c, loss{cause: err, noEffect: c.Kind == Harmless || c.Kind != Stream && s.indivisible(c)})
	case s.link.Broken():
		if errors.Is(err, context.DeadlineExceeded) {
			s.lease.ReportTimeout()
		}
		l := s.giveUp(c, errInterrupted)
		if committing {
			l.cause, l.commit, s.unreported = err, true, nil
			return l.err()
		}
	case writeRefused && ctx.Err() != nil:
		return fmt.Errorf("%w (%w)", err, ctx.Err()) // it ended before the probes could tell
	case s.serverEndedTx(c) && (class == engine.Conflict || s.indivisible(c)):
		// MySQL has rolled back, and would commit each further statement by itself.
		s.txErr = err
	}
	if SafeToRetry(err) { // from another call, inside a callback
		return &callerr.Marked{Err: err}
	}
	return err
}

func (s *Session) indivisible(c *Call) bool { return sqltext.Indivisible(s.source.Engine(), c.SQL) }

// serverEndedTx reports whether c ended a transaction that the caller still holds.
func (s *Session) serverEndedTx(c *Call) bool {
	return s.inTx && c.Kind != commit && c.serverInTx && !s.link.InTx()
}

// giveUp gives up the session's connection. A transaction keeps its slot until
// it is ended, because the driver's Tx still points at it.
func (s *Session) giveUp(c *Call, cause error) loss {
	l := loss{cause: cause, inTx: c.inTx}
	l.alias, l.host = s.lease.Origin()
	s.unreported = new(l)
	err := l.err()
	endsRawTx := !s.inTx && (s.verb(c.SQL) == sqltext.Commit || s.verb(c.SQL) == sqltext.Rollback)
	if c.inTx && !endsRawTx {
		s.txErr = err
	}
	if !s.inTx {
		s.release(err)
	}
	return l
}

// reportLoss waits for a suitable host, and then tells the caller what was lost.
// Of l, the caller sets cause, noEffect and commit.
func (s *Session) reportLoss(ctx context.Context, c *Call, l loss) error {
	if errors.Is(l.cause, context.Canceled) && ctx.Err() == nil {
		l.cause = errInterrupted
	}
	s.link.Transport.Abort(l.cause)
	awaitHost := s.lease.ReportLoss()
	given := s.giveUp(c, l.cause)
	l.alias, l.host, l.inTx = given.alias, given.host, given.inTx
	if awaitHost == nil && !l.commit {
		return &callerr.Marked{Err: l.cause, NoEffect: l.noEffect && !l.inTx, Transient: true}
	}
	if c.Kind == rollback && s.beginCtx != nil {
		// A deferred Rollback(context.Background()) must not outlast its request.
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(s.beginCtx, cancel)()
	}
	if awaitHost != nil {
		l.noHost = awaitHost(ctx)
	}
	if l.noHost == nil || l.commit {
		s.unreported = nil
	}
	if l.noHost == nil && !l.commit && s.outcome != nil {
		s.outcome.lost.Store(true)
	}
	return l.err()
}

// ReadFailed returns the error that the caller gets for one that came while the
// results of c were read. Another call of the session may have met the loss first.
func (s *Session) ReadFailed(ctx context.Context, c *Call, err error) error {
	switch {
	case s.txErr != nil:
		return s.txErr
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
