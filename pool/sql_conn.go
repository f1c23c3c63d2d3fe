package pool

import (
	"context"
	"database/sql/driver"
)

// sqlConn is what database/sql takes for a connection. It holds a physical one
// only from the moment database/sql takes it until it puts it back.
type sqlConn struct {
	session
	// refused is why ResetSession got no connection. database/sql ignores that
	// error, so the first call reports it.
	refused error
	stmts   int  // open on it
	fresh   bool // from Connect, and not used yet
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
} = (*sqlConn)(nil)

func (c *sqlConn) ResetSession(ctx context.Context) error {
	if c.conn != nil {
		return nil
	}
	// database/sql holds a lock here that Stmt.Close needs, so a connection with
	// statements must not wait. After ErrBadConn it calls Connect, which may, and
	// whose error it does report.
	if c.stmts > 0 || c.handle.binding.Load().gate.Err() != nil {
		if c.conn = c.handle.acquireIdle(ctx); c.conn == nil {
			return driver.ErrBadConn
		}
		return nil
	}
	c.conn, c.refused = c.handle.acquire(ctx)
	return nil
}

func (c *sqlConn) IsValid() bool {
	c.end()
	c.refused, c.fresh = nil, false
	return true
}

func (c *sqlConn) Close() error {
	c.end()
	return nil
}

func (c *sqlConn) refusal() (err error) {
	err, c.refused, c.fresh = c.refused, nil, false
	return err
}

func (c *sqlConn) do(ctx context.Context, k *call, run func(*conn) error) error {
	if err := c.refusal(); err != nil {
		return err
	}
	return c.session.do(ctx, k, run)
}

func (c *sqlConn) pin(ctx context.Context) error {
	if err := c.refusal(); err != nil {
		return err
	}
	return c.session.pin(ctx)
}

func (c *sqlConn) lend(ctx context.Context, use func(driver.Conn) error) error {
	return c.do(ctx, &call{effect: stream}, func(conn *conn) error { return conn.Raw(ctx, use) })
}

// CheckNamedValue leaves the arguments to the engine.
func (*sqlConn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (c *sqlConn) Ping(ctx context.Context) error {
	return c.do(ctx, &call{effect: harmless}, func(conn *conn) error { return conn.Ping(ctx) })
}

func (c *sqlConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, query, args, false)
}

func (c *sqlConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, query, args, false)
}

func (c *sqlConn) exec(ctx context.Context, query string, args []driver.NamedValue, prepared bool) (result driver.Result, err error) {
	if c.settles(query) {
		return driver.RowsAffected(0), nil
	}
	err = c.do(ctx, &call{query: query}, func(conn *conn) (err error) {
		result, err = conn.Exec(ctx, query, args, prepared)
		return err
	})
	return result, err
}

func (c *sqlConn) query(ctx context.Context, query string, args []driver.NamedValue, prepared bool) (driver.Rows, error) {
	r := &sqlRows{session: &c.session, ctx: ctx, call: call{query: query}}
	err := c.do(ctx, &r.call, func(conn *conn) (err error) {
		r.rows, err = conn.Query(ctx, query, args, prepared)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.open = r
	return r, nil
}

func (c *sqlConn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *sqlConn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := c.mayBegin(); err != nil {
		return nil, err
	}
	tx := &sqlTx{session: &c.session, ctx: ctx}
	err := c.do(ctx, &call{effect: harmless, query: "begin"}, func(conn *conn) (err error) {
		tx.tx, err = conn.Begin(ctx, opts)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.beginTx(ctx, opts.ReadOnly)
	return tx, nil
}

type sqlTx struct {
	session *session
	ctx     context.Context
	tx      driver.Tx
}

func (t *sqlTx) Commit() error   { return t.session.commitTx(t.ctx, t.tx.Commit, t.tx.Rollback) }
func (t *sqlTx) Rollback() error { return t.session.rollbackTx(t.ctx, t.tx.Rollback) }
