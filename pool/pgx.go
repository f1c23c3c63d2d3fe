package pool

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Pgx is the native view of an alias on PostgreSQL, with the methods of
// pgxpool.Pool. It shares the connections, the gate and the errors of its [DB],
// and is safe for concurrent use.
type Pgx struct{ handle *handle }

// Pgx returns the native view. It fails only if the alias is not on PostgreSQL.
func (db *DB) Pgx() (*Pgx, error) {
	if db.handle.engine != dsn.Postgres {
		return nil, fmt.Errorf("standfast: alias %q is on %s, and the pgx view needs PostgreSQL", db.handle.binding.Load().name, db.handle.engine)
	}
	return &db.pgx, nil
}

// Acquire pins a connection, under the rules of [DB.Conn].
func (p *Pgx) Acquire(ctx context.Context) (*PgxConn, error) {
	c := &PgxConn{session: session{handle: p.handle}}
	if err := c.session.pin(ctx); err != nil {
		return nil, err
	}
	c.last = c.session.conn.pgx()
	return c, nil
}

// Exec runs a statement.
func (p *Pgx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	s := session{handle: p.handle}
	defer s.end()
	return s.pgxExec(ctx, sql, args)
}

// Query runs a query. The connection is held until the rows are closed or read
// to their end. The rows are never nil, and carry any error too.
func (p *Pgx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := p.query(ctx, sql, args)
	return r, r.err
}

// QueryRow runs a query. The connection is held until Scan, which reports any error.
func (p *Pgx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return (*pgxRow)(p.query(ctx, sql, args))
}

func (p *Pgx) query(ctx context.Context, sql string, args []any) *pgxRows {
	both := &struct { // one allocation
		session
		pgxRows
	}{session: session{handle: p.handle}}
	both.owner = true
	return both.start(ctx, &both.session, sql, args)
}

// SendBatch sends b. The connection is held until the results are closed, or, if
// b begins a transaction, until that ends.
func (p *Pgx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return sendBatch(ctx, &session{handle: p.handle}, b, true)
}

// CopyFrom runs COPY FROM.
func (p *Pgx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	s := session{handle: p.handle}
	defer s.end()
	return s.pgxCopy(ctx, table, columns, rows)
}

// Begin starts a transaction. ctx applies to the begin alone.
func (p *Pgx) Begin(ctx context.Context) (pgx.Tx, error) { return p.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction with options. ctx applies to the begin alone.
func (p *Pgx) BeginTx(ctx context.Context, opts pgx.TxOptions) (pgx.Tx, error) {
	s := &session{handle: p.handle}
	tx, err := s.pgxBegin(ctx, opts, true)
	if err != nil {
		s.end()
	}
	return tx, err
}

// Ping checks that a suitable host answers.
func (p *Pgx) Ping(ctx context.Context) error {
	s := session{handle: p.handle}
	defer s.end()
	return s.ping(ctx)
}

func (s *session) ping(ctx context.Context) error {
	return s.do(ctx, &call{effect: harmless}, func(c *conn) error { return c.Ping(ctx) })
}

func (s *session) pgxExec(ctx context.Context, sql string, args []any) (tag pgconn.CommandTag, err error) {
	if s.settles(sql) {
		return pgconn.NewCommandTag("ROLLBACK"), nil
	}
	err = s.do(ctx, &call{query: sql}, func(c *conn) (err error) {
		tag, err = c.pgx().Exec(ctx, sql, args...)
		return err
	})
	return tag, err
}

func (s *session) pgxCopy(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (n int64, err error) {
	err = s.do(ctx, &call{effect: stream}, func(c *conn) (err error) {
		n, err = c.pgx().CopyFrom(ctx, table, columns, rows)
		return err
	})
	return n, err
}
