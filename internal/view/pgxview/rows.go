package pgxview

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

// rows passes the errors that come while rows are read to the session.
type rows struct {
	pgx.Rows
	session *session.Session
	batch   *batchResults // in place of session, for the rows of a batch
	ctx     context.Context
	call    session.Call
	owner   Ownership
	closed  bool
	err     error
}

// Query runs a query. The rows are never nil, and carry any error too.
func Query(ctx context.Context, s *session.Session, sql string, args []any) (pgx.Rows, error) {
	r := new(rows).start(ctx, s, sql, args)
	return r, r.err
}

// QueryOnce is Query in a session of its own, which ends with the rows.
func QueryOnce(ctx context.Context, source session.Source, sql string, args []any) (pgx.Rows, error) {
	both := &struct { // one allocation
		session session.Session
		rows    rows
	}{session.New(source), rows{owner: Owned}}
	r := both.rows.start(ctx, &both.session, sql, args)
	return r, r.err
}

// FirstRow turns the result of Query or QueryOnce into that of QueryRow. The
// error is dropped, as Scan reports it.
func FirstRow(r pgx.Rows, _ error) pgx.Row { return (*row)(r.(*rows)) }

func (r *rows) start(ctx context.Context, s *session.Session, sql string, args []any) *rows {
	r.session, r.ctx, r.call = s, ctx, statement(s, sql, args)
	err := s.Run(ctx, &r.call, func(c engine.Conn) (err error) {
		if r.Rows, err = Native(c).Query(ctx, sql, args...); err != nil {
			r.Rows.Close()
			return err
		}
		if r.call.Streaming = true; r.call.Guard != session.Unguarded {
			held, room := new(heldRows), r.call.Guard.Hold()
			r.call.Streaming, err = held.fill(r.Rows, &room)
			r.Rows = held
		}
		return err
	})
	if err == nil {
		if r.call.Streaming {
			s.StartReading(r)
		}
		return r
	}
	if r.owner == Owned {
		s.End()
	}
	return r.fail(err)
}

func (r *rows) fail(err error) *rows {
	r.Rows, _ = pgx.FailedBatchResults(&pgx.Batch{}, err).Query() // closed rows that report err
	r.closed, r.err = true, err
	return r
}

func (r *rows) Close() {
	if r.closed {
		return
	}
	r.Rows.Close()
	r.closed, r.err = true, r.Rows.Err()
	switch {
	case r.batch != nil:
		r.err = r.batch.check(r.err)
	case r.session != nil: // the row of a held batch's callback has neither
		r.err = r.session.Finish(r.ctx, &r.call, r, r.err)
	}
	if r.owner == Owned {
		r.session.End()
	}
}

func (r *rows) Interrupt(reason error) {
	r.Rows.Close()
	r.closed, r.err = true, reason
}

func (r *rows) Err() error {
	if !r.closed && r.Rows.Err() != nil {
		r.Close()
	}
	return r.err
}

func (r *rows) Next() bool {
	if !r.closed && r.Rows.Next() {
		return true
	}
	r.Close()
	return false
}

func (r *rows) Scan(dest ...any) error {
	if r.err != nil {
		return r.err
	}
	err := r.Rows.Scan(dest...)
	if err != nil {
		r.Close()
	}
	return err
}

func (r *rows) Values() ([]any, error) {
	if r.err != nil {
		return nil, r.err
	}
	values, err := r.Rows.Values()
	if err != nil {
		r.Close()
	}
	return values, err
}

// row is the first row of a query.
type row rows

func (first *row) Scan(dest ...any) error {
	r := (*rows)(first)
	defer r.Close() // also if a Scanner panics
	for _, d := range dest {
		if _, ok := d.(*pgtype.DriverBytes); ok {
			return errors.New("*pgtype.DriverBytes would outlive the row; use Query")
		}
	}
	err := pgx.ErrNoRows
	if r.Next() {
		err = r.Rows.Scan(dest...)
	}
	if r.Close(); r.err != nil {
		return r.err
	}
	return err
}
