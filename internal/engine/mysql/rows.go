package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/wire"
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
	conn   *Conn
	ctx    context.Context
	watch  *wire.Watch
	stmt   rawStmt
	failed bool // an error has been reported

	holdsConn bool // there is a result to read, so these rows made the connection busy
}

func (r *rows) Next(dest []driver.Value) error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	return r.check(r.rawRows.Next(dest))
}

func (r *rows) NextResultSet() error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	// If the driver skips the rest of a result and meets an error there, its next
	// read waits for a packet that never comes.
	skipped := make([]driver.Value, len(r.Columns()))
	for len(skipped) > 0 {
		if err := r.rawRows.Next(skipped); errors.Is(err, io.EOF) {
			break
		} else if servererr.MySQLNumber(err) != 0 || err != nil && (r.conn.Broken() || errors.Is(withoutBadConn(err), gomysql.ErrInvalidConn)) {
			return r.check(err) // other errors only concern a skipped value
		}
	}
	return r.check(r.rawRows.NextResultSet())
}

func (r *rows) check(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	r.failed = true
	return r.conn.handleError(r.ctx, err)
}

func (r *rows) Close() error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	err := r.rawRows.Close()
	if r.failed && r.conn.Broken() {
		err = nil // it says only that the first error has closed the connection
	}
	return r.finish(err)
}

func (r *rows) finish(err error) error {
	if r.stmt != nil {
		r.stmt.Close()
	}
	err = r.conn.handleError(r.ctx, err)
	r.conn.startIdle()
	r.conn.unwatch(r.watch)
	r.conn.busy = r.conn.busy && !r.holdsConn
	r.stmt, r.watch, r.holdsConn = nil, nil, false
	return err
}
