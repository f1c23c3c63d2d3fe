package pool

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sqltext"
)

// pgxBatch sorts the errors of a batch. It embeds pgx's results, which gain
// methods in minor releases.
type pgxBatch struct {
	pgx.BatchResults
	session *session
	owner   bool // the session ends with the batch, or with its transaction
	tx      *pgxTx
	ctx     context.Context
	call    call
	closed  bool
	err     error
}

func sendBatch(ctx context.Context, s *session, batch *pgx.Batch, owner bool) pgx.BatchResults {
	if s.open != nil { // pgx would say so only when the results are read
		return pgx.FailedBatchResults(batch, errRowsOpen)
	}
	if err := s.mayBegin(); err != nil {
		if refused := pgx.FailedBatchResults(batch, err); refused.Tx() != nil {
			return refused
		}
	}
	b := &pgxBatch{session: s, owner: owner, ctx: ctx, call: call{effect: stream}}
	err := s.do(ctx, &b.call, func(c *conn) error {
		b.BatchResults = c.pgx().SendBatch(ctx, batch)
		return nil
	})
	if err != nil {
		if owner {
			s.end()
		}
		return pgx.FailedBatchResults(batch, err)
	}
	for _, q := range batch.QueuedQueries {
		if s.verb(q.SQL) == sqltext.Commit {
			b.call.query = q.SQL
		}
	}
	if tx := b.BatchResults.Tx(); tx != nil {
		b.tx, b.call.inTx = &pgxTx{Tx: tx, session: s, owner: owner}, true
		s.beginTx(ctx, false)
	}
	s.open = b
	return b
}

func (b *pgxBatch) Tx() pgx.Tx {
	if b.tx == nil {
		return nil
	}
	return b.tx
}

// check passes an ordinary error on. Any other ends the batch.
func (b *pgxBatch) check(err error) error {
	switch c := b.session.conn; {
	case err == nil:
		return nil
	case b.closed && b.err != nil:
		return b.err
	case b.closed, !c.Broken() && c.host.cluster.driver.Classify(err) != engine.ReadOnly:
		return err
	}
	_ = b.BatchResults.Close() // it would repeat err
	return b.finish(err)
}

func (b *pgxBatch) Close() error {
	if b.closed {
		return b.err
	}
	b.closed, b.err, b.session.open = true, errPanicked, nil // unless the callbacks return
	err := b.session.shield(&b.call, func(*conn) error { return b.BatchResults.Close() })
	b.err = nil
	return b.finish(err)
}

func (b *pgxBatch) finish(err error) error {
	s := b.session
	if b.closed = true; s.open == b {
		s.open = nil
	}
	if err != nil {
		b.err = s.failedLate(b.ctx, &b.call, err)
	}
	switch {
	case b.tx == nil && b.owner:
		s.end()
	case b.tx != nil && !b.tx.over() && !s.conn.InTx():
		// It never began, or the batch has ended it.
		s.endTx(func() error { return nil })
		b.tx.close()
	}
	return b.err
}

func (b *pgxBatch) interrupt(reason error) {
	_ = b.BatchResults.Close() // the line is dead
	b.closed, b.err = true, reason
}

func (b *pgxBatch) Exec() (pgconn.CommandTag, error) {
	if b.err != nil {
		return pgconn.CommandTag{}, b.err
	}
	tag, err := b.BatchResults.Exec()
	return tag, b.check(err)
}

func (b *pgxBatch) Query() (pgx.Rows, error) {
	r := b.rows()
	return r, r.err
}

func (b *pgxBatch) QueryRow() pgx.Row { return (*pgxRow)(b.rows()) }

func (b *pgxBatch) rows() *pgxRows {
	r := &pgxRows{batch: b}
	err := b.err
	if err == nil {
		r.Rows, err = b.BatchResults.Query()
	}
	if err != nil {
		return r.fail(b.check(err))
	}
	return r
}
