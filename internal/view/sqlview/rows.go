package sqlview

import (
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session"
)

// rows passes the errors that come while rows are read to the session.
type rows struct {
	conn    *Conn
	results session.Results
}

func (r *rows) Columns() []string { return r.results.Rows.Columns() }

func (r *rows) Next(dest []driver.Value) error {
	if r.results.Closed() {
		return r.closedErr()
	}
	return r.check(r.results.Rows.Next(dest))
}

func (r *rows) closedErr() error { return cmp.Or(r.results.Err(), io.EOF) }

func (r *rows) check(err error) error {
	switch atEnd := err == io.EOF; { //nolint:errorlint // a lost connection may wrap io.EOF
	case atEnd && r.results.CommitsAtClose(): // database/sql would drop the commit's error if Close gave it
		return cmp.Or(r.results.Close(), err)
	case err == nil, atEnd:
		return err
	}
	return r.results.Check(err)
}

// Close is database/sql's last call on the rows.
func (r *rows) Close() error {
	defer r.conn.resultEnded()
	if r.results.Closed() {
		return nil // the caller has had their error
	}
	return r.results.Close()
}

func (r *rows) HasNextResultSet() bool {
	sets, ok := r.results.Rows.(driver.RowsNextResultSet)
	return ok && !r.results.Closed() && sets.HasNextResultSet()
}

func (r *rows) NextResultSet() error {
	sets, ok := r.results.Rows.(driver.RowsNextResultSet)
	if !ok || r.results.Closed() {
		return r.closedErr()
	}
	err := sets.NextResultSet()
	_ = r.results.Check(nil) // a result has been read, even if it was the last
	return r.check(err)
}

func (r *rows) column(i int) held.Column { return held.ColumnOf(r.results.Rows, i) }

func (r *rows) ColumnTypeScanType(i int) reflect.Type   { return r.column(i).ScanType }
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.column(i).TypeName }

func (r *rows) ColumnTypeLength(i int) (length int64, ok bool) {
	c := r.column(i)
	return c.Length, c.HasLength
}

func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	c := r.column(i)
	return c.Nullable, c.HasNullable
}

func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	c := r.column(i)
	return c.Precision, c.Scale, c.HasPrecision
}
