package pgxview

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

var errRowsOpen = errors.New("standfast: the connection is busy: close the open rows or batch first")

// batchResults passes the errors of a batch to the session.
type batchResults struct {
	pgx.BatchResults
	session *session.Session
	owner   Ownership
	tx      *transaction
	ctx     context.Context
	call    session.Call
	rows    []*rows // that may still be open
	closed  bool
	err     error
}

// SendBatch sends a batch. An Owned session ends with the results or, if the batch
// begins a transaction, with that.
func SendBatch(ctx context.Context, s *session.Session, batch *pgx.Batch, owner Ownership) pgx.BatchResults {
	if s.Reading() { // pgx would say so only when the results are read
		return pgx.FailedBatchResults(batch, errRowsOpen)
	}
	b := &batchResults{session: s, owner: owner, ctx: ctx, call: session.Call{Kind: session.Stream, SQL: batchText(batch)}}
	if err := b.send(batch); err != nil {
		if owner == Owned {
			s.End()
		}
		return pgx.FailedBatchResults(batch, err)
	}
	return b
}

func (b *batchResults) send(batch *pgx.Batch) error {
	s := b.session
	if begins := pgx.FailedBatchResults(batch, nil).Tx() != nil; begins {
		if err := s.CheckBegin(); err != nil {
			return err
		}
		if err := s.BeforeBatchBegins(b.ctx); err != nil {
			return err
		}
	} else if b.call.Guard = s.GuardForBatch(b.call.SQL); b.call.Guard != session.Unguarded {
		return b.sendGuarded(batch)
	}
	b.closeIfCallbacks(batch)
	err := s.Do(b.ctx, &b.call, func(c engine.Conn) error {
		b.BatchResults = Native(c).SendBatch(b.ctx, batch)
		return nil
	})
	if err != nil {
		return err
	}
	if tx := b.BatchResults.Tx(); tx != nil {
		b.tx = &transaction{Tx: tx, session: s, owner: b.owner}
		s.BegunBy(b.ctx, &b.call)
	}
	s.StartReading(b)
	return nil
}

// closeIfCallbacks keeps a callback from seeing the answer that is made up for pgx, in place
// of its context's error.
func (b *batchResults) closeIfCallbacks(batch *pgx.Batch) {
	if slices.ContainsFunc(batch.QueuedQueries, func(q *pgx.QueuedQuery) bool { return q.Fn != nil }) {
		b.session.CloseIfInterrupted()
	}
}

func (b *batchResults) sendGuarded(batch *pgx.Batch) error {
	var held *heldBatch
	b.call.Kind = session.Statement // each attempt has a copy, with no callbacks
	err := b.session.Run(b.ctx, &b.call, func(c engine.Conn) (err error) {
		held, err = sendHeld(b.ctx, Native(c), batch, b.call.Guard.Hold())
		b.call.Streaming = held.open
		return err
	})
	// As in pgx, the results before a server's error can be read. Those before a loss would mislead.
	if _, fromServer := err.(*pgconn.PgError); err != nil && (!fromServer || held == nil) { //nolint:errorlint // a loss may wrap one
		return err
	}
	b.BatchResults, held.failure = held, err
	if b.call.Streaming {
		b.closeIfCallbacks(batch)
		b.session.StartReading(b)
	}
	return nil
}

// batchText joins the statements of a batch. A line break ends a comment.
func batchText(batch *pgx.Batch) string {
	var text strings.Builder
	previous := ""
	for _, q := range batch.QueuedQueries {
		if q.SQL != previous {
			text.WriteString(q.SQL)
			text.WriteString("\n;")
		}
		previous = q.SQL
	}
	return text.String()
}

func (b *batchResults) Tx() pgx.Tx {
	if b.tx == nil {
		return nil
	}
	return b.tx
}

// check passes an ordinary error on. Any other ends the batch.
func (b *batchResults) check(err error) error {
	switch {
	case err == nil && !b.closed:
		b.session.ResultRead()
		return nil
	case err == nil:
		return nil
	case b.closed && b.err != nil:
		return b.err
	case b.closed, b.isHeld(), b.session.Ordinary(err):
		return err
	}
	_ = b.BatchResults.Close() // it would repeat err
	return b.finish(err)
}

// isHeld reports whether all results are in memory, and the call is over.
func (b *batchResults) isHeld() bool { return b.call.Guard != session.Unguarded && !b.call.Streaming }

func (b *batchResults) Close() error {
	if b.closed {
		return b.err
	}
	if b.isHeld() {
		b.closed = true
		defer b.endSession() // also if a callback panics
		b.err = b.BatchResults.Close()
		return b.err
	}
	b.closed, b.err = true, session.ErrPanicked // unless the callbacks return
	b.session.StopReading(b)
	err := b.session.Protect(&b.call, func(engine.Conn) error { return b.BatchResults.Close() })
	b.err = nil
	return b.finish(err)
}

func (b *batchResults) finish(err error) error {
	b.closed = true
	if b.err = b.session.Finish(b.ctx, &b.call, b, err); b.err != nil {
		b.failRows()
	}
	b.endSession()
	return b.err
}

func (b *batchResults) endSession() {
	switch s := b.session; {
	case b.tx == nil && b.owner == Owned:
		s.End()
	case b.tx != nil && !b.tx.over() && s.EndIfOver():
		b.tx.close()
	}
}

func (b *batchResults) Interrupt(reason error) {
	_ = b.BatchResults.Close() // the connection is gone
	b.closed, b.err = true, reason
	b.failRows()
}

// failRows parts the open rows from the connection, which may go to another caller.
func (b *batchResults) failRows() {
	for _, r := range b.rows {
		if !r.closed {
			r.fail(b.err)
		}
	}
}

func (b *batchResults) Exec() (pgconn.CommandTag, error) {
	if b.err != nil {
		return pgconn.CommandTag{}, b.err
	}
	tag, err := b.BatchResults.Exec()
	return tag, b.check(err)
}

func (b *batchResults) Query() (pgx.Rows, error) {
	r := b.nextRows()
	return r, r.err
}

func (b *batchResults) QueryRow() pgx.Row { return (*row)(b.nextRows()) }

func (b *batchResults) nextRows() *rows {
	r := &rows{batch: b}
	err := b.err
	if err == nil {
		r.Rows, err = b.BatchResults.Query()
	}
	if err != nil {
		return r.fail(b.check(err))
	}
	b.rows = append(slices.DeleteFunc(b.rows, func(earlier *rows) bool { return earlier.closed }), r)
	return r
}
