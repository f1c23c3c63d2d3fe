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

// view hides the differences between database/sql and pgx.
type view struct {
	name     string
	exec     execFunc
	pinned   execFunc                                                            // on a pinned connection
	detour   execFunc                                                            // as a prepared statement, or in a batch
	lastID   func(ctx context.Context, query string, args ...any) (int64, error) // only on database/sql
	queryRow func(ctx context.Context, query string, args ...any) pgx.Row
	begin    func(context.Context) (transaction, error)
	inTx     func(context.Context, func(execFunc) error) error // nil on a plain pool
}

type transaction struct {
	exec             execFunc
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
	through := func(v view) target { return target{name, cfg.FailFast, cfg.ExactlyOnce, v} }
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

func plainView(db *sql.DB) view {
	return view{
		name: "database/sql",
		exec: dropResult(db.ExecContext),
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
		begin: func(ctx context.Context) (transaction, error) {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return transaction{}, err
			}
			return transaction{dropResult(tx.ExecContext), tx.Commit, tx.Rollback}, nil
		},
	}
}

func nativeView(db *pool.Pgx) view {
	return view{
		name: "pgx",
		exec: dropResult(db.Exec),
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
		queryRow: db.QueryRow,
		begin: func(ctx context.Context) (transaction, error) {
			tx, err := db.Begin(ctx)
			if err != nil {
				return transaction{}, err
			}
			return transaction{
				dropResult(tx.Exec),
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
