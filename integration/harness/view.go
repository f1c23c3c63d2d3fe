package harness

import (
	"context"
	"database/sql"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// Caller makes calls through either view. Queries mark parameters with "?".
type Caller struct {
	engine dsn.Engine
	std    interface {
		ExecContext(context.Context, string, ...any) (sql.Result, error)
		QueryRowContext(context.Context, string, ...any) *sql.Row
	}
	native interface {
		Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
		QueryRow(context.Context, string, ...any) pgx.Row
	}
}

func (c Caller) rebind(query string) string {
	for n := 1; c.engine == dsn.Postgres && strings.Contains(query, "?"); n++ {
		query = strings.Replace(query, "?", "$"+strconv.Itoa(n), 1)
	}
	return query
}

// Exec runs a statement.
func (c Caller) Exec(ctx context.Context, query string, args ...any) (err error) {
	if c.native != nil {
		_, err = c.native.Exec(ctx, c.rebind(query), args...)
	} else {
		_, err = c.std.ExecContext(ctx, c.rebind(query), args...)
	}
	return err
}

// Scan runs a query for one value.
func (c Caller) Scan(ctx context.Context, query string, dest any, args ...any) error {
	if c.native != nil {
		return c.native.QueryRow(ctx, c.rebind(query), args...).Scan(dest)
	}
	return c.std.QueryRowContext(ctx, c.rebind(query), args...).Scan(dest)
}

// Int runs a query for one number.
func (c Caller) Int(ctx context.Context, query string, args ...any) (n int64, err error) {
	err = c.Scan(ctx, query, &n, args...)
	return n, err
}

// Insert adds an item.
func (c Caller) Insert(ctx context.Context, id int64) error {
	return c.Exec(ctx, "insert into items values (?)", id)
}

// Port returns the port of the server that answers.
func (c Caller) Port(ctx context.Context) (int, error) {
	port, err := c.Int(ctx, Suite{Engine: c.engine}.Pick("select current_setting('port')::bigint", "select @@port"))
	return int(port), err
}

// SessionID returns the server's number for the connection that answers.
func (c Caller) SessionID(ctx context.Context) (int64, error) {
	return c.Int(ctx, Suite{Engine: c.engine}.Pick("select pg_backend_pid()", "select connection_id()"))
}

// Sleep keeps the server busy for some seconds.
func (c Caller) Sleep(ctx context.Context, seconds float64) error {
	return c.Exec(ctx, Suite{Engine: c.engine}.Pick("select pg_sleep(?)", "select sleep(?)"), seconds)
}

// View is an alias in the suite's view. Pgx is nil on the database/sql view.
type View struct {
	Caller
	DB  *pool.DB
	Pgx *pool.Pgx
}

// View returns an alias in the suite's view.
func (s *Service) View(name string) View {
	s.t.Helper()
	db := s.DB(name)
	v := View{Caller: Caller{engine: s.suite.Engine, std: db}, DB: db}
	if s.suite.Native {
		var err error
		v.Pgx, err = db.Pgx()
		require.NoError(s.t, err)
		v.native = v.Pgx
	}
	return v
}

// Ping pings.
func (v View) Ping(ctx context.Context) error {
	if v.Pgx != nil {
		return v.Pgx.Ping(ctx)
	}
	return v.DB.PingContext(ctx)
}

// Tx is a transaction. It commits and rolls back with the context of its Begin.
type Tx struct {
	Caller
	Commit, Rollback func() error
}

func (c Caller) stdTx(tx *sql.Tx, err error) (Tx, error) {
	if err != nil {
		return Tx{}, err
	}
	return Tx{Caller{engine: c.engine, std: tx}, tx.Commit, tx.Rollback}, nil
}

func (c Caller) nativeTx(ctx context.Context, begin func(context.Context) (pgx.Tx, error)) (Tx, error) {
	tx, err := begin(ctx)
	if err != nil {
		return Tx{}, err
	}
	return Tx{
		Caller{engine: c.engine, native: tx},
		func() error { return tx.Commit(ctx) }, func() error { return tx.Rollback(ctx) },
	}, nil
}

// Begin starts a transaction.
func (v View) Begin(ctx context.Context) (Tx, error) {
	if v.Pgx != nil {
		return v.nativeTx(ctx, v.Pgx.Begin)
	}
	return v.stdTx(v.DB.BeginTx(ctx, nil))
}

// InTx runs fn through the view's InTx.
func (v View) InTx(ctx context.Context, fn func(Caller) error) error {
	if v.Pgx != nil {
		return v.Pgx.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(Caller{engine: v.engine, native: tx}) })
	}
	return v.DB.InTx(ctx, nil, func(tx *sql.Tx) error { return fn(Caller{engine: v.engine, std: tx}) })
}

// Pinned is a pinned connection.
type Pinned struct {
	Caller
	Begin   func(context.Context) (Tx, error)
	Release func()
}

// Pin pins a connection.
func (v View) Pin(ctx context.Context) (Pinned, error) {
	if v.Pgx != nil {
		c, err := v.Pgx.Acquire(ctx)
		if err != nil {
			return Pinned{}, err
		}
		begin := func(ctx context.Context) (Tx, error) { return v.nativeTx(ctx, c.Begin) }
		return Pinned{Caller{engine: v.engine, native: c}, begin, c.Release}, nil
	}
	c, err := v.DB.Conn(ctx)
	if err != nil {
		return Pinned{}, err
	}
	begin := func(ctx context.Context) (Tx, error) { return v.stdTx(c.BeginTx(ctx, nil)) }
	return Pinned{Caller{engine: v.engine, std: c}, begin, func() { _ = c.Close() }}, nil
}
