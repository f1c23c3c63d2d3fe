package pq

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/view/sqlview"
)

var (
	errNotPostgres = errors.New(`standfast: the driver "standfast-pq" is for PostgreSQL, and this alias is not; use "standfast"`)
	errCopyOpen    = errors.New("standfast: a COPY is open on this connection; finish it with an Exec that has no arguments")
	errCopyIn      = errors.New("standfast: COPY FROM STDIN must be prepared, by itself, with Tx.Prepare")
	errCopyOut     = errors.New("standfast: COPY TO STDOUT is not supported, as in lib/pq")
)

// conn is a connection of the driver "standfast", with lib/pq's arguments, values and errors.
//
// It does not embed that one. An open COPY uses it from another goroutine, so each method must
// look at copy first.
type conn struct {
	inner  *sqlview.Conn
	sender sender
	copy   *copyIn // nil unless one is open
}

var _ interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.SessionResetter
	driver.Validator
} = (*conn)(nil)

// layer returns a conn whose statements s sends.
func (s sender) layer(inner *sqlview.Conn) (driver.Conn, error) {
	if sqlview.AliasOf(inner).Engine() != dsn.Postgres {
		return nil, errNotPostgres
	}
	return &conn{inner: inner, sender: s}, nil
}

// Unwrap leads stdlib.Registry to the connection underneath.
func (c *conn) Unwrap() driver.Conn { return c.inner }

func (c *conn) CheckNamedValue(arg *driver.NamedValue) error { return c.sender.convert(arg) }

func (c *conn) ResetSession(ctx context.Context) error {
	c.dropCopy()
	return c.inner.ResetSession(ctx)
}

func (c *conn) IsValid() bool {
	c.dropCopy()
	return c.inner.IsValid()
}

func (c *conn) Close() error {
	c.dropCopy()
	return c.inner.Close()
}

// dropCopy ends a COPY that its caller has left behind. It gives the connection up, as the server
// may be waiting for a lock, and would not hear of the end until then.
func (c *conn) dropCopy() {
	if c.copy != nil {
		_ = c.copy.interrupt(context.Canceled) // nobody is left to tell
	}
}

func (c *conn) Ping(ctx context.Context) error {
	if c.copy != nil {
		return errCopyOpen
	}
	return translate(c.inner.Ping(ctx))
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.admit(query); err != nil {
		return nil, err
	}
	result, err := sqlview.Exec(ctx, c.inner, engine.Op{Kind: engine.Exec, SQL: query, Args: args, Sender: c.sender})
	return result, translate(err)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.admit(query); err != nil {
		return nil, err
	}
	inner, err := sqlview.Query(ctx, c.inner, engine.Op{Kind: engine.Query, SQL: query, Args: args, Sender: c.sender})
	if err != nil {
		return nil, translate(err)
	}
	return translatedRows{inner.(fullRows)}, nil
}

// admit refuses a COPY with the client, for which the server would wait for ever, or whose rows
// would be dropped.
func (c *conn) admit(query string) error {
	if c.copy != nil {
		return errCopyOpen
	}
	if text := sqltext.Of(dsn.Postgres, query); !text.Several && !text.StartsWith("copy") {
		return nil
	}
	switch sqltext.CopyOf(query) {
	case sqltext.FromClient:
		return errCopyIn
	case sqltext.ToClient:
		return errCopyOut
	}
	return nil
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	switch err := c.admit(query); {
	case errors.Is(err, errCopyIn) && !sqltext.Of(dsn.Postgres, query).Several:
		return c.startCopy(ctx, query)
	case err != nil:
		return nil, err
	}
	inner, err := c.inner.PrepareContext(ctx, query)
	if err != nil {
		return nil, translate(err)
	}
	return &stmt{Stmt: inner, conn: c, query: query}, nil
}

// stmt has been checked by the server, and is sent in full each time. So it works on whichever
// connection comes next, behind a pooler too.
type stmt struct {
	driver.Stmt
	conn  *conn
	query string
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (c *conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if c.copy != nil {
		return nil, errCopyOpen
	}
	inner, err := c.inner.BeginTx(ctx, opts)
	if err != nil {
		return nil, translate(err)
	}
	return &tx{inner: inner, conn: c}, nil
}

type tx struct {
	inner driver.Tx
	conn  *conn
}

var errCopyUnfinished = errors.New("standfast: the transaction was rolled back, as its COPY was still open; finish that with an Exec that has no arguments")

func (t *tx) Commit() error {
	if t.conn.copy != nil { // some of its rows may not have been sent
		_ = t.Rollback() // if that fails, the connection is gone, and the transaction with it
		return errCopyUnfinished
	}
	return translate(t.inner.Commit())
}

func (t *tx) Rollback() error {
	t.conn.dropCopy()
	return translate(t.inner.Rollback())
}
