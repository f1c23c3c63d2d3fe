package pool

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/view/pgxview"
)

// Pgx is the native view of an alias on PostgreSQL, with the methods of
// pgxpool.Pool. It shares the connections, the gate and the errors of its [DB],
// and is safe for concurrent use.
type Pgx struct{ handle *handle }

// Pgx returns the native view. It fails only if the alias is not on PostgreSQL.
func (db *DB) Pgx() (*Pgx, error) {
	if err := db.handle.needsPostgres("the pgx view"); err != nil {
		return nil, err
	}
	return &db.pgx, nil
}

func (h *handle) needsPostgres(what string) error {
	if h.engine != dsn.Postgres {
		return fmt.Errorf("standfast: alias %q is on %s, and %s needs PostgreSQL", h.binding.Load().name, h.engine, what)
	}
	return nil
}

// Acquire pins a connection, under the rules of [DB.Conn].
func (p *Pgx) Acquire(ctx context.Context) (*PgxConn, error) {
	c := &PgxConn{session: session.New(p.handle)}
	if err := c.session.Pin(ctx); err != nil {
		return nil, err
	}
	c.last = pgxview.Native(c.session.Conn())
	return c, nil
}

// AcquireFunc pins a connection for as long as use runs, and returns its error.
func (p *Pgx) AcquireFunc(ctx context.Context, use func(*PgxConn) error) error {
	c, err := p.Acquire(ctx)
	if err != nil {
		return err
	}
	defer c.Release()
	return use(c)
}

// Exec runs a statement.
func (p *Pgx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	s := session.Single(p.handle)
	return pgxview.Exec(ctx, &s, sql, args)
}

// Query runs a query. The connection is held until the rows are closed or read
// to their end. The rows are never nil, and carry any error too.
func (p *Pgx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return pgxview.QueryOnce(ctx, p.handle, sql, args)
}

// QueryRow runs a query. The connection is held until Scan, which reports any error.
func (p *Pgx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return pgxview.FirstRow(p.Query(ctx, sql, args...))
}

// SendBatch sends b. The connection is held until the results are closed, or, if
// b begins a transaction, until that ends.
func (p *Pgx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return pgxview.SendBatch(ctx, new(session.Single(p.handle)), b)
}

// CopyFrom runs COPY FROM.
func (p *Pgx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	s := session.Single(p.handle)
	return pgxview.CopyFrom(ctx, &s, table, columns, rows)
}

// Begin starts a transaction. ctx applies to the begin alone.
func (p *Pgx) Begin(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction with options. ctx applies to the begin alone.
func (p *Pgx) BeginTx(ctx context.Context, opts pgx.TxOptions) (pgx.Tx, error) {
	return pgxview.Begin(ctx, new(session.Single(p.handle)), opts)
}

// Ping checks that a suitable host answers.
func (p *Pgx) Ping(ctx context.Context) error {
	s := session.Single(p.handle)
	return pgxview.Ping(ctx, &s)
}
