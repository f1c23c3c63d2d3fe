package pgxview

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

// batchResults passes the errors of a batch to the session.
type batchResults struct {
	pgx.BatchResults
	results session.Results
	tx      pgx.Tx
}

// SendBatch sends a batch.
func SendBatch(ctx context.Context, s *session.Session, batch *pgx.Batch) pgx.BatchResults {
	b := &batchResults{}
	if err := s.Open(ctx, engine.Op{Kind: engine.Batch, Native: true, Batch: batch}, &b.results); err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	if b.BatchResults = b.results.Batch; b.results.PgxTx != nil {
		b.tx = &transaction{Tx: b.results.PgxTx, session: s}
	}
	return b
}

func (b *batchResults) Tx() pgx.Tx   { return b.tx }
func (b *batchResults) Close() error { return b.results.Close() }

func (b *batchResults) Exec() (pgconn.CommandTag, error) {
	if err := b.results.Err(); err != nil {
		return pgconn.CommandTag{}, err
	}
	tag, err := b.BatchResults.Exec()
	return tag, b.results.Check(err)
}

func (b *batchResults) Query() (pgx.Rows, error) {
	r, err := &rows{results: &b.results}, b.results.Err()
	if err == nil {
		r.Rows, err = b.BatchResults.Query()
	}
	if err != nil {
		r.fail(b.results.Check(err))
	}
	return r, r.err
}

func (b *batchResults) QueryRow() pgx.Row { return FirstRow(b.Query()) }
