package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
)

type rawRows interface {
	driver.RowsNextResultSet
	driver.RowsColumnTypeDatabaseTypeName
	driver.RowsColumnTypeNullable
	driver.RowsColumnTypePrecisionScale
	driver.RowsColumnTypeScanType
}

// rows keeps the query's context watched, and its statement open, until Close.
type rows struct {
	rawRows
	conn *Conn
	ctx  context.Context
	stop func() bool
	stmt rawStmt
}

func (r *rows) Next(dest []driver.Value) error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	return r.check(r.rawRows.Next(dest))
}

func (r *rows) NextResultSet() error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	return r.check(r.rawRows.NextResultSet())
}

func (r *rows) check(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return r.conn.settle(r.ctx, err)
}

func (r *rows) Close() error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	return r.finish(r.rawRows.Close())
}

func (r *rows) finish(err error) error {
	if r.stmt != nil {
		r.stmt.Close()
	}
	err = r.conn.settle(r.ctx, err)
	r.conn.unwatch(r.stop)
	r.stmt, r.stop, r.conn.occupied = nil, nil, false
	return err
}
