package pgxview

import (
	"context"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session"
)

// rows passes the errors that come while rows are read to the session.
type rows struct {
	pgx.Rows
	results *session.Results // of their query, or of their batch; nil once they are closed
	query   *query           // nil for the rows of a batch
	err     error
}

// query is what open rows need. It is large, so it is used again once they are closed.
type query struct {
	results session.Results
	session session.Session // for QueryOnce
}

var queries = sync.Pool{New: func() any { return new(query) }}

// Query runs a query. The rows are never nil, and carry any error too.
func Query(ctx context.Context, s *session.Session, sql string, args []any) (pgx.Rows, error) {
	return queries.Get().(*query).start(ctx, s, sql, args)
}

// QueryOnce is Query in a session of its own, which ends with the rows.
func QueryOnce(ctx context.Context, source session.Source, sql string, args []any) (pgx.Rows, error) {
	q := queries.Get().(*query)
	q.session = session.Single(source)
	return q.start(ctx, &q.session, sql, args)
}

// FirstRow turns the result of Query or QueryOnce into that of QueryRow. The
// error is dropped, as Scan reports it.
func FirstRow(r pgx.Rows, _ error) pgx.Row { return (*row)(r.(*rows)) }

func (q *query) start(ctx context.Context, s *session.Session, sql string, args []any) (pgx.Rows, error) {
	err := s.Open(ctx, engine.Op{Kind: engine.Query, Native: true, SQL: sql, PgxArgs: args}, &q.results)
	r := &rows{Rows: q.results.PgxRows, results: &q.results, query: q}
	if err != nil {
		r.fail(err)
	}
	return r, err
}

// end notes that the rows are closed. If they are a query's, its results are too.
func (r *rows) end(err error) {
	if r.query != nil {
		*r.query = query{}
		queries.Put(r.query)
	}
	r.results, r.query, r.err = nil, nil, err
}

// fail parts the rows from the connection, which may go to another caller.
func (r *rows) fail(err error) {
	r.Rows, _ = pgx.FailedBatchResults(&pgx.Batch{}, err).Query() // closed rows that report err
	r.end(err)
}

// over reports whether the rows are closed. They are once their results have failed.
func (r *rows) over() bool {
	if r.results != nil && r.results.Err() != nil {
		r.fail(r.results.Err())
	}
	return r.results == nil
}

func (r *rows) Close() {
	if r.over() {
		return
	}
	if r.query != nil {
		r.end(r.results.Close())
		return
	}
	r.Rows.Close()
	r.end(r.results.Check(r.Rows.Err()))
}

// failed reports whether the rows have ended with an error. pgx's must not be asked then.
func (r *rows) failed() bool { return r.over() && r.err != nil }

func (r *rows) FieldDescriptions() []pgconn.FieldDescription {
	if r.failed() {
		return nil
	}
	return r.Rows.FieldDescriptions()
}

func (r *rows) RawValues() [][]byte {
	if r.failed() {
		return nil
	}
	return r.Rows.RawValues()
}

func (r *rows) Err() error {
	if !r.over() && r.Rows.Err() != nil {
		r.Close()
	}
	return r.err
}

func (r *rows) Next() bool {
	for again := !r.over(); again; again = r.query != nil && r.results.Resume(r.Rows.Err()) {
		if r.Rows.Next() {
			return true
		}
	}
	r.Close()
	return false
}

func (r *rows) Scan(dest ...any) error {
	if r.failed() {
		return r.err
	}
	return r.closeAfter(r.Rows.Scan(dest...))
}

func (r *rows) Values() ([]any, error) {
	if r.failed() {
		return nil, r.err
	}
	values, err := r.Rows.Values()
	return values, r.closeAfter(err)
}

func (r *rows) closeAfter(err error) error {
	if err != nil {
		r.Close()
	}
	return err
}

// row is the first row of a query.
type row rows

func (first *row) Scan(dest ...any) error { return held.Row{Rows: (*rows)(first)}.Scan(dest...) }
