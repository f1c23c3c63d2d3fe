//go:build go1.27

package sqlview

import (
	"database/sql"
	"database/sql/driver"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/standfast-db/standfast/internal/engine/held"
)

// withColumnScanner lets a driver scan straight into the caller's variables, if it
// can. database/sql then never calls Next, so other drivers' rows must not offer it.
func withColumnScanner(r *rows) driver.Rows {
	if ahead, ok := r.rows.(*held.SQLRows); ok && ahead.Types != nil {
		return scanningRows{r, &heldScanner{ahead, make([]driver.Value, len(ahead.Columns()))}}
	}
	if scanner, ok := r.rows.(driver.RowsColumnScanner); ok {
		return scanningRows{r, scanner}
	}
	return r
}

// heldScanner stands in for pgx's scanner on rows that have been read ahead.
type heldScanner struct {
	*held.SQLRows
	current []driver.Value
}

// NextRow implements driver.RowsColumnScanner.
func (h *heldScanner) NextRow() error { return h.Next(h.current) }

// ScanColumn implements driver.RowsColumnScanner. What database/sql cannot convert, such as an
// array, is held as PostgreSQL's text, which pgx can.
func (h *heldScanner) ScanColumn(scan driver.ScanContext, index int, dest any) error {
	value := h.current[index]
	err := sql.ConvertAssign(scan, dest, value)
	if err == nil || !needsPgx(dest) {
		return err
	}
	known, ok := h.Types.TypeForName(strings.ToLower(held.ColumnOf(h.SQLRows, index).TypeName))
	if !ok {
		return err
	}
	var text []byte
	switch value := value.(type) {
	case nil:
	case string:
		text = []byte(value)
	default:
		var encodeErr error
		if text, encodeErr = h.Types.Encode(known.OID, pgtype.TextFormatCode, value, []byte{}); encodeErr != nil {
			return err
		}
	}
	return h.Types.Scan(known.OID, pgtype.TextFormatCode, text, dest)
}

// scanningRows are rows whose driver implements driver.RowsColumnScanner.
type scanningRows struct {
	*rows
	scanner driver.RowsColumnScanner
}

var _ driver.RowsColumnScanner = scanningRows{}

func (r scanningRows) NextRow() error {
	if r.closed() {
		return r.closedErr()
	}
	err := r.scanner.NextRow()
	for r.resume(err) {
		err = r.scanner.NextRow()
	}
	return r.check(err)
}

// ScanColumn does no I/O, so its errors are not the session's concern.
func (r scanningRows) ScanColumn(scan driver.ScanContext, index int, dest any) error {
	if r.closed() { // the connection was lost after NextRow, and the row with it
		return r.closedErr()
	}
	return r.scanner.ScanColumn(scan, index, dest)
}

// needsPgx reports whether dest leads to a container or a duration, which only pgx can fill.
func needsPgx(dest any) bool {
	if _, ownWay := dest.(sql.Scanner); ownWay || dest == nil {
		return false
	}
	t := reflect.TypeOf(dest)
	for t.Kind() == reflect.Pointer && t.Name() == "" {
		t = t.Elem()
	}
	return t == reflect.TypeFor[time.Duration]() || slices.Contains([]reflect.Kind{reflect.Slice, reflect.Array, reflect.Map, reflect.Struct}, t.Kind())
}
