package pool

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// pgxTx is a transaction, or a savepoint in one. It embeds pgx's own, which
// gains methods in minor releases.
type pgxTx struct {
	pgx.Tx
	session *session
	owner   bool   // the session ends with the transaction
	parent  *pgxTx // of a savepoint
	closed  bool
}

func (s *session) pgxBegin(ctx context.Context, opts pgx.TxOptions, owner bool) (pgx.Tx, error) {
	if err := s.mayBegin(); err != nil {
		return nil, err
	}
	tx := &pgxTx{session: s, owner: owner}
	err := s.do(ctx, &call{effect: harmless, query: "begin"}, func(c *conn) (err error) {
		tx.Tx, err = c.pgx().BeginTx(ctx, opts)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.beginTx(ctx, opts.AccessMode == pgx.ReadOnly)
	return tx, nil
}

func (t *pgxTx) over() bool {
	return t.closed || t.parent != nil && t.parent.over() || !t.session.tx
}

// live returns the session, or one that refuses every call once t is over.
func (t *pgxTx) live() *session {
	if t.over() {
		return &session{tx: true, dead: pgx.ErrTxClosed}
	}
	return t.session
}

func (t *pgxTx) Begin(ctx context.Context) (pgx.Tx, error) {
	inner := &pgxTx{session: t.session, parent: t}
	err := t.live().do(ctx, &call{}, func(*conn) (err error) {
		inner.Tx, err = t.Tx.Begin(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	return inner, nil
}

func (t *pgxTx) Commit(ctx context.Context) error {
	if t.over() {
		return pgx.ErrTxClosed
	}
	defer t.close()
	commit, rollback := func() error { return t.Tx.Commit(ctx) }, func() error { return t.Tx.Rollback(ctx) }
	if t.parent != nil {
		return t.session.do(ctx, &call{}, func(*conn) error { return commit() })
	}
	return t.session.commitTx(ctx, commit, rollback)
}

func (t *pgxTx) Rollback(ctx context.Context) error {
	if t.over() {
		return pgx.ErrTxClosed
	}
	defer t.close()
	rollback := func() error { return t.Tx.Rollback(ctx) }
	if t.parent != nil {
		return t.session.do(ctx, &call{}, func(*conn) error { return rollback() })
	}
	return t.session.rollbackTx(ctx, rollback)
}

func (t *pgxTx) close() {
	if t.closed = true; t.owner {
		t.session.end()
	}
}

func (t *pgxTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return t.live().pgxExec(ctx, sql, args)
}

func (t *pgxTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := new(pgxRows).start(ctx, t.live(), sql, args)
	return r, r.err
}

func (t *pgxTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return (*pgxRow)(new(pgxRows).start(ctx, t.live(), sql, args))
}

func (t *pgxTx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return sendBatch(ctx, t.live(), b, false)
}

func (t *pgxTx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return t.live().pgxCopy(ctx, table, columns, rows)
}

func (t *pgxTx) Prepare(ctx context.Context, name, sql string) (description *pgconn.StatementDescription, err error) {
	err = t.live().do(ctx, &call{effect: harmless}, func(c *conn) (err error) {
		description, err = c.pgx().Prepare(ctx, name, sql)
		return err
	})
	return description, err
}
