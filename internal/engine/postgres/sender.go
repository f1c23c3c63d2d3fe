package postgres

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
)

// runBesidePgx makes a call that has a Sender or a CopyStream. A tracer sees a query end with its first row.
func (c *Conn) runBesidePgx(ctx context.Context, op *engine.Op, r *engine.Result) (err error) {
	conn := c.pgx.PgConn()
	if conn.IsBusy() { // pgconn would refuse too, but spoil the open rows first
		return errBusy
	}
	var tag pgconn.CommandTag
	if c.tracer != nil {
		args := make([]any, len(op.Args))
		for i, arg := range op.Args {
			args[i] = arg.Value
		}
		ctx = c.tracer.TraceQueryStart(ctx, c.pgx, pgx.TraceQueryStartData{SQL: op.SQL, Args: args})
		defer func() { c.tracer.TraceQueryEnd(ctx, c.pgx, pgx.TraceQueryEndData{CommandTag: tag, Err: err}) }()
	}
	switch op.Kind {
	case engine.Query:
		r.Rows, err = op.Sender.Query(ctx, conn, op.SQL, op.Args)
		if r.Open = true; err == nil && mustHold(op) {
			r.Rows, r.Open, err = held.ReadSQL(r.Rows, nil, op.Hold, op.Digest)
		}
		return err
	case engine.Copy:
		tag, err = c.copyIn(ctx, op.SQL, op.Stream)
	default:
		tag, err = op.Sender.Exec(ctx, conn, op.SQL, op.Args)
	}
	if err == nil {
		r.Affected = driver.RowsAffected(tag.RowsAffected())
	}
	return err
}
