package held

import (
	"cmp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine/digest"
)

// pgxRows are rows that have been read ahead, followed by those that pgx still has.
type pgxRows struct {
	pgx.Rows
	// fields is set once pgx's rows are closed, as the connection reuses its own.
	fields  []pgconn.FieldDescription
	buffer  buffer[[]byte]
	current [][]byte
	// inBuffer is true while the current row is a held one.
	inBuffer bool
	err      error
	// digest is nil once it has been told how the rows have ended.
	digest *digest.Digest
}

// ReadPgx reads rows up to limit, and reports whether pgx's rows are still open. All that pgx
// gives is added to d, which may be nil.
func ReadPgx(rows pgx.Rows, limit int, d *digest.Digest) (_ pgx.Rows, open bool, err error) {
	if limit == 0 {
		return rows, true, nil
	}
	h := &pgxRows{Rows: rows, digest: d}
	open, err = h.fill(&limit)
	return h, open, err
}

// ReplacePgx has rows go on as other would. Both come from ReadPgx, with a limit.
func ReplacePgx(rows, other pgx.Rows) { *rows.(*pgxRows) = *other.(*pgxRows) }

// fetch takes a row from pgx.
func (h *pgxRows) fetch() bool {
	if h.Rows.Next() {
		h.digest.PgxRow(h.Rows)
		return true
	}
	h.digest.NoMoreRows()
	h.noteEnd()
	return false
}

func (h *pgxRows) noteEnd() {
	if d := h.digest; d != nil {
		d.Tag(h.CommandTag())
		d.FailInRows(h.Rows.Err())
		h.digest = nil
	}
}

func (h *pgxRows) fill(room *int) (open bool, err error) {
	h.digest.Fields(h.Rows.FieldDescriptions())
	open = h.buffer.fill(room, func() ([][]byte, bool) {
		more := h.fetch()
		return h.Rows.RawValues(), more
	})
	if err = h.Rows.Err(); !open && err == nil {
		h.fields = append([]pgconn.FieldDescription{}, h.Rows.FieldDescriptions()...)
	}
	return open, err
}

func (h *pgxRows) FieldDescriptions() []pgconn.FieldDescription {
	if h.fields != nil {
		return h.fields
	}
	return h.Rows.FieldDescriptions()
}

func (h *pgxRows) Next() bool {
	row, where := h.buffer.next()
	h.current, h.inBuffer = row, where == inBuffer
	return where != unread || h.fetch()
}

func (h *pgxRows) Close() {
	h.buffer, h.current, h.inBuffer = buffer[[]byte]{}, nil, false
	h.Rows.Close()
	h.noteEnd()
}

func (h *pgxRows) Err() error { return cmp.Or(h.err, h.Rows.Err()) }

func (h *pgxRows) RawValues() [][]byte {
	if !h.inBuffer {
		return h.Rows.RawValues()
	}
	return h.current
}

func (h *pgxRows) Scan(dest ...any) error {
	if !h.inBuffer {
		return h.Rows.Scan(dest...)
	}
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return h.failWith(scanner.ScanRow(h))
		}
	}
	return h.failWith(pgx.ScanRow(h.TypeMap(), h.FieldDescriptions(), h.current, dest...))
}

func (h *pgxRows) Values() ([]any, error) {
	if !h.inBuffer {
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
func (h *pgxRows) failWith(err error) error {
	if err != nil {
		h.err = cmp.Or(h.err, err)
		h.Close()
	}
	return err
}
