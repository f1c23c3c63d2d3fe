package pgxview

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/config/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// transaction is a transaction, or a savepoint in one.
type transaction struct {
	pgx.Tx
	session *session.Session
	owner   Ownership
	parent  *transaction // of a savepoint
	closed  bool
}

// Begin starts a transaction. An Owned session ends with it, or now if it fails.
func Begin(ctx context.Context, s *session.Session, opts pgx.TxOptions, owner Ownership) (pgx.Tx, error) {
	t := &transaction{session: s, owner: owner}
	err := s.Begin(ctx, session.TxOptions{ReadOnly: opts.AccessMode == pgx.ReadOnly, BeginSQL: opts.BeginQuery, CommitSQL: opts.CommitQuery}, func(c engine.Conn) (err error) {
		t.Tx, err = Native(c).BeginTx(ctx, opts)
		return err
	})
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

// Invalidate makes every later call on tx fail. tx came from this package, or is nil.
func Invalidate(tx pgx.Tx) {
	if t, ok := tx.(*transaction); ok {
		t.closed = true
	}
}

func (t *transaction) over() bool {
	return t.closed || t.parent != nil && t.parent.over() || !t.session.InTx()
}

// live returns the session, or one that refuses every call once t is over.
func (t *transaction) live() *session.Session {
	if t.over() {
		return new(session.Closed(pgx.ErrTxClosed))
	}
	return t.session
}

func (t *transaction) Begin(ctx context.Context) (pgx.Tx, error) {
	inner := &transaction{session: t.session, parent: t}
	err := t.live().Do(ctx, &session.Call{}, func(engine.Conn) (err error) {
		inner.Tx, err = t.Tx.Begin(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	return inner, nil
}

func (t *transaction) Commit(ctx context.Context) error {
	if t.over() {
		return pgx.ErrTxClosed
	}
	defer t.close()
	commit, rollback := func() error { return t.Tx.Commit(ctx) }, func() error { return t.Tx.Rollback(ctx) }
	if t.parent != nil {
		return t.session.Do(ctx, &session.Call{}, func(engine.Conn) error { return commit() })
	}
	return t.session.Commit(ctx, commit, rollback)
}

func (t *transaction) Rollback(ctx context.Context) error {
	if t.over() {
		return pgx.ErrTxClosed
	}
	defer t.close()
	rollback := func() error { return t.Tx.Rollback(ctx) }
	if t.parent != nil {
		return t.session.Do(ctx, &session.Call{Kind: session.Cleanup}, func(engine.Conn) error { return rollback() })
	}
	return t.session.Rollback(ctx, rollback)
}

func (t *transaction) close() {
	t.closed = true
	if t.owner == Owned {
		t.session.End()
	}
}

func (t *transaction) Conn() *pgx.Conn {
	t.live().Expose()
	return t.Tx.Conn()
}

func (t *transaction) LargeObjects() pgx.LargeObjects {
	if t.over() { // pgx's own Tx does not know that if the pool has rolled it back
		var begin pgx.Batch
		begin.BeginTx(pgx.TxOptions{})
		return pgx.FailedBatchResults(&begin, pgx.ErrTxClosed).Tx().LargeObjects()
	}
	t.session.CloseIfInterrupted()
	return t.Tx.LargeObjects()
}

func (t *transaction) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return Exec(ctx, t.live(), sql, args)
}

func (t *transaction) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return Query(ctx, t.live(), sql, args)
}

func (t *transaction) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return FirstRow(t.Query(ctx, sql, args...))
}

func (t *transaction) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return SendBatch(ctx, t.live(), b, Borrowed)
}

func (t *transaction) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return CopyFrom(ctx, t.live(), table, columns, rows)
}

func (t *transaction) Prepare(ctx context.Context, name, sql string) (description *pgconn.StatementDescription, err error) {
	// The statement will run under its name, so what it may commit is noted now.
	call := session.Call{Kind: session.Harmless}
	if !sqltext.EffectOf(dsn.Postgres, sql).RollsBack {
		call.SQL = sql
	}
	err = t.live().Do(ctx, &call, func(c engine.Conn) (err error) {
		description, err = Native(c).Prepare(ctx, name, sql)
		return err
	})
	return description, err
}
