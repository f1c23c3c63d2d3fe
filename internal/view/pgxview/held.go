package pgxview

import (
	"bytes"
	"cmp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// lengthBytes is about what a row or a value takes on the wire beside its bytes.
const lengthBytes = 5

// heldRows are rows that have been read ahead, followed by those that pgx still has.
type heldRows struct {
	pgx.Rows
	// fields is set once pgx's rows are closed, as the connection reuses its own.
	fields  []pgconn.FieldDescription
	held    [][][]byte
	current [][]byte // nil once pgx's rows have taken over
	// peeked is true if pgx stands on a row that Next has yet to show.
	peeked bool
	err    error
}

// fill copies rows for as long as they fit in room, in bytes, which it lessens. It reports
// whether pgx's rows are still open.
func (h *heldRows) fill(rows pgx.Rows, room *int) (open bool, err error) {
	*h = heldRows{Rows: rows}
	for rows.Next() {
		values := rows.RawValues()
		size := lengthBytes * (len(values) + 1)
		for _, value := range values {
			size += len(value)
		}
		if h.peeked = size > *room; h.peeked {
			return true, nil
		}
		*room -= size
		row := make([][]byte, len(values))
		for i, value := range values {
			row[i] = bytes.Clone(value)
		}
		h.held = append(h.held, row)
	}
	if rows.Err() == nil {
		h.fields = append([]pgconn.FieldDescription{}, rows.FieldDescriptions()...)
	}
	return false, rows.Err()
}

func (h *heldRows) FieldDescriptions() []pgconn.FieldDescription {
	if h.fields != nil {
		return h.fields
	}
	return h.Rows.FieldDescriptions()
}

func (h *heldRows) Next() bool {
	if h.current = nil; len(h.held) > 0 {
		h.current, h.held[0], h.held = h.held[0], nil, h.held[1:]
		return true
	}
	if h.peeked {
		h.peeked = false
		return true
	}
	return h.Rows.Next()
}

func (h *heldRows) Close() {
	h.held, h.current, h.peeked = nil, nil, false
	h.Rows.Close()
}

func (h *heldRows) Err() error { return cmp.Or(h.err, h.Rows.Err()) }

func (h *heldRows) RawValues() [][]byte {
	if h.current == nil {
		return h.Rows.RawValues()
	}
	return h.current
}

func (h *heldRows) Scan(dest ...any) error {
	if h.current == nil {
		return h.Rows.Scan(dest...)
	}
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return h.failWith(scanner.ScanRow(h))
		}
	}
	return h.failWith(pgx.ScanRow(h.TypeMap(), h.FieldDescriptions(), h.current, dest...))
}

func (h *heldRows) Values() ([]any, error) {
	if h.current == nil {
		return h.Rows.Values()
	}
	types, values := h.TypeMap(), make([]any, len(h.current))
	for i, field := range h.FieldDescriptions() {
		var err error
		switch known, ok := types.TypeForOID(field.DataTypeOID); {
		case h.current[i] == nil:
		case ok:
			values[i], err = known.Codec.DecodeValue(types, field.DataTypeOID, field.Format, h.current[i])
		case field.Format == pgx.TextFormatCode:
			values[i] = string(h.current[i])
		default:
			values[i] = h.current[i]
		}
		if err != nil {
			return nil, h.failWith(err)
		}
	}
	return values, nil
}

// failWith closes the rows after an error, as pgx does.
func (h *heldRows) failWith(err error) error {
	if err != nil {
		h.err = cmp.Or(h.err, err)
		h.Close()
	}
	return err
}
