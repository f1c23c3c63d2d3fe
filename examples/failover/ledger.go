package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/pool"
)

const schema = `
	CREATE TABLE IF NOT EXISTS example_payments (id text PRIMARY KEY, cents bigint NOT NULL);
	CREATE TABLE IF NOT EXISTS example_totals (name text PRIMARY KEY, value bigint NOT NULL);
	INSERT INTO example_totals VALUES ('balance', 0), ('visits', 0) ON CONFLICT DO NOTHING`

// attempts bounds each retry loop. They need no pause: a call waits for a writer.
const attempts = 5

type ledger struct {
	payments, metrics *pool.DB
	out               io.Writer
}

func openLedger(ctx context.Context, reg *pool.Registry, out io.Writer) (l *ledger, err error) {
	l = &ledger{out: out}
	if l.payments, err = reg.Get("Payments"); err != nil {
		return nil, err
	}
	if l.metrics, err = reg.Get("Metrics"); err != nil {
		return nil, err
	}
	if _, err := l.payments.Pgx(); err != nil {
		return nil, fmt.Errorf("this example's SQL is for PostgreSQL: %w", err)
	}
	_, err = l.payments.ExecContext(ctx, schema)
	return l, err
}

// pay is a write that must happen exactly once.
//
// InTx starts again by itself when the connection is lost before the commit.
// When the commit is lost it cannot know the outcome, and returns ErrTxUnknown.
// The payment's ID makes it safe to go again: the insert finds out whether the
// first commit took effect. A SELECT could not, as that commit may still be
// under way. The insert waits for it.
func (l *ledger) pay(ctx context.Context, id string, cents int64) error {
	inDoubt := false
	for attempt := 1; ; attempt++ {
		var known bool
		err := l.payments.InTx(ctx, nil, func(tx *sql.Tx) error {
			result, err := tx.ExecContext(ctx, "INSERT INTO example_payments VALUES ($1, $2) ON CONFLICT DO NOTHING", id, cents)
			if err != nil {
				return err
			}
			inserted, err := result.RowsAffected()
			if known = inserted == 0; known || err != nil {
				return err
			}
			_, err = tx.ExecContext(ctx, "UPDATE example_totals SET value = value + $1 WHERE name = 'balance'", cents)
			return err
		})
		// A lost commit can match ErrFailed too, so ErrTxUnknown comes first.
		lostCommit := errors.Is(err, failover.ErrTxUnknown)
		inDoubt = inDoubt || lostCommit
		switch {
		case err == nil:
			if known {
				fmt.Fprintln(l.out, "  the payment was already booked")
			}
			return nil
		case lostCommit && attempt < attempts && ctx.Err() == nil:
			fmt.Fprintln(l.out, "  ErrTxUnknown: the commit was lost, so checking by the payment's ID")
		case inDoubt:
			return fmt.Errorf("payment %s may be booked; send it again with the same ID: %w", id, err)
		case errors.Is(err, failover.ErrFailed):
			// The call has already waited as long as it may.
			return fmt.Errorf("payment %s is not booked, as no writer appeared: %w", id, err)
		default:
			return fmt.Errorf("payment %s failed: %w", id, err)
		}
	}
}

// balance is a read. It does no harm to run twice, so ErrReconnected only means
// "ask again".
func (l *ledger) balance(ctx context.Context) (cents int64, err error) {
	for range attempts {
		err = l.payments.QueryRowContext(ctx, "SELECT value FROM example_totals WHERE name = 'balance'").Scan(&cents)
		if !errors.Is(err, failover.ErrReconnected) {
			break
		}
		fmt.Fprintln(l.out, "  ErrReconnected: reading the balance again")
	}
	return cents, err
}

// countVisit is a write with no ID, so it may run at most once. It is better
// dropped than doubled or waited for.
func (l *ledger) countVisit(ctx context.Context) error {
	for attempt := 1; ; attempt++ {
		_, err := l.metrics.ExecContext(ctx, "UPDATE example_totals SET value = value + 1 WHERE name = 'visits'")
		switch safe := pool.SafeToRetry(err); {
		case safe && errors.Is(err, failfast.ErrTripped):
			// A retry would get the same answer until a writer is back.
			fmt.Fprintln(l.out, "  ErrTripped: there is no writer, so the visit is not counted")
			return nil
		case safe && attempt < attempts && ctx.Err() == nil:
			fmt.Fprintln(l.out, "  SafeToRetry: the visit was certainly not counted, so trying again")
		case safe:
			fmt.Fprintln(l.out, "  giving up: the visit is not counted")
			return nil
		case errors.Is(err, failover.ErrReconnected), errors.Is(err, failover.ErrFailed):
			fmt.Fprintln(l.out, "  the visit may have been counted, so it is not counted again")
			return nil
		default:
			return err
		}
	}
}
