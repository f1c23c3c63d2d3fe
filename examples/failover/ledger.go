package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/pool"
)

const schema = `
	CREATE TABLE IF NOT EXISTS example_payments (id text PRIMARY KEY, cents bigint NOT NULL);
	CREATE TABLE IF NOT EXISTS example_totals (name text PRIMARY KEY, value bigint NOT NULL);
	INSERT INTO example_totals VALUES ('balance', 0), ('visits', 0) ON CONFLICT DO NOTHING`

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

// pay needs no code for a failover. InTx returns nil if a lost commit has
// happened, and otherwise runs the function again.
func (l *ledger) pay(ctx context.Context, id string, cents int64) error {
	return explain(id, l.payments.InTx(ctx, nil, func(tx *sql.Tx) error { return book(ctx, tx, id, cents) }))
}

// refund begins and commits a transaction of its own, which the pool cannot run
// again. After ErrRolledBack nothing of it has committed or ever will, so it is
// safe to start again. That needs no pause, as a call waits for a writer.
func (l *ledger) refund(ctx context.Context, id string, cents int64) (err error) {
	for range 5 {
		if err = l.tryRefund(ctx, id, cents); !errors.Is(err, failover.ErrRolledBack) {
			break
		}
		fmt.Fprintln(l.out, "  ErrRolledBack: the refund can start again")
	}
	return explain(id, err)
}

func (l *ledger) tryRefund(ctx context.Context, id string, cents int64) error {
	tx, err := l.payments.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := book(ctx, tx, id, -cents); err != nil {
		return err
	}
	return tx.Commit()
}

func book(ctx context.Context, tx *sql.Tx, id string, cents int64) error {
	if _, err := tx.ExecContext(ctx, "INSERT INTO example_payments VALUES ($1, $2)", id, cents); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, "UPDATE example_totals SET value = value + $1 WHERE name = 'balance'", cents)
	return err
}

// explain says what a transaction's error means for the books.
func explain(id string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, failover.ErrTxUnknown) && !errors.Is(err, failover.ErrRolledBack):
		// This is rare: the commit was lost, and no writer could be asked about it in
		// time. Running it again could book it twice.
		return fmt.Errorf("%s may be booked; look it up once the database is back: %w", id, err)
	default:
		return fmt.Errorf("%s is not booked: %w", id, err)
	}
}

// balance is a read, which the pool repeats if its connection is lost.
func (l *ledger) balance(ctx context.Context) (cents int64, err error) {
	err = l.payments.QueryRowContext(ctx, "SELECT value FROM example_totals WHERE name = 'balance'").Scan(&cents)
	return cents, err
}

// countVisit is a single statement, which takes effect once though it has no ID.
// Its alias fails fast, as a visit is better dropped than waited for.
func (l *ledger) countVisit(ctx context.Context) {
	_, err := l.metrics.ExecContext(ctx, "UPDATE example_totals SET value = value + 1 WHERE name = 'visits'")
	switch {
	case err == nil:
	case pool.SafeToRetry(err): // as after failfast.ErrTripped
		fmt.Fprintln(l.out, "  the visit is not counted:", err)
	default:
		fmt.Fprintln(l.out, "  the visit may not be counted:", err)
	}
}
