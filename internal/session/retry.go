package session

import (
	"context"
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/session/commits"
)

// Retry runs fn, and runs it again after a conflict or a loss, if nothing of it stands. The
// sessions that fn calls with its context note that in a log.
func Retry(ctx context.Context, fn func(context.Context) error) error {
	return retry(ctx, &runLog{}, fn)
}

// TxFuncs begin and end a transaction of type T, in one of the two views.
type TxFuncs[T any] struct {
	Begin            func(context.Context) (T, error)
	Commit, Rollback func(T) error
}

// InTx is Retry for fn in a transaction, which ends with ctx.
func InTx[T any](ctx context.Context, funcs TxFuncs[T], fn func(T) error) error {
	return retry(ctx, &runLog{bindsTx: true}, func(ctx context.Context) error {
		tx, err := funcs.Begin(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = funcs.Rollback(tx) }() // its error would hide fn's
		if err := fn(tx); err != nil {
			return err
		}
		return funcs.Commit(tx)
	})
}

func retry(ctx context.Context, log *runLog, fn func(context.Context) error) error {
	log.outer = logOf(ctx)
	log.tries = log.outer.lend(maxRuns - 1)
	defer log.end()
	ctx = context.WithValue(ctx, logKey{}, log)
	runs, budget := 1, budget{log: log}
	out, why := budget.obey(ctx, wholeTx, log.endRun(fn(ctx)), func(ahead context.Context, _ step, _ outcome) outcome {
		if runs++; !log.bindsTx { // the function of a Retry could let any number of calls pass the queue
			ahead = ctx
		}
		return log.endRun(fn(ahead))
	})
	const what = "the transaction is not run again"
	switch {
	case why == exhausted:
		out.Err = fmt.Errorf("standfast: the transaction failed %d times: %w", runs, out.Err)
	case why == mayHaveCommitted && !out.Loss.Lost(): // the error of a loss says so itself
		out.Err = fmt.Errorf("standfast: %s, as %s: %w", what, why, out.Err)
	}
	// When ctx ends, database/sql rolls back on a goroutine of its own. Until then the transaction may yet commit, as far as the log knows.
	if why == contextEnded || why == mayHaveCommitted && ctx.Err() != nil && !errors.Is(out.Err, ctx.Err()) {
		out.Err = fmt.Errorf("%w (%w)", out.Err, ctx.Err())
	}
	return why.explain(what, out.Err)
}

// endRun returns the outcome of a run whose function has returned err. It goes by the log where
// it can, because err may be about another transaction, or may no longer wrap its cause.
func (l *runLog) endRun(err error) outcome {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.panicked != nil {
		panic(l.panicked)
	}
	out := l.lost
	l.lost = outcome{}
	rolledBack := errors.Is(err, failover.ErrRolledBack)
	switch reported, isJudged := errors.AsType[*judged](err); {
	case err == nil:
		return outcome{}
	case isJudged && (reported.outcome.Reach == engine.Unknown || !l.sawTx):
		out = reported.outcome
	case !isJudged && !rolledBack && errors.Is(err, failover.ErrTxUnknown): // bare, as from a user's mock
		out = failure(nil, engine.Unknown)
	case out.Loss.Lost():
	case rolledBack && !errors.Is(err, failover.ErrFailed) && !l.sawTx: // likewise
		out.Reach, out.Loss, out.hostIsBack = engine.NoEffect, engine.Cut, true
	default:
		out.Reach, out.Class = engine.NoEffect, conflictIfTableGone(drivers.Classify(err), err)
	}
	if out.Err = err; l.standing == 0 {
		return out
	}
	// The caller must not be told that nothing has happened.
	if out.Err, out.Reach = ownError(err), engine.Unknown; rolledBack {
		out.Err = fmt.Errorf("standfast: %w: an earlier write may have committed, and then: %s", failover.ErrTxUnknown, err.Error())
	}
	return out
}

// conflictIfTableGone returns class, or Conflict if the commit table has been dropped. The next
// transaction makes that again.
func conflictIfTableGone(class engine.Class, err error) engine.Class {
	if errors.Is(err, commits.ErrTableGone) {
		return engine.Conflict
	}
	return class
}
