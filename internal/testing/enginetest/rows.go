package enginetest

import (
	"database/sql/driver"
	"io"
	"net"
)

// Rows are a driver's result sets, each of one column that may be NULL. They answer nothing once they
// are closed, and must not be read beyond the end of a set, as the connection then has other things to say.
type Rows struct {
	Sets [][]driver.Value
	// Err, if not nil, follows the last row of the first set.
	Err error
	// ReadAfterClose is true once they were asked for a row or a set too late.
	ReadAfterClose bool

	atEnd, closed bool
}

// Columns implements driver.Rows.
func (r *Rows) Columns() []string {
	if r.closed {
		return nil
	}
	return []string{"n"}
}

// ColumnTypeNullable implements driver.RowsColumnTypeNullable.
func (r *Rows) ColumnTypeNullable(int) (nullable, ok bool) { return !r.closed, !r.closed }

// Next implements driver.Rows.
func (r *Rows) Next(dest []driver.Value) error {
	switch r.ReadAfterClose = r.closed; {
	case r.closed, r.atEnd:
		return net.ErrClosed
	case len(r.Sets[0]) > 0:
		dest[0], r.Sets[0] = r.Sets[0][0], r.Sets[0][1:]
		return nil
	case r.Err != nil:
		return r.Err
	}
	r.atEnd = true
	return io.EOF
}

// HasNextResultSet implements driver.RowsNextResultSet.
func (r *Rows) HasNextResultSet() bool { return len(r.Sets) > 1 }

// NextResultSet implements driver.RowsNextResultSet.
func (r *Rows) NextResultSet() error {
	switch r.ReadAfterClose = r.closed; {
	case r.closed:
		return net.ErrClosed
	case len(r.Sets) == 1:
		return io.EOF
	}
	r.Sets, r.atEnd = r.Sets[1:], false
	return nil
}

// Close implements driver.Rows.
func (r *Rows) Close() error {
	if r.closed {
		return net.ErrClosed
	}
	r.closed = true
	return nil
}
