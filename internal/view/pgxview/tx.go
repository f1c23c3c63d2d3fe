package pgxview

import (
	"cmp"
	"context"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

// transaction is a transaction, or a savepoint in one.
type transaction struct {
	pgx.Tx
	session *session.Session
	opts    pgx.TxOptions
	// savepoints counts those that have been set in a transaction.
	savepoints int

	// The rest is for a savepoint.
	root, parent *transaction
	name         string
	closed       bool
}

// Begin starts a transaction.
func Begin(ctx context.Context, s *session.Session, opts pgx.TxOptions) (pgx.Tx, error) {
	t := &transaction{session: s, opts: opts}
	result, err := s.Run(ctx, engine.Op{Kind: engine.Begin, Native: true, PgxTxOptions: &t.opts})
	if err != nil {
		return nil, err
	}
	t.Tx = result.PgxTx
	return t, nil
}

func (t *transaction) over() bool {
	return t.closed || t.parent != nil && t.parent.over() || !t.session.InPgxTx(t.Tx)
}

// live returns the session, or one that refuses every call once t is over.
func (t *transaction) live() *session.Session {
	if t.over() {
		return new(session.Closed(pgx.ErrTxClosed))
	}
	return t.session
}

func (t *transaction) run(ctx context.Context, kind engine.Kind, sql string) error {
	_, err := t.live().Run(ctx, engine.Op{Kind: kind, Native: true, SQL: sql})
	return err
}

func (t *transaction) Begin(ctx context.Context) (pgx.Tx, error) {
	root := cmp.Or(t.root, t)
	root.savepoints++
	inner := &transaction{Tx: t.Tx, session: t.session, root: root, parent: t, name: "savepoint sp_" + strconv.Itoa(root.savepoints)}
	if err := t.run(ctx, engine.Savepoint, inner.name); err != nil {
		return nil, err
	}
	return inner, nil
}

func (t *transaction) Commit(ctx context.Context) error {
	if t.parent == nil {
		return t.run(ctx, engine.Commit, "")
	}
	defer t.close()
	return t.run(ctx, engine.Savepoint, "release "+t.name)
}

func (t *transaction) Rollback(ctx context.Context) error {
	switch {
	case t.over(): // as after most commits, so it makes no session to say so
		return pgx.ErrTxClosed
	case t.parent == nil:
		return t.run(ctx, engine.Rollback, "")
	}
	defer t.close()
	return t.run(ctx, engine.RollbackTo, "rollback to "+t.name)
}

func (t *transaction) close() { t.closed = true }

func (t *transaction) Conn() *pgx.Conn {
	if t.over() {
		return t.Tx.Conn()
	}
	t.session.Expose()
	return t.session.ExposeTx().Conn()
}

func (t *transaction) LargeObjects() pgx.LargeObjects {
	if t.over() { // pgx's own Tx does not know that if the pool has rolled it back
		var begin pgx.Batch
		begin.BeginTx(pgx.TxOptions{})
		return pgx.FailedBatchResults(&begin, pgx.ErrTxClosed).Tx().LargeObjects()
	}
	return t.session.ExposeTx().LargeObjects()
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
	return SendBatch(ctx, t.live(), b)
}

func (t *transaction) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return CopyFrom(ctx, t.live(), table, columns, rows)
}

func (t *transaction) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	result, err := t.live().Run(ctx, engine.Op{Kind: engine.Prepare, Native: true, Name: name, SQL: sql})
	return result.Description, err
}
