package held

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine/digest"
)

var errBatchClosed = errors.New("batch already closed")

// batch is the results of a batch that have been read ahead, followed by those that
// pgx still has. It runs the callbacks itself, so that they see only the attempt that counts.
type batch struct {
	pgx.BatchResults
	queries []*pgx.QueuedQuery // whose results have not been shown
	held    []*pgxRows
	shown   *pgxRows
	// open is true if pgx's results are. failure is what follows the held ones if they are not.
	open    bool
	failure error
	// err ends the batch, as the first error does in pgx.
	err error
}

// SendBatch sends queries, reads their results up to limit, and reports whether pgx's are still
// open. With a limit it sends a copy, since pgx ties a batch to one connection. What it reads is
// added to d, which may be nil.
func SendBatch(ctx context.Context, conn *pgx.Conn, queries *pgx.Batch, limit int, d *digest.Digest) (_ pgx.BatchResults, open bool, err error) {
	if limit == 0 {
		return conn.SendBatch(ctx, queries), true, nil
	}
	b, err := send(ctx, conn, queries, limit, d)
	return b, b.open, err
}

// ShowBefore reports whether results can show what the server has sent before err, as pgx's
// would. If so they end with err. The results before a loss would mislead.
func ShowBefore(results pgx.BatchResults, err error) bool {
	b, isHeld := results.(*batch)
	if _, fromServer := err.(*pgconn.PgError); !isHeld || !fromServer { //nolint:errorlint // a loss may wrap one
		return false
	}
	b.failure = err
	return true
}

func send(ctx context.Context, conn *pgx.Conn, queries *pgx.Batch, room int, d *digest.Digest) (*batch, error) {
	var plain pgx.Batch
	for _, q := range queries.QueuedQueries {
		plain.Queue(q.SQL, q.Arguments...)
	}
	b := &batch{BatchResults: conn.SendBatch(ctx, &plain), queries: queries.QueuedQueries}
	for i := range queries.QueuedQueries {
		rows, err := b.BatchResults.Query()
		result := &pgxRows{Rows: rows, digest: d.Part(i)}
		if err == nil {
			b.open, err = result.fill(&room)
		}
		if err != nil {
			rows.Close()
			_ = b.BatchResults.Close() // it would repeat err
			return b, err
		}
		if b.held = append(b.held, result); b.open {
			return b, nil
		}
	}
	return b, b.BatchResults.Close()
}

func (b *batch) Query() (pgx.Rows, error) {
	rows, err := b.next()
	if err != nil {
		return pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
	}
	return rows, nil
}

func (b *batch) next() (pgx.Rows, error) {
	if b.endShown(); b.err != nil {
		return nil, b.err
	}
	if len(b.queries) == 0 {
		return nil, errors.New("no more results in batch")
	}
	b.queries = b.queries[1:]
	switch {
	case len(b.held) > 0:
		b.shown, b.held = b.held[0], b.held[1:]
	case b.open:
		rows, err := b.BatchResults.Query()
		b.shown, b.err = &pgxRows{Rows: rows}, err
	default:
		b.err = cmp.Or(b.failure, errBatchClosed)
	}
	return b.shown, b.err
}

// endShown closes the latest rows.
func (b *batch) endShown() {
	if b.shown != nil {
		b.shown.Close()
		b.shown, b.err = nil, cmp.Or(b.err, b.shown.Err())
	}
}

func (b *batch) Exec() (pgconn.CommandTag, error) {
	rows, err := b.next()
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	b.endShown()
	return rows.CommandTag(), b.err
}

func (b *batch) QueryRow() pgx.Row {
	rows, _ := b.Query() // the rows have the error too
	return Row{rows}
}

func (b *batch) Close() error {
	for b.endShown(); b.err == nil && len(b.queries) > 0; b.endShown() {
		left := len(b.queries)
		if callback := b.queries[0].Fn; callback != nil {
			b.err = cmp.Or(callback(b), b.err)
		}
		if b.err == nil && len(b.queries) == left {
			_, b.err = b.Exec()
		}
	}
	b.queries, b.held = nil, nil
	if b.open {
		b.open, b.failure = false, b.BatchResults.Close()
	}
	return cmp.Or(b.err, b.failure)
}
