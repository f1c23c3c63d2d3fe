package pool

import (
	"context"
	"database/sql/driver"
	"io"
	"reflect"
)

// sqlRows sorts the errors that come while rows are read. For a column type that
// the driver does not report, it answers as database/sql itself would.
type sqlRows struct {
	rows    driver.Rows
	session *session
	ctx     context.Context
	call    call
	closed  bool
	err     error
}

func (r *sqlRows) Columns() []string { return r.rows.Columns() }

func (r *sqlRows) Next(dest []driver.Value) error {
	if r.closed {
		return r.err
	}
	return r.check(r.rows.Next(dest))
}

func (r *sqlRows) check(err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // a lost connection may wrap io.EOF
		return err
	}
	_ = r.rows.Close() // it would repeat err
	return r.finish(err)
}

func (r *sqlRows) Close() error {
	if r.closed {
		return nil
	}
	return r.finish(r.rows.Close())
}

func (r *sqlRows) finish(err error) error {
	r.closed, r.err = true, io.EOF
	if r.session.open == r {
		r.session.open = nil
	}
	if err == nil {
		return nil
	}
	r.err = r.session.failedLate(r.ctx, &r.call, err)
	return r.err
}

func (r *sqlRows) interrupt(reason error) {
	_ = r.rows.Close() // the line is dead
	r.closed, r.err = true, reason
}

func (r *sqlRows) HasNextResultSet() bool {
	sets, ok := r.rows.(driver.RowsNextResultSet)
	return ok && !r.closed && sets.HasNextResultSet()
}

func (r *sqlRows) NextResultSet() error {
	if r.closed {
		return r.err
	}
	if sets, ok := r.rows.(driver.RowsNextResultSet); ok {
		return r.check(sets.NextResultSet())
	}
	return io.EOF
}

func (r *sqlRows) ColumnTypeScanType(i int) reflect.Type {
	if rows, ok := r.rows.(driver.RowsColumnTypeScanType); ok {
		return rows.ColumnTypeScanType(i)
	}
	return reflect.TypeFor[any]()
}

func (r *sqlRows) ColumnTypeDatabaseTypeName(i int) string {
	if rows, ok := r.rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return rows.ColumnTypeDatabaseTypeName(i)
	}
	return ""
}

func (r *sqlRows) ColumnTypeLength(i int) (length int64, ok bool) {
	if rows, ok := r.rows.(driver.RowsColumnTypeLength); ok {
		return rows.ColumnTypeLength(i)
	}
	return 0, false
}

func (r *sqlRows) ColumnTypeNullable(i int) (nullable, ok bool) {
	if rows, ok := r.rows.(driver.RowsColumnTypeNullable); ok {
		return rows.ColumnTypeNullable(i)
	}
	return false, false
}

func (r *sqlRows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	if rows, ok := r.rows.(driver.RowsColumnTypePrecisionScale); ok {
		return rows.ColumnTypePrecisionScale(i)
	}
	return 0, 0, false
}
