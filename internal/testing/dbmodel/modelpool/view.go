package modelpool

import (
	"context"
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/require"
)

// Caller makes the calls that a pool, a pinned connection and a transaction have in both views.
type Caller struct {
	// Exec returns the number of rows affected.
	Exec func(ctx context.Context, query string, args ...any) (int64, error)
	// IDs returns the first column, with the rows that came before any error.
	IDs func(ctx context.Context, query string, args ...any) ([]int64, error)
}

// Tx is a transaction in either view.
type Tx struct {
	Caller
	Commit, Rollback func() error
}

// Conn is a pool or a pinned connection in either view.
type Conn struct {
	Caller
	Begin func(ctx context.Context, readOnly bool) (Tx, error)
	Ping  func(context.Context) error
}

// View is an alias in either view.
type View struct {
	Conn
	InTx func(context.Context, func(Caller) error) error
	// Pin fails the test if it gets no connection.
	Pin func() (_ Conn, release func())
}

// Views runs test as Run does, once in each view of an alias.
func Views(t *testing.T, name string, test func(*testing.T, *Rig, View)) {
	t.Run("sql", func(t *testing.T) { Run(t, func(t *testing.T, r *Rig) { test(t, r, r.sqlView(name)) }) })
	t.Run("pgx", func(t *testing.T) { Run(t, func(t *testing.T, r *Rig) { test(t, r, r.pgxView(name)) }) })
}

type sqlCaller interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

type sqlConn interface {
	sqlCaller
	BeginTx(context.Context, *sql.TxOptions) (*sql.Tx, error)
	PingContext(context.Context) error
}

func (r *Rig) sqlView(name string) View {
	db := r.DB(name)
	return View{
		Conn: fromSQLConn(db),
		InTx: func(ctx context.Context, fn func(Caller) error) error {
			return db.InTx(ctx, nil, func(tx *sql.Tx) error { return fn(fromSQL(tx)) })
		},
		Pin: func() (Conn, func()) {
			conn, err := db.Conn(r.t.Context())
			require.NoError(r.t, err)
			return fromSQLConn(conn), func() { _ = conn.Close() }
		},
	}
}

func fromSQLConn(c sqlConn) Conn {
	return Conn{Caller: fromSQL(c), Ping: c.PingContext, Begin: func(ctx context.Context, readOnly bool) (Tx, error) {
		tx, err := c.BeginTx(ctx, &sql.TxOptions{ReadOnly: readOnly})
		return Tx{fromSQL(tx), tx.Commit, tx.Rollback}, err
	}}
}

func fromSQL(c sqlCaller) Caller {
	return Caller{
		Exec: func(ctx context.Context, query string, args ...any) (int64, error) {
			result, err := c.ExecContext(ctx, query, args...)
			if err != nil {
				return 0, err
			}
			return result.RowsAffected()
		},
		IDs: func(ctx context.Context, query string, args ...any) ([]int64, error) {
			rows, err := c.QueryContext(ctx, query, args...)
			if err != nil {
				return nil, err
			}
			defer rows.Close()
			names, _ := rows.Columns() // the rows report any error
			return scanIDs(rows, len(names))
		},
	}
}

type pgxCaller interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
}

type pgxConn interface {
	pgxCaller
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
	Ping(context.Context) error
}

func (r *Rig) pgxView(name string) View {
	native := r.Pgx(name)
	return View{
		Conn: fromPgxConn(native),
		InTx: func(ctx context.Context, fn func(Caller) error) error {
			return native.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(fromPgx(tx)) })
		},
		Pin: func() (Conn, func()) {
			conn, err := native.Acquire(r.t.Context())
			require.NoError(r.t, err)
			return fromPgxConn(conn), conn.Release
		},
	}
}

func fromPgxConn(c pgxConn) Conn {
	return Conn{Caller: fromPgx(c), Ping: c.Ping, Begin: func(ctx context.Context, readOnly bool) (Tx, error) {
		var opts pgx.TxOptions
		if readOnly {
			opts.AccessMode = pgx.ReadOnly
		}
		tx, err := c.BeginTx(ctx, opts)
		return Tx{fromPgx(tx), func() error { return tx.Commit(ctx) }, func() error { return tx.Rollback(ctx) }}, err
	}}
}

func fromPgx(c pgxCaller) Caller {
	return Caller{
		Exec: func(ctx context.Context, query string, args ...any) (int64, error) {
			tag, err := c.Exec(ctx, query, args...)
			return tag.RowsAffected(), err
		},
		IDs: func(ctx context.Context, query string, args ...any) ([]int64, error) {
			rows, err := c.Query(ctx, query, args...)
			if err != nil {
				return nil, err
			}
			defer rows.Close()
			return scanIDs(rows, len(rows.FieldDescriptions()))
		},
	}
}

type rows interface {
	Next() bool
	Scan(...any) error
	Err() error
}

func scanIDs(r rows, columns int) (ids []int64, err error) {
	for r.Next() {
		var id int64
		dest := []any{&id}
		for len(dest) < columns {
			dest = append(dest, new(any))
		}
		if err := r.Scan(dest...); err != nil {
			return ids, err
		}
		ids = append(ids, id)
	}
	return ids, r.Err()
}
