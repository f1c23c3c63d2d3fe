package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

type rawStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

func (c *Conn) exec(ctx context.Context, op *engine.Op) (result driver.Result, err error) {
	query, args, prepared := op.SQL, op.Args, op.Prepared
	if err := c.convert(args); err != nil {
		return nil, err
	}
	err = c.run(ctx, func() error {
		c.last = riskOf(&op.Text)
		kind := c.invalidateCacheFor(op)
		if prepared == nil {
			if result, err = c.raw.ExecContext(noCancel, query, args); !errors.Is(err, driver.ErrSkip) {
				return err
			}
		}
		uncached, err := c.execute(ctx, query, kind, prepared, args, func(stmt rawStmt) (err error) {
			result, err = stmt.ExecContext(noCancel, args)
			return err
		})
		if uncached != nil {
			uncached.Close()
		}
		return err
	})
	return result, err
}

func (c *Conn) query(ctx context.Context, op *engine.Op) (driver.Rows, error) {
	query, args, prepared := op.SQL, op.Args, op.Prepared
	if err := c.convert(args); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkReady(ctx); err != nil {
		return nil, err
	}
	r := &rows{conn: c, ctx: ctx, watch: c.watch(ctx)}
	c.last = riskOf(&op.Text)
	kind := c.invalidateCacheFor(op)
	var raw driver.Rows
	err := driver.ErrSkip
	if prepared == nil {
		raw, err = c.raw.QueryContext(noCancel, query, args)
	}
	if errors.Is(err, driver.ErrSkip) {
		r.stmt, err = c.execute(ctx, query, kind, prepared, args, func(stmt rawStmt) (err error) {
			raw, err = stmt.QueryContext(noCancel, args)
			return err
		})
	}
	if err != nil {
		return nil, r.finish(err)
	}
	r.rawRows = raw.(rawRows)
	r.holdsConn = len(r.Columns()) > 0
	c.busy = r.holdsConn
	return r, nil
}

// invalidateCacheFor empties the cache if op, which is about to run, may make
// the cached statements stale. It returns the kind of its text.
//
// A statement that the caller has prepared outlasts its own run, as it would with
// the plain driver.
func (c *Conn) invalidateCacheFor(op *engine.Op) stmtKind {
	kind := kindOf(&op.Text, c.multiStatements)
	switch {
	case kind == invalidating && op.Prepared != nil:
		c.cache.keepOnly(op.SQL)
	case kind == invalidating:
		c.cache.trim(0)
	}
	return kind
}

// execute runs query as a prepared statement. It returns the statement if the
// caller must close it.
func (c *Conn) execute(ctx context.Context, query string, kind stmtKind, prepared *engine.Prepared, args []driver.NamedValue, run func(rawStmt) error) (uncached rawStmt, err error) {
	for retried := false; ; retried = true {
		stmt, inCache, err := c.prepareFor(ctx, query, kind, prepared, args)
		if err != nil {
			return nil, err
		}
		if stmt.NumInput() == len(args) {
			err = run(stmt)
		} else {
			err = fmt.Errorf("sql: expected %d arguments, got %d", stmt.NumInput(), len(args))
		}
		if !inCache {
			return stmt, err
		}
		// The server raises these two before it runs a statement. But that may be a
		// statement inside a procedure, after others that must not run again.
		stale := servererr.MySQLNumber(err) == errNeedsReprepare || servererr.MySQLNumber(err) == errUnknownStatement
		if stale || err != nil && servererr.MySQLNumber(err) == 0 {
			c.cache.remove(query)
		}
		if !stale || retried || kind != cacheable {
			return nil, err
		}
	}
}

// prepareFor returns the statement on which to run query with args. If inCache is false, the
// caller must close it.
func (c *Conn) prepareFor(ctx context.Context, query string, kind stmtKind, prepared *engine.Prepared, args []driver.NamedValue) (stmt rawStmt, inCache bool, err error) {
	if !c.server.keepsParamTypes {
		worthKeeping := kind == cacheable && len(query) <= longText
		return c.prepareCached(ctx, query, prepared != nil || worthKeeping)
	}
	if !mayReuse(prepared, args) {
		stmt, err = c.prepare(ctx, query)
		return stmt, false, err
	}
	if entry := c.cache.entry(query); entry != nil && !entry.suits(prepared, args) {
		c.cache.remove(query)
	}
	if stmt, inCache, err = c.prepareCached(ctx, query, true); inCache {
		c.cache.entry(query).noteRun(args)
	}
	return stmt, inCache, err
}

// check has the server prepare query against its present schema.
func (c *Conn) check(ctx context.Context, query string) (*engine.Prepared, error) {
	prepared := &engine.Prepared{At: time.Now()}
	err := c.run(ctx, func() error {
		c.cache.remove(query) // so that the server checks it against the current schema
		stmt, inCache, err := c.prepareCached(ctx, query, true)
		if err != nil {
			return err
		}
		if prepared.Params = stmt.NumInput(); inCache {
			return nil
		}
		return stmt.Close()
	})
	if err != nil {
		return nil, err
	}
	return prepared, nil
}

// convert does what database/sql does before it calls the plain driver.
func (c *Conn) convert(args []driver.NamedValue) error {
	for i := range args {
		if err := c.raw.CheckNamedValue(&args[i]); err != nil && args[i].Name != "" {
			return fmt.Errorf("sql: converting argument with name %q type: %w", args[i].Name, err)
		} else if err != nil {
			return fmt.Errorf("sql: converting argument $%d type: %w", args[i].Ordinal, err)
		}
	}
	return nil
}
