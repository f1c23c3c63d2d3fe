package postgres

import (
	"context"
	"database/sql/driver"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
)

// Run implements engine.Conn.
func (c *Conn) Run(ctx context.Context, op engine.Op) (r engine.Result, err error) {
	switch {
	case op.Kind == engine.Ping:
		err = c.Ping(ctx)
	case op.Kind == engine.Begin:
		r.PgxTx, err = c.beginTx(ctx, &op)
	case op.Kind == engine.Commit, op.Kind == engine.Rollback:
		err = c.endTx(ctx, op.Kind)
	case op.Sender != nil, op.Stream != nil:
		err = c.runBesidePgx(ctx, &op, &r)
	case op.Native:
		err = c.runNative(ctx, &op, &r)
	default:
		err = c.unmaskBadConn(ctx, c.runStd(ctx, &op, &r))
	}
	return r, err
}

func (c *Conn) runStd(ctx context.Context, op *engine.Op, r *engine.Result) (err error) {
	switch op.Kind {
	case engine.Raw:
		c.SendBegin()
		return op.Use(c.std)
	case engine.Prepare:
		r.Prepared, err = c.prepare(ctx, op.SQL)
	case engine.Query:
		r.Rows, err = c.std.QueryContext(ctx, op.SQL, c.withOptions(op))
		if r.Open = true; err == nil && mustHold(op) {
			r.Rows, r.Open, err = held.ReadSQL(r.Rows, c.pgx.TypeMap(), op.Hold, op.Digest)
		}
	default:
		r.Affected, err = c.std.ExecContext(ctx, op.SQL, c.withOptions(op))
	}
	return err
}

// mustHold reports whether the rows of a database/sql query must go through package held. They need
// not for their first row alone, which has been read already.
func mustHold(op *engine.Op) bool { return op.Hold > held.FirstRow || op.Digest != nil }

func (c *Conn) runNative(ctx context.Context, op *engine.Op, r *engine.Result) (err error) {
	switch op.Kind {
	case engine.Prepare:
		r.Description, err = c.pgx.Prepare(ctx, op.Name, op.SQL)
	case engine.Copy:
		r.Copied, err = c.pgx.CopyFrom(ctx, op.Copy.Table, op.Copy.Columns, op.Copy.Rows)
	case engine.Batch:
		c.SendBegin() // in some modes pgx writes a batch straight to the socket
		r.Batch, r.Open, err = held.SendBatch(ctx, c.pgx, op.Batch, op.Hold, op.Digest)
		if r.PgxTx = r.Batch.Tx(); r.PgxTx != nil {
			c.tx = r.PgxTx
		}
	case engine.Query:
		if r.PgxRows, err = c.pgx.Query(ctx, op.SQL, op.PgxArgs...); err != nil {
			r.PgxRows.Close()
			return err
		}
		r.PgxRows, r.Open, err = held.ReadPgx(r.PgxRows, op.Hold, op.Digest)
		if err != nil && op.Hold == held.FirstRow && c.InTx() && !c.Broken() && c.driver.Classify(err) != engine.ReadOnly {
			r.Open, err = true, nil // no repeat can follow, so the error stays in the rows, as with pgx
		}
	default:
		r.Tag, err = c.pgx.Exec(ctx, op.SQL, op.PgxArgs...)
	}
	return err
}

// Exec implements engine.Conn.
func (c *Conn) Exec(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	r, err := c.Run(ctx, engine.Op{SQL: query, Args: args})
	return r.Affected, err
}

func (c *Conn) endTx(ctx context.Context, kind engine.Kind) (err error) {
	switch {
	case c.tx != nil && kind == engine.Commit:
		err = c.tx.Commit(ctx)
	case c.tx != nil:
		err = c.tx.Rollback(ctx)
	case kind == engine.Commit:
		_, err = c.pgx.Exec(ctx, "commit")
	default:
		_, err = c.pgx.Exec(ctx, "rollback")
	}
	return err
}
