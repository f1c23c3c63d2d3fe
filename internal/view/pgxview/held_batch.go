package pgxview

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

var errBatchClosed = errors.New("batch already closed")

// heldBatch is the results of a batch that have been read ahead, followed by those that
// pgx still has. It runs the callbacks itself, so that they see only the attempt that counts.
type heldBatch struct {
	pgx.BatchResults
	queries []*pgx.QueuedQuery // whose results have not been shown
	held    []*heldRows
	shown   *heldRows
	// open is true if pgx's results are. failure is what follows the held ones if they are not.
	open    bool
	failure error
	// err ends the batch, as the first error does in pgx.
	err error
}

// sendHeld sends a copy of batch, since pgx ties a batch to one connection. It reads results
// until they pass room, in bytes.
func sendHeld(ctx context.Context, conn *pgx.Conn, batch *pgx.Batch, room int) (*heldBatch, error) {
	var plain pgx.Batch
	for _, q := range batch.QueuedQueries {
		plain.Queue(q.SQL, q.Arguments...)
	}
	b := &heldBatch{BatchResults: conn.SendBatch(ctx, &plain), queries: batch.QueuedQueries}
	for range batch.QueuedQueries {
		result := new(heldRows)
		rows, err := b.BatchResults.Query()
		if err == nil {
			b.open, err = result.fill(rows, &room)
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

func (b *heldBatch) Query() (pgx.Rows, error) {
	rows, err := b.next()
	if err != nil {
		return pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
	}
	return rows, nil
}

func (b *heldBatch) next() (pgx.Rows, error) {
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
		b.shown, b.err = &heldRows{Rows: rows}, err
	default:
		b.err = cmp.Or(b.failure, errBatchClosed)
	}
	return b.shown, b.err
}

// endShown closes the latest rows.
func (b *heldBatch) endShown() {
	if b.shown != nil {
		b.shown.Close()
		b.shown, b.err = nil, cmp.Or(b.err, b.shown.Err())
	}
}

func (b *heldBatch) Exec() (pgconn.CommandTag, error) {
	rows, err := b.next()
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	b.endShown()
	return rows.CommandTag(), b.err
}

func (b *heldBatch) QueryRow() pgx.Row {
	r := new(rows)
	if r.Rows, r.err = b.Query(); r.err != nil {
		r.closed = true
	}
	return (*row)(r)
}

func (b *heldBatch) Close() error {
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
