package sqlview

import (
	"cmp"
	"context"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/session"
)

// rows passes the errors that come while rows are read to the session.
type rows struct {
	rows   driver.Rows
	conn   *Conn
	ctx    context.Context
	call   session.Call
	closed bool
	err    error
}

// readAhead reads as much as the call's guard needs.
func (r *rows) readAhead(conn engine.Conn) (err error) {
	pg, isPostgres := conn.(*postgres.Conn)
	if guard := r.call.Guard; guard == session.Unguarded || guard == session.Repeat && isPostgres { // pgx has read the first row
		r.call.Streaming = true
		return nil
	}
	held := &heldRows{Rows: r.rows}
	if isPostgres {
		held.types = pg.Pgx().TypeMap()
	}
	r.rows = held
	r.call.Streaming, err = held.fill(r.call.Guard.Hold())
	return err
}

func (r *rows) Columns() []string { return r.rows.Columns() }

func (r *rows) Next(dest []driver.Value) error {
	if r.closed {
		return r.err
	}
	return r.check(r.rows.Next(dest))
}

func (r *rows) check(err error) error {
	switch atEnd := isEOF(err); {
	case atEnd && r.call.Guard == session.Once: // database/sql would drop the commit's error if Close gave it
		return cmp.Or(r.end(), err)
	case err == nil, atEnd:
		return err
	}
	_ = r.rows.Close() // it would repeat err
	return r.finish(err)
}

func isEOF(err error) bool { return err == io.EOF } //nolint:errorlint // a lost connection may wrap io.EOF

// Close is database/sql's last call on the rows.
func (r *rows) Close() error {
	defer r.conn.resultEnded()
	return r.end()
}

func (r *rows) end() error {
	if r.closed {
		return nil
	}
	return r.finish(r.rows.Close())
}

func (r *rows) finish(err error) error {
	r.closed, r.err = true, io.EOF
	if err = r.conn.session.Finish(r.ctx, &r.call, r, err); err != nil {
		r.err = err
	}
	return err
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
		defer r.conn.session.ResultRead()
		return r.check(sets.NextResultSet())
	}
	return io.EOF
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type   { return columnOf(r.rows, i).scanType }
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return columnOf(r.rows, i).typeName }

func (r *rows) ColumnTypeLength(i int) (length int64, ok bool) {
	c := columnOf(r.rows, i)
	return c.length, c.hasLength
}

func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	c := columnOf(r.rows, i)
	return c.nullable, c.hasNullable
}

func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	c := columnOf(r.rows, i)
	return c.precision, c.scale, c.hasPrecision
}
