package session

import (
	"context"
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
)

// allowReplay follows the caller's Begin. tied says whether the caller was so before that.
func (s *Session) allowReplay(tied bool) {
	t := &s.tx
	// On MySQL a rollback leaves the writes to a table without transactions. exactly_once rules those out.
	t.fresh = !tied && !t.customBegin && (t.exactlyOnce || s.source.Engine() == dsn.Postgres)
}

// inCallersTx makes a call in a transaction that may be replayed.
func (s *Session) inCallersTx(ctx context.Context, c *call) outcome {
	if c.op.Kind == engine.Query || c.op.Kind == engine.Batch && s.tx.exactlyOnce {
		c.op.Hold = held.FirstRow // so that a loss shows before the caller has the results
	}
	if c.op.UsesUpInput() && s.link.SendBegin() { // c can be tried only once, so a ping meets a dead connection first
		if out := s.inCallersTx(ctx, &call{op: engine.Op{Kind: engine.Ping}}); out.Err != nil {
			return out
		}
	}
	out := s.withReplay(ctx, c, func() outcome { return s.send(ctx, c) })
	if showsNothing := c.op.Kind == engine.Ping || c.op.Kind == engine.Prepare && !c.op.Native; !showsNothing || out.Err != nil {
		s.tx.fresh = false
	}
	return out
}

// withReplay has send make the call c. If that loses the transaction, it replays that on another
// connection and calls send again, for as long as decide allows.
func (s *Session) withReplay(ctx context.Context, c *call, send func() outcome) outcome {
	original := s.tx // a commit ends it
	out := send()
	if !out.Loss.Lost() || out.Reach != engine.NoEffect || c.op.UsesUpInput() && c.try.Started {
		return out
	}
	ctx, release := s.waitContext(ctx, c)
	defer release()
	// lost is what the caller is told if all else fails, and left its transaction from then on.
	lost, left := out, s.tx
	log := logOf(original.ctx)
	budget := budget{own: log.lend(maxRepeats)}
	out, _ = budget.obey(ctx, replayed, out, func(ctx context.Context, _ step, _ outcome) outcome {
		if out := s.replay(ctx, &original); out.Err != nil {
			s.dropTx(ctx)
			s.tx, s.tied, s.unreported = left, true, nil
			s.tx.watch = nil
			return lost.after(out)
		}
		s.source.Count(Repeated)
		c.Result = engine.Result{}
		out := send()
		lost, left = out, s.tx
		return out
	})
	log.takeBack(budget.own)
	return out
}

// after returns the outcome of a lost transaction whose replay has failed.
func (lost outcome) after(failed outcome) outcome {
	if !failed.Loss.Lost() {
		lost.hostIsBack = false
		return lost
	}
	failed.Err = lost.Err
	return failed
}

// replay begins the original transaction on another connection.
func (s *Session) replay(ctx context.Context, original *transaction) outcome {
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
	s.tx.firstPgx, s.tx.fresh = original.firstPgx, original.fresh
	s.trackAgain(trackers)
	return outcome{}
}

// dropTx rolls back what is left of the transaction, and gives its connection back.
func (s *Session) dropTx(ctx context.Context) {
	if s.tx.managed() {
		s.rollback(ctx, &call{op: engine.Op{Kind: engine.Rollback}, dispensable: true})
	}
	s.release(ErrReleased)
}
