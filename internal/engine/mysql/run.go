package mysql

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// Run implements engine.Conn.
func (c *Conn) Run(ctx context.Context, op engine.Op) (r engine.Result, err error) {
	switch op.Kind {
	case engine.Exec:
		r.Affected, err = c.exec(ctx, &op)
	case engine.Query:
		if r.Rows, err = c.query(ctx, &op); err == nil {
			r.Rows, r.Open, err = held.ReadSQL(r.Rows, nil, op.Hold, op.Digest)
		}
	case engine.Prepare:
		r.Prepared, err = c.check(ctx, op.SQL)
	case engine.Ping:
		err = c.Ping(ctx)
	case engine.Raw:
		err = c.lend(ctx, op.Use)
	case engine.Begin:
		err = c.begin(ctx, op.TxOptions)
	case engine.Commit:
		err = c.end(ctx, c.tx.Commit)
	case engine.Rollback:
		err = c.end(ctx, c.tx.Rollback)
	default:
		err = errors.ErrUnsupported
	}
	return r, err
}

// Exec implements engine.Conn.
func (c *Conn) Exec(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, ownOp(query, args))
}

func ownOp(query string, args []driver.NamedValue) *engine.Op {
	return &engine.Op{SQL: query, Text: sqltext.Of(dsn.MySQL, query), Args: args}
}
