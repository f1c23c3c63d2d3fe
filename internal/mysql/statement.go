package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
)

type rawStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

// Exec implements engine.Conn.
func (c *Conn) Exec(ctx context.Context, query string, args []driver.NamedValue, prepared bool) (result driver.Result, err error) {
	if err := c.convert(args); err != nil {
		return nil, err
	}
	err = c.run(ctx, func() error {
		if !prepared {
			if result, err = c.raw.ExecContext(plain, query, args); !errors.Is(err, driver.ErrSkip) {
				return err
			}
		}
		stmt, err := c.prepare(query)
		if err != nil {
			return err
		}
		defer stmt.Close()
		result, err = stmt.ExecContext(plain, args)
		return err
	})
	return result, err
}

// Query implements engine.Conn.
func (c *Conn) Query(ctx context.Context, query string, args []driver.NamedValue, prepared bool) (driver.Rows, error) {
	if err := c.convert(args); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.ready(ctx); err != nil {
		return nil, err
	}
	r := &rows{conn: c, ctx: ctx, stop: c.watch(ctx)}
	raw, err := c.query(r, query, args, prepared)
	if err != nil {
		return nil, r.finish(err)
	}
	r.rawRows = raw.(rawRows)
	return r, nil
}

func (c *Conn) query(r *rows, query string, args []driver.NamedValue, prepared bool) (raw driver.Rows, err error) {
	if !prepared {
		if raw, err = c.raw.QueryContext(plain, query, args); !errors.Is(err, driver.ErrSkip) {
			return raw, err
		}
	}
	if r.stmt, err = c.prepare(query); err != nil {
		return nil, err
	}
	return r.stmt.QueryContext(plain, args)
}

// Prepare implements engine.Conn.
func (c *Conn) Prepare(ctx context.Context, query string) (params int, err error) {
	err = c.run(ctx, func() error {
		stmt, err := c.prepare(query)
		if err != nil {
			return err
		}
		params = stmt.NumInput()
		return stmt.Close()
	})
	return params, err
}

func (c *Conn) prepare(query string) (rawStmt, error) {
	stmt, err := c.raw.Prepare(query)
	if err != nil {
		return nil, err
	}
	return stmt.(rawStmt), nil
}

// convert does what database/sql does before it calls the plain driver.
func (c *Conn) convert(args []driver.NamedValue) error {
	for i := range args {
		if err := c.raw.CheckNamedValue(&args[i]); err != nil {
			return fmt.Errorf("sql: converting argument $%d type: %w", args[i].Ordinal, err)
		}
	}
	return nil
}
