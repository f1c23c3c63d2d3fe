package session

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/task"
)

const maxAttempts = 20

// txOutcome is what a session knows of a transaction of RunTx. The session is
// asked, and not the function's error, because that may be about another
// transaction, or may no longer wrap its cause.
type txOutcome struct {
	nothingCommitted atomic.Bool
	lost             atomic.Bool // and a host is available again
	// panicked is the value of a panic that RunTx is to raise again.
	panicked atomic.Pointer[any]
}

// hostIsBack notes that a host is available after a loss of the given class. o may be nil.
func (o *txOutcome) hostIsBack(loss engine.Class) {
	// A transaction that was too slow for the server would be so again.
	if o != nil && loss != engine.Expired {
		o.lost.Store(true)
	}
}

// outcomeKey carries a *txOutcome to Begin, through database/sql.
type outcomeKey struct{}

// TxFuncs begin and end a transaction of type T, in one of the two views.
type TxFuncs[T any] struct {
	Begin            func(context.Context) (T, error)
	Commit, Rollback func(T) error
}

// RunTx runs fn in a transaction, and runs it again after a conflict or after a
// loss before the commit.
func RunTx[T any](ctx context.Context, source Source, funcs TxFuncs[T], fn func(T) error) error {
	var pauses pauses
	for n := 1; ; n++ {
		again, err := runOnce(ctx, source, funcs, fn)
		if !again {
			return err
		}
		if n == maxAttempts {
			return fmt.Errorf("standfast: the transaction failed %d times: %w", n, err)
		}
		if ended := pauses.wait(ctx); ended != nil {
			return fmt.Errorf("%w (%w)", err, ended)
		}
	}
}

// pauses are those between attempts. They grow from 2ms to 250ms.
type pauses struct{ backoff.BackOff }

func (p *pauses) wait(ctx context.Context) error {
	if p.BackOff == nil {
		p.BackOff = backoff.NewExponentialBackOff(backoff.WithInitialInterval(2*time.Millisecond),
			backoff.WithMultiplier(2), backoff.WithMaxInterval(250*time.Millisecond), backoff.WithMaxElapsedTime(0))
	}
	return task.Sleep(ctx, p.NextBackOff())
}

func runOnce[T any](ctx context.Context, source Source, funcs TxFuncs[T], fn func(T) error) (again bool, err error) {
	var outcome txOutcome
	tx, err := funcs.Begin(context.WithValue(ctx, outcomeKey{}, &outcome))
	if err != nil {
		return errors.Is(err, failover.ErrReconnected), err
	}
	func() {
		defer func() { _ = funcs.Rollback(tx) }() // its error would hide fn's
		if err = fn(tx); err == nil {
			err = funcs.Commit(tx)
		}
	}()
	if value := outcome.panicked.Load(); value != nil {
		panic(*value)
	}
	if err == nil {
		return false, nil
	}
	conflict := source.Classify(err) == engine.Conflict && !errors.Is(err, failover.ErrTxUnknown)
	if !outcome.nothingCommitted.Load() {
		if conflict {
			err = fmt.Errorf("standfast: the transaction is not run again, as a part of it may have committed: %w", err)
		}
		return false, err
	}
	return conflict || outcome.lost.Load() || errors.Is(err, commits.ErrTableGone), err
}

// HoldPanic is to be deferred. In a transaction of RunTx it turns a panic into *err, and
// leaves it to RunTx to raise once it has rolled back. Elsewhere it does nothing.
func (s *Session) HoldPanic(err *error) {
	if outcome := s.tx.outcome; outcome != nil {
		if value := recover(); value != nil {
			outcome.panicked.CompareAndSwap(nil, new(value))
			*err = s.tx.err
		}
	}
}
