package held

import (
	"database/sql/driver"
	"io"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/standfast-db/standfast/internal/engine/digest"
)

// SQLRows are rows that have been read ahead, followed by those that the driver still has.
type SQLRows struct {
	driver.Rows
	// Types is the connection's, on PostgreSQL.
	Types  *pgtype.Map
	digest *digest.Digest
	buffer buffer[driver.Value]
	latest []driver.Value // that the driver has given
	// atEnd is true if the driver has no more rows in this result set.
	atEnd bool
	// names and columns are set once the driver's rows are closed.
	names   []string
	columns []Column
}

// ReadSQL reads rows up to limit, and reports whether the driver's rows are still open. With
// FirstRow they always are, as a read may have further result sets. All that the driver gives is
// added to d, which may be nil.
func ReadSQL(rows driver.Rows, types *pgtype.Map, limit int, d *digest.Digest) (_ driver.Rows, open bool, err error) {
	if limit == 0 {
		return rows, true, nil
	}
	names, room := rows.Columns(), limit
	h := &SQLRows{Rows: rows, Types: types, digest: d, latest: make([]driver.Value, len(names))}
	d.Columns(names)
	h.atEnd = !h.buffer.fill(&room, func() ([]driver.Value, bool) {
		err = h.fetch(h.latest)
		return h.latest, err == nil
	})
	switch {
	case err != nil && err != io.EOF: //nolint:errorlint // a lost connection may wrap io.EOF
		_ = rows.Close() // it would repeat err
		return nil, false, err
	case !h.atEnd, limit == FirstRow:
		return h, true, nil
	}
	columns := make([]Column, len(names))
	for i := range columns {
		columns[i] = ColumnOf(rows, i)
	}
	h.names, h.columns = names, columns
	return h, false, rows.Close()
}

// ReplaceSQL has rows go on as other would. Both come from ReadSQL, with a limit.
func ReplaceSQL(rows, other driver.Rows) { *rows.(*SQLRows) = *other.(*SQLRows) }

// fetch takes a row from the driver.
func (h *SQLRows) fetch(dest []driver.Value) error {
	err := h.Rows.Next(dest)
	if err != nil {
		h.digest.NoMoreRows()
		h.digest.FailInRows(err)
		return err
	}
	h.digest.Row(dest)
	return nil
}

func (h *SQLRows) closed() bool { return h.columns != nil }

// Columns implements driver.Rows.
func (h *SQLRows) Columns() []string {
	if h.closed() {
		return h.names
	}
	return h.Rows.Columns()
}

// Next implements driver.Rows.
func (h *SQLRows) Next(dest []driver.Value) error {
	switch row, where := h.buffer.next(); {
	case where == inBuffer:
		copy(dest, row)
	case where == atDriver:
		copy(dest, h.latest)
	case h.atEnd:
		return io.EOF
	default:
		return h.fetch(dest)
	}
	return nil
}

// Close implements driver.Rows.
func (h *SQLRows) Close() error {
	if h.buffer = (buffer[driver.Value]{}); h.closed() {
		return nil
	}
	err := h.Rows.Close()
	h.digest.FailInRows(err)
	return err
}

// HasNextResultSet implements driver.RowsNextResultSet.
func (h *SQLRows) HasNextResultSet() bool {
	sets, ok := h.Rows.(driver.RowsNextResultSet)
	return ok && !h.closed() && sets.HasNextResultSet()
}

// NextResultSet implements driver.RowsNextResultSet.
func (h *SQLRows) NextResultSet() error {
	sets, ok := h.Rows.(driver.RowsNextResultSet)
	if !ok || h.closed() {
		return io.EOF
	}
	h.buffer, h.atEnd = buffer[driver.Value]{}, false
	return sets.NextResultSet()
}
