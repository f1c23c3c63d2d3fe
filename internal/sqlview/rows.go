package sqlview

import (
	"context"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/standfast-db/standfast/internal/session"
)

// rows passes the errors that come while rows are read to the session. For a column
// type that the driver does not report, it answers as database/sql itself would.
type rows struct {
	rows    driver.Rows
	session *session.Session
	ctx     context.Context
	call    session.Call
	closed  bool
	err     error
}

func (r *rows) Columns() []string { return r.rows.Columns() }

func (r *rows) Next(dest []driver.Value) error {
	if r.closed {
		return r.err
	}
	return r.check(r.rows.Next(dest))
}

func (r *rows) check(err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // a lost connection may wrap io.EOF
		return err
	}
	_ = r.rows.Close() // it would repeat err
	return r.finish(err)
}

func (r *rows) Close() error {
	if r.closed {
		return nil
	}
	return r.finish(r.rows.Close())
}

func (r *rows) finish(err error) error {
	r.closed, r.err = true, io.EOF
	r.session.StopReading(r)
	if err == nil {
		return nil
	}
	r.err = r.session.ReadFailed(r.ctx, &r.call, err)
	return r.err
}

func (r *rows) Interrupt(reason error) {
	_ = r.rows.Close() // the connection is gone
	r.closed, r.err = true, reason
}

func (r *rows) HasNextResultSet() bool {
	sets, ok := r.rows.(driver.RowsNextResultSet)
	return ok && !r.closed && sets.HasNextResultSet()
}

func (r *rows) NextResultSet() error {
	if r.closed {
		return r.err
	}
	if sets, ok := r.rows.(driver.RowsNextResultSet); ok {
		return r.check(sets.NextResultSet())
	}
	return io.EOF
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type {
	if typed, ok := r.rows.(driver.RowsColumnTypeScanType); ok {
		return typed.ColumnTypeScanType(i)
	}
	return reflect.TypeFor[any]()
}

func (r *rows) ColumnTypeDatabaseTypeName(i int) string {
	if typed, ok := r.rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return typed.ColumnTypeDatabaseTypeName(i)
	}
	return ""
}

func (r *rows) ColumnTypeLength(i int) (length int64, ok bool) {
	if typed, ok := r.rows.(driver.RowsColumnTypeLength); ok {
		return typed.ColumnTypeLength(i)
	}
	return 0, false
}

func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	if typed, ok := r.rows.(driver.RowsColumnTypeNullable); ok {
		return typed.ColumnTypeNullable(i)
	}
	return false, false
}

func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	if typed, ok := r.rows.(driver.RowsColumnTypePrecisionScale); ok {
		return typed.ColumnTypePrecisionScale(i)
	}
	return 0, 0, false
}
