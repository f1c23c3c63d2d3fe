package sqlview

import (
	"bytes"
	"database/sql/driver"
	"io"

	"github.com/jackc/pgx/v5/pgtype"
)

// valueBytes is about what a row, a number or the length of a text takes on the wire.
const valueBytes = 8

// heldRows are rows that have been read ahead, followed by those that the driver still has.
type heldRows struct {
	driver.Rows
	// types is the connection's, on PostgreSQL.
	types *pgtype.Map
	held  [][]driver.Value
	// atEnd is true if the driver has no more rows in this result set.
	atEnd bool
	// names and columns are set once the driver's rows are closed.
	names   []string
	columns []column
}

// fill reads rows until they pass limit, in bytes, and reports whether the driver's rows are
// still open. With a limit of zero they always are, as a read may have further result sets.
func (h *heldRows) fill(limit int) (open bool, err error) {
	names := h.Rows.Columns()
	for size := 0; !h.atEnd; {
		row := make([]driver.Value, len(names))
		if err := h.Rows.Next(row); isEOF(err) {
			h.atEnd = true
			break
		} else if err != nil {
			_ = h.Rows.Close() // it would repeat err
			return false, err
		}
		h.held = append(h.held, row)
		if size += sizeOf(row); size > limit { // this row can stay in the driver's buffer
			return true, nil
		}
		for i, value := range row {
			if text, ok := value.([]byte); ok {
				row[i] = bytes.Clone(text)
			}
		}
	}
	if limit == 0 {
		return true, nil
	}
	columns := make([]column, len(names))
	for i := range columns {
		columns[i] = columnOf(h.Rows, i)
	}
	h.names, h.columns = names, columns
	return false, h.Rows.Close()
}

func sizeOf(row []driver.Value) int {
	size := valueBytes * (len(row) + 1)
	for _, value := range row {
		switch value := value.(type) {
		case []byte:
			size += len(value)
		case string:
			size += len(value)
		}
	}
	return size
}

func (h *heldRows) closed() bool { return h.columns != nil }

func (h *heldRows) Columns() []string {
	if h.closed() {
		return h.names
	}
	return h.Rows.Columns()
}

func (h *heldRows) Next(dest []driver.Value) error {
	switch {
	case len(h.held) > 0:
		copy(dest, h.held[0])
		h.held[0], h.held = nil, h.held[1:]
		return nil
	case h.atEnd:
		return io.EOF
	}
	return h.Rows.Next(dest)
}

func (h *heldRows) Close() error {
	if h.held = nil; h.closed() {
		return nil
	}
	return h.Rows.Close()
}

func (h *heldRows) HasNextResultSet() bool {
	sets, ok := h.Rows.(driver.RowsNextResultSet)
	return ok && !h.closed() && sets.HasNextResultSet()
}

func (h *heldRows) NextResultSet() error {
	sets, ok := h.Rows.(driver.RowsNextResultSet)
	if !ok || h.closed() {
		return io.EOF
	}
	h.held, h.atEnd = nil, false
	return sets.NextResultSet()
}
