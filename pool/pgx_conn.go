package pool

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// PgxConn is a pinned connection, with the methods of pgxpool.Conn. It is not
// safe for concurrent use, and must be released.
type PgxConn struct {
	session session
	last    *pgx.Conn
	tx      *pgxTx
}

// Release gives the connection back, and ends a transaction left open on it.
// Calling it again does nothing.
func (c *PgxConn) Release() {
	if c.tx != nil {
		c.tx.closed = true
	}
	c.session.end()
	c.session.dead, c.session.tx, c.last = errReleased, true, nil
}

// Conn returns the pgx connection, for what only it can do, such as waiting for
// notifications. Calls on it are guarded by EFM, but return pgx's own errors.
// Once it is lost, a call on c, such as Ping, moves to a new one: ask again then.
// After Release it is nil.
func (c *PgxConn) Conn() *pgx.Conn {
	if c.session.conn != nil {
		c.last = c.session.conn.pgx()
	}
	return c.last
}

// renew takes a new connection once the caller has been told of a loss, so that
// Conn has one to return.
func (c *PgxConn) renew(ctx context.Context) {
	if s := &c.session; s.conn == nil && s.owed == nil && s.dead == nil {
		s.conn, _ = s.handle.acquire(ctx) // the next call tries again
	}
}

// Exec runs a statement.
func (c *PgxConn) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	defer c.renew(ctx)
	return c.session.pgxExec(ctx, sql, args)
}

// Query runs a query. The rows are never nil, and carry any error too.
func (c *PgxConn) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := new(pgxRows).start(ctx, &c.session, sql, args)
	return r, r.err
}

// QueryRow runs a query. Scan reports any error.
func (c *PgxConn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return (*pgxRow)(new(pgxRows).start(ctx, &c.session, sql, args))
}

// SendBatch sends b. Close the results before the next call.
func (c *PgxConn) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	results := sendBatch(ctx, &c.session, b, false)
	if tx, ok := results.Tx().(*pgxTx); ok {
		c.tx = tx
	}
	return results
}

// CopyFrom runs COPY FROM.
func (c *PgxConn) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	defer c.renew(ctx)
	return c.session.pgxCopy(ctx, table, columns, rows)
}

// Begin starts a transaction. ctx applies to the begin alone.
func (c *PgxConn) Begin(ctx context.Context) (pgx.Tx, error) { return c.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction with options. ctx applies to the begin alone.
func (c *PgxConn) BeginTx(ctx context.Context, opts pgx.TxOptions) (pgx.Tx, error) {
	defer c.renew(ctx)
	tx, err := c.session.pgxBegin(ctx, opts, false)
	if err == nil {
		c.tx = tx.(*pgxTx)
	}
	return tx, err
}

// Ping checks the connection.
func (c *PgxConn) Ping(ctx context.Context) error {
	defer c.renew(ctx)
	return c.session.ping(ctx)
}
