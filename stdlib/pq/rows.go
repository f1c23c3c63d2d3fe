package pq

import (
	"cmp"
	"database/sql/driver"
	"fmt"
	"io"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
)

// rows reads the results of a query, in lib/pq's types. It lies under the session, which may
// read it ahead, so its errors are still pgconn's.
type rows struct {
	columns
	conn *pgconn.PgConn
	// results is nil for a statement with arguments, which has one result.
	results *pgconn.MultiResultReader
	// result is the present one, and nil at its end. following is the one after that, once it is known.
	result, following *pgconn.ResultReader
	// peeked is true if result stands on a row that the caller has not had.
	peeked bool
	// closed is true once the connection is free. The readers are part of it, and may then serve another call.
	closed bool
}

// start waits for the first row. So an error that comes before it is that of the Query, as in lib/pq.
func (r *rows) start() error {
	if r.result == nil {
		return r.Close()
	}
	r.columns = slices.Clone(r.result.FieldDescriptions())
	if r.peeked = r.result.NextRow(); r.peeked {
		return nil
	}
	if _, err := r.result.Close(); err != nil || r.results == nil {
		return r.Close()
	}
	return nil
}

// nextWithColumns passes over the statements that return no rows. It is nil after the last.
func (r *rows) nextWithColumns() *pgconn.ResultReader {
	for r.results != nil && r.results.NextResult() {
		if result := r.results.ResultReader(); result.FieldDescriptions() != nil {
			return result
		}
	}
	return nil
}

func (r *rows) Next(dest []driver.Value) (err error) {
	if r.result == nil {
		return io.EOF
	}
	if !r.peeked && !r.result.NextRow() {
		return cmp.Or(r.endResult(), io.EOF)
	}
	r.peeked = false
	for i, text := range r.result.Values() {
		if dest[i], err = decode(r.conn, r.columns[i].DataTypeOID, text); err != nil {
			return fmt.Errorf("standfast: column %q: %w", r.columns[i].Name, err)
		}
	}
	return nil
}

// endResult reads up to the next result. If there is none, that includes the commit and its error.
func (r *rows) endResult() error {
	if _, err := r.result.Close(); err == nil {
		r.following = r.nextWithColumns()
	}
	if r.following == nil {
		return r.Close()
	}
	r.result, r.peeked = nil, false
	return nil
}

func (r *rows) HasNextResultSet() bool { return r.following != nil }

func (r *rows) NextResultSet() error {
	if r.result != nil {
		if err := r.endResult(); err != nil {
			return err
		}
	}
	if r.following == nil {
		return io.EOF
	}
	r.result, r.following = r.following, nil
	r.columns = slices.Clone(r.result.FieldDescriptions())
	return nil
}

func (r *rows) Close() (err error) {
	switch {
	case r.closed:
	case r.results != nil:
		err = r.results.Close()
	default:
		_, err = r.result.Close()
	}
	r.result, r.following, r.closed = nil, nil, true
	return err
}

// fullRows is what the driver "standfast" returns.
type fullRows interface {
	driver.RowsNextResultSet
	driver.RowsColumnTypeScanType
	driver.RowsColumnTypeDatabaseTypeName
	driver.RowsColumnTypeLength
	driver.RowsColumnTypePrecisionScale
}

// translatedRows lie above the session, and give its errors lib/pq's type.
type translatedRows struct{ fullRows }

func (r translatedRows) Next(dest []driver.Value) error { return translate(r.fullRows.Next(dest)) }
func (r translatedRows) NextResultSet() error           { return translate(r.fullRows.NextResultSet()) }
func (r translatedRows) Close() error                   { return translate(r.fullRows.Close()) }
