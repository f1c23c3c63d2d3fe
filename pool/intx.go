package pool

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/session"
)

// InTx runs fn in a transaction, and commits if fn returns nil. It rolls back
// if fn returns an error or panics.
//
// After a deadlock, a serialization failure, or a connection lost before the
// commit, it runs fn again: up to 20 times in all, with pauses that grow from
// 2ms to 250ms. So fn must have no effect outside the transaction, and must not
// commit by itself, as DDL does on MySQL. After a lost commit it returns
// [failover.ErrTxUnknown]. With exactly_once it finds out what happened instead,
// and returns nil or runs fn again.
//
// It does not run fn again if that would make things worse: after a time limit of
// the server, a kill of a long statement, or a crash that fn seems to have caused.
func (db *DB) InTx(ctx context.Context, opts *sql.TxOptions, fn func(*sql.Tx) error) error {
	return session.InTx(ctx, session.TxFuncs[*sql.Tx]{
		Begin:    func(ctx context.Context) (*sql.Tx, error) { return db.BeginTx(ctx, opts) },
		Commit:   (*sql.Tx).Commit,
		Rollback: (*sql.Tx).Rollback,
	}, fn)
}

// InTx is [DB.InTx] for the native view.
func (p *Pgx) InTx(ctx context.Context, opts pgx.TxOptions, fn func(pgx.Tx) error) error {
	return session.InTx(ctx, session.TxFuncs[pgx.Tx]{
		Begin:    func(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, opts) },
		Commit:   func(tx pgx.Tx) error { return tx.Commit(ctx) },
		Rollback: func(tx pgx.Tx) error { return tx.Rollback(ctx) },
	}, fn)
}

// Retry gives the policy of [DB.InTx] to a transaction that another library opens, such as
// GORM's Transaction. It runs fn, and runs it again after a deadlock, a serialization failure or
// a lost connection, but only where it is certain that the transaction has left nothing.
//
// Make fn's calls with the context that it is given. Retry then sees what they do, and does not
// run fn again once any of them may have committed a write. Otherwise it has only fn's error to
// go by, which speaks of the last transaction alone.
func Retry(ctx context.Context, fn func(context.Context) error) error { return session.Retry(ctx, fn) }
