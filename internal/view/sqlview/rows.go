package sqlview

import (
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"
	"sync"

	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session"
)

// rows passes the errors that come while rows are read to the session.
type rows struct {
	rows    driver.Rows
	conn    *Conn
	results *session.Results // nil after Close
}

// spareResults holds those of closed rows. They are large, so they are used again.
var spareResults = sync.Pool{New: func() any { return new(session.Results) }}

func (r *rows) Columns() []string { return r.rows.Columns() }

func (r *rows) Next(dest []driver.Value) error {
	if r.closed() {
		return r.closedErr()
	}
	err := r.rows.Next(dest)
	for r.resume(err) {
		err = r.rows.Next(dest)
	}
	return r.check(err)
}

// resume reports whether the driver's error for a row has been cured, so that it can be asked again.
func (r *rows) resume(err error) bool {
	return err != nil && err != io.EOF && r.results.Resume(err) //nolint:errorlint // a lost connection may wrap io.EOF
}

func (r *rows) closed() bool { return r.results == nil || r.results.Closed() }

func (r *rows) closedErr() error {
	if r.results == nil {
		return io.EOF
	}
	return cmp.Or(r.results.Err(), io.EOF)
}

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
func (r *rows) Close() (err error) {
	if r.results == nil {
		return nil
	}
	defer r.conn.resultEnded()
	if !r.closed() { // or else the caller has had their error
		err = r.results.Close()
	}
	*r.results = session.Results{}
	spareResults.Put(r.results)
	r.results = nil
	return err
}

func (r *rows) HasNextResultSet() bool {
	sets, ok := r.rows.(driver.RowsNextResultSet)
	return ok && !r.closed() && sets.HasNextResultSet()
}

func (r *rows) NextResultSet() error {
	sets, ok := r.rows.(driver.RowsNextResultSet)
	if !ok || r.closed() {
		return r.closedErr()
	}
	err := sets.NextResultSet()
	_ = r.results.Check(nil) // a result has been read, even if it was the last
	return r.check(err)
}

func (r *rows) column(i int) held.Column { return held.ColumnOf(r.rows, i) }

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
