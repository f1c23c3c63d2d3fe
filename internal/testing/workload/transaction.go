package workload

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/task"
)

// txParts is the number of rows that a plain transaction inserts, one at a time.
const txParts = 3

// LongestPause bounds the time for which a caller stands still in a transaction, with Options.Virtual.
const LongestPause = 500 * time.Millisecond

// Interlude is what happens between two statements of a transaction. An error ends that.
type Interlude = func(context.Context) error

func goOn(context.Context) error { return nil }

// pause now and then has a caller stand still.
func (w worker) pause() Interlude {
	if !w.opts.Virtual || w.rand.IntN(20) > 0 {
		return goOn
	}
	length := time.Duration(w.rand.Int64N(int64(LongestPause)))
	return func(ctx context.Context) error {
		_ = task.Sleep(ctx, length) // the next call sees for itself that ctx has ended
		return nil
	}
}

var errChangedMind = errors.New("the caller rolls back")

// inOwnTx runs the body of a write between a Begin and a Commit, or now and then a Rollback.
func (w worker) inOwnTx(t target, k kind, id int, body func(context.Context, querier) error) error {
	keep, committing := w.staged || w.rand.IntN(8) > 0, false
	err := w.call(context.Background(), t.call(k, id), func(ctx context.Context) error {
		tx, err := t.begin(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = tx.rollback() }()
		if err := body(ctx, tx.querier); err != nil {
			return err
		}
		if !keep {
			return errChangedMind
		}
		committing = true
		return tx.commit()
	})
	w.book.settle(id, outcomeOf(err, committing && (w.reg == nil || errors.Is(err, failover.ErrTxUnknown))))
	return err
}

func (w worker) insertParts(ctx context.Context, exec execFunc, id int) error {
	for part := range txParts {
		if err := w.insert(ctx, exec, id, part, part == 1); err != nil {
			return err
		}
	}
	return nil
}

func (w worker) transact() {
	id, pause := w.book.open(record{kind: byHand}), w.pause()
	_ = w.inOwnTx(pick(w.rand, w.writers), byHand, id, func(ctx context.Context, tx querier) error { // the ledger has the error
		if err := w.insertParts(ctx, tx.exec, id); err != nil {
			return err
		}
		return pause(ctx)
	})
}

func (w worker) transactInTx() {
	t := pick(w.rand, w.writers)
	if t.inTx == nil {
		return
	}
	// Only exactly_once ends the session of a lost transaction, which would keep the counter locked.
	id := w.book.open(record{kind: managed, counts: t.exactlyOnce})
	err := w.call(context.Background(), t.call(managed, id), func(ctx context.Context) error {
		return t.inTx(ctx, func(exec execFunc) error {
			if err := w.insertParts(ctx, exec, id); err != nil || !t.exactlyOnce {
				return err
			}
			return exec(ctx, fmt.Sprintf("update %s set n = n + 1 where id = %d", countersTable, id%counters))
		})
	})
	w.book.settle(id, outcomeOf(err, errors.Is(err, failover.ErrTxUnknown)))
}
