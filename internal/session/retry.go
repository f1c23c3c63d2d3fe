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
	log.outer, log.tries = logOf(ctx), tries{left: maxRuns - 1}
	defer log.over.Store(true)
	ctx = context.WithValue(ctx, logKey{}, log)
	runs := 0
	run := func(ctx context.Context, _ step, _ outcome) outcome {
		runs++
		return log.endRun(fn(ctx))
	}
	budget := budgetOf(ctx, 0)
	switch out, why := budget.obey(ctx, wholeTx, run(ctx, again, outcome{}), run); {
	case why == exhausted:
		return fmt.Errorf("standfast: the transaction failed %d times: %w", runs, out.Err)
	case why == contextEnded:
		return fmt.Errorf("%w (%w)", out.Err, ctx.Err())
	case why == "", why == mayHaveCommitted && saysInDoubt(out.Err):
		return out.Err
	default:
		return why.wrap("the transaction is not run again", out.Err)
	}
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
	switch reported, isLoss := errors.AsType[*lossError](err); {
	case err == nil:
		return outcome{}
	case out.Loss.Lost():
	case isLoss && !l.sawTx:
		out = reported.outcome
	case errors.Is(err, failover.ErrRolledBack) && !errors.Is(err, failover.ErrFailed) && !l.sawTx: // by a mock, say
		out.Reach, out.Loss, out.hostIsBack = engine.NoEffect, engine.Cut, true
	case errors.Is(err, failover.ErrTxUnknown):
		out.Reach = engine.Unknown
	default:
		out.Reach, out.Class = engine.NoEffect, conflictIfTableGone(drivers.Classify(err), err)
	}
	if out.Err = err; l.standing > 0 {
		out.Err, out.Reach = ownError(err), engine.Unknown
	}
	return out
}

// saysInDoubt reports whether err itself tells that a transaction may have committed.
func saysInDoubt(err error) bool {
	reported, isLoss := errors.AsType[*lossError](err)
	return isLoss && reported.outcome.Reach == engine.Unknown
}

// conflictIfTableGone returns class, or Conflict if the commit table has been dropped. The next
// transaction makes that again.
func conflictIfTableGone(class engine.Class, err error) engine.Class {
	if errors.Is(err, commits.ErrTableGone) {
		return engine.Conflict
	}
	return class
}
