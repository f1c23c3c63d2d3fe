package workload

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// target is one view of one alias.
type target struct {
	alias                 string
	failFast, exactlyOnce bool
	view
}

// call describes one that is about to be made on t.
func (t target) call(k kind, write int) Call {
	return Call{Write: write, Alias: t.alias, kind: k, view: t.name, failFast: t.failFast, exactlyOnce: t.exactlyOnce}
}

type execFunc func(ctx context.Context, query string, args ...any) error

// querier has the calls that are the same inside a transaction and outside.
type querier struct {
	exec     execFunc
	lastID   func(ctx context.Context, query string, args ...any) (int64, error) // only on database/sql
	queryRow func(ctx context.Context, query string, args ...any) pgx.Row
}

// view hides the differences between database/sql and pgx.
type view struct {
	name string
	querier
	pinned execFunc // on a pinned connection
	detour execFunc // as a prepared statement, or in a batch
	begin  func(context.Context) (transaction, error)
	inTx   func(context.Context, func(execFunc) error) error // nil on a plain pool
}

type transaction struct {
	querier
	commit, rollback func() error
}

func (r *Run) targetsOf(name string, cfg alias.Alias) ([]target, error) {
	db, err := r.reg.Get(name)
	if err != nil {
		return nil, err
	}
	std := plainView(db.DB)
	std.inTx = func(ctx context.Context, fn func(execFunc) error) error {
		return db.InTx(ctx, nil, func(tx *sql.Tx) error { return fn(dropResult(tx.ExecContext)) })
	}
	own := sql.OpenDB(db.Connector())
	own.SetMaxOpenConns(workers / 4)
	r.own = append(r.own, own)
	connector := plainView(own)
	connector.name = "a connector"
	through := func(v view) target { return target{name, cfg.FailFast, cfg.ExactlyOnce || cfg.TransactionReplay, v} }
	targets := []target{through(std), through(connector)}
	if r.opts.Engine != dsn.Postgres {
		return targets, nil
	}
	native, err := db.Pgx()
	if err != nil {
		return nil, err
	}
	return append(targets, through(nativeView(native))), nil
}

// dbOrTx is a *sql.DB or a *sql.Tx.
type dbOrTx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

func plainQuerier(db dbOrTx) querier {
	return querier{
		exec: dropResult(db.ExecContext),
		lastID: func(ctx context.Context, query string, args ...any) (int64, error) {
			result, err := db.ExecContext(ctx, query, args...)
			if err != nil {
				return 0, err
			}
			return result.LastInsertId()
		},
		queryRow: func(ctx context.Context, query string, args ...any) pgx.Row {
			return db.QueryRowContext(ctx, query, args...)
		},
	}
}

func plainView(db *sql.DB) view {
	return view{
		name:    "database/sql",
		querier: plainQuerier(db),
		pinned: func(ctx context.Context, query string, args ...any) error {
			conn, err := db.Conn(ctx)
			if err != nil {
				return err
			}
			defer conn.Close()
			return dropResult(conn.ExecContext)(ctx, query, args...)
		},
		detour: func(ctx context.Context, query string, args ...any) error {
			stmt, err := db.PrepareContext(ctx, query)
			if err != nil {
				return err
			}
			defer stmt.Close()
			_, err = stmt.ExecContext(ctx, args...)
			return err
		},
		begin: func(ctx context.Context) (transaction, error) {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return transaction{}, err
			}
			return transaction{plainQuerier(tx), tx.Commit, tx.Rollback}, nil
		},
	}
}

func nativeView(db *pool.Pgx) view {
	return view{
		name:    "pgx",
		querier: querier{exec: dropResult(db.Exec), queryRow: db.QueryRow},
		pinned: func(ctx context.Context, query string, args ...any) error {
			conn, err := db.Acquire(ctx)
			if err != nil {
				return err
			}
			defer conn.Release()
			return dropResult(conn.Exec)(ctx, query, args...)
		},
		detour: func(ctx context.Context, query string, args ...any) error {
			var batch pgx.Batch
			batch.Queue(query, args...)
			return db.SendBatch(ctx, &batch).Close()
		},
		begin: func(ctx context.Context) (transaction, error) {
			tx, err := db.Begin(ctx)
			if err != nil {
				return transaction{}, err
			}
			return transaction{
				querier{exec: dropResult(tx.Exec), queryRow: tx.QueryRow},
				func() error { return tx.Commit(ctx) }, func() error { return tx.Rollback(ctx) },
			}, nil
		},
		inTx: func(ctx context.Context, fn func(execFunc) error) error {
			return db.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(dropResult(tx.Exec)) })
		},
	}
}

func dropResult[R any](exec func(context.Context, string, ...any) (R, error)) execFunc {
	return func(ctx context.Context, query string, args ...any) error {
		_, err := exec(ctx, query, args...)
		return err
	}
}
