package pool

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// pgxRows sorts the errors that come while rows are read. It embeds pgx's own,
// which gains methods in minor releases.
type pgxRows struct {
	pgx.Rows
	from   *session
	batch  *pgxBatch // in place of from, for the rows of a batch
	owner  bool      // the session ends with the rows
	ctx    context.Context
	call   call
	closed bool
	err    error
}

func (r *pgxRows) start(ctx context.Context, s *session, sql string, args []any) *pgxRows {
	r.from, r.ctx, r.call.query = s, ctx, sql
	err := s.do(ctx, &r.call, func(c *conn) (err error) {
		if r.Rows, err = c.pgx().Query(ctx, sql, args...); err != nil {
			r.Rows.Close()
		}
		return err
	})
	if err == nil {
		s.open = r
		return r
	}
	if r.owner {
		s.end()
	}
	return r.fail(err)
}

func (r *pgxRows) fail(err error) *pgxRows {
	r.Rows, _ = pgx.FailedBatchResults(&pgx.Batch{}, err).Query() // closed rows that report err
	r.closed, r.err = true, err
	return r
}

func (r *pgxRows) Close() {
	if r.closed {
		return
	}
	r.Rows.Close()
	r.closed, r.err = true, r.Rows.Err()
	if r.batch != nil {
		r.err = r.batch.check(r.err)
		return
	}
	if r.from.open == r {
		r.from.open = nil
	}
	if r.err != nil {
		r.err = r.from.failedLate(r.ctx, &r.call, r.err)
	}
	if r.owner {
		r.from.end()
	}
}

func (r *pgxRows) interrupt(reason error) {
	r.Rows.Close()
	r.closed, r.err = true, reason
}

func (r *pgxRows) Err() error {
	if !r.closed && r.Rows.Err() != nil {
		r.Close()
	}
	return r.err
}

func (r *pgxRows) Next() bool {
	if !r.closed && r.Rows.Next() {
		return true
	}
	r.Close()
	return false
}

func (r *pgxRows) Scan(dest ...any) error {
	if r.err != nil {
		return r.err
	}
	err := r.Rows.Scan(dest...)
	if err != nil {
		r.Close()
	}
	return err
}

func (r *pgxRows) Values() ([]any, error) {
	if r.err != nil {
		return nil, r.err
	}
	values, err := r.Rows.Values()
	if err != nil {
		r.Close()
	}
	return values, err
}

// pgxRow is the first row of a query.
type pgxRow pgxRows

func (row *pgxRow) Scan(dest ...any) error {
	r := (*pgxRows)(row)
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
