package pool

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
)

const maxAttempts = 20

// InTx runs fn in a transaction, and commits if fn returns nil. It rolls back
// if fn returns an error or panics.
//
// After a deadlock, a serialization failure, or a connection lost before the
// commit, it runs fn again: up to 20 times in all, with pauses that grow from
// 2ms to 250ms. So fn must have no effect outside the transaction, and must not
// commit by itself, as DDL does on MySQL. A lost commit is never repeated:
// InTx then returns [failover.ErrTxUnknown].
func (db *DB) InTx(ctx context.Context, opts *sql.TxOptions, fn func(*sql.Tx) error) error {
	return inTx(ctx, db.handle, fn,
		func(ctx context.Context) (*sql.Tx, error) { return db.BeginTx(ctx, opts) },
		(*sql.Tx).Commit, (*sql.Tx).Rollback)
}

// InTx is [DB.InTx] for the native view.
func (p *Pgx) InTx(ctx context.Context, opts pgx.TxOptions, fn func(pgx.Tx) error) error {
	return inTx(ctx, p.handle, fn,
		func(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, opts) },
		func(tx pgx.Tx) error { return tx.Commit(ctx) },
		func(tx pgx.Tx) error { return tx.Rollback(ctx) })
}

// fate is what a session knows of the transaction of an InTx. The session is
// asked, and not fn's error, because that may be about another transaction, or
// have lost its chain.
type fate struct {
	lost    atomic.Bool // before its commit
	escaped atomic.Bool // a statement has ended it, so fn's writes may stand
}

type fateKey struct{}

func (s *session) beginTx(ctx context.Context, readOnly bool) {
	s.tx, s.used, s.readOnly, s.begunIn = true, true, readOnly, ctx
	s.fate, _ = ctx.Value(fateKey{}).(*fate)
}

func inTx[T any](ctx context.Context, h *handle, fn func(T) error, begin func(context.Context) (T, error), commit, rollback func(T) error) error {
	attempt := func() (again bool, err error) {
		var f fate
		tx, err := begin(context.WithValue(ctx, fateKey{}, &f))
		if err != nil {
			return errors.Is(err, failover.ErrReconnected), err
		}
		defer func() { _ = rollback(tx) }() // its error would hide fn's
		if err = fn(tx); err == nil {
			err = commit(tx)
		}
		if err == nil {
			return false, nil
		}
		conflict := h.binding.Load().lane.cluster.driver.Classify(err) == engine.Conflict
		return !f.escaped.Load() && (f.lost.Load() || conflict && !errors.Is(err, failover.ErrTxUnknown)), err
	}
	var pauses backoff.BackOff
	for n := 1; ; n++ {
		again, err := attempt()
		if !again {
			return err
		}
		if n == maxAttempts {
			return fmt.Errorf("standfast: the transaction failed %d times: %w", n, err)
		}
		if pauses == nil {
			pauses = backoff.NewExponentialBackOff(backoff.WithInitialInterval(2*time.Millisecond),
				backoff.WithMultiplier(2), backoff.WithMaxInterval(250*time.Millisecond), backoff.WithMaxElapsedTime(0))
		}
		select {
		case <-time.After(pauses.NextBackOff()):
		case <-ctx.Done():
			return fmt.Errorf("%w (%w)", err, ctx.Err())
		}
	}
}
