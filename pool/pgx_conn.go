package pool

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/view/pgxview"
)

// PgxConn is a pinned connection, with the methods of pgxpool.Conn. It is not
// safe for concurrent use, and must be released.
type PgxConn struct {
	session session.Session
	last    *pgx.Conn // what Conn returns while the session has no connection
}

// Release gives the connection back, and ends a transaction left open on it.
// Calling it again does nothing.
func (c *PgxConn) Release() {
	c.session.End()
	c.session, c.last = session.Closed(session.ErrReleased), nil
}

// Conn returns the pgx connection, for what only it can do, such as waiting for
// notifications. Calls on it are guarded by EFM, but return pgx's own errors.
// Once it is lost, a call on c, such as Ping, moves to a new one: ask again then.
// After Release it is nil.
func (c *PgxConn) Conn() *pgx.Conn {
	if conn := c.session.Conn(); conn != nil {
		c.session.Expose()
		c.last = pgxview.Native(conn)
	}
	return c.last
}

// Exec runs a statement.
func (c *PgxConn) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	defer c.session.Reconnect(ctx)
	return pgxview.Exec(ctx, &c.session, sql, args)
}

// Query runs a query. The rows are never nil, and carry any error too.
func (c *PgxConn) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return pgxview.Query(ctx, &c.session, sql, args)
}

// QueryRow runs a query. Scan reports any error.
func (c *PgxConn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return pgxview.FirstRow(c.Query(ctx, sql, args...))
}

// SendBatch sends b. Close the results before the next call.
func (c *PgxConn) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return pgxview.SendBatch(ctx, &c.session, b)
}

// CopyFrom runs COPY FROM.
func (c *PgxConn) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	defer c.session.Reconnect(ctx)
	return pgxview.CopyFrom(ctx, &c.session, table, columns, rows)
}

// Begin starts a transaction. ctx applies to the begin alone.
func (c *PgxConn) Begin(ctx context.Context) (pgx.Tx, error) { return c.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction with options. ctx applies to the begin alone.
func (c *PgxConn) BeginTx(ctx context.Context, opts pgx.TxOptions) (pgx.Tx, error) {
	defer c.session.Reconnect(ctx)
	return pgxview.Begin(ctx, &c.session, opts)
}

// Ping checks the connection.
func (c *PgxConn) Ping(ctx context.Context) error {
	defer c.session.Reconnect(ctx)
	return pgxview.Ping(ctx, &c.session)
}
