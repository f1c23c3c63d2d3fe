//go:build go1.27

package sqlview

import "database/sql/driver"

// withColumnScanner lets a driver scan straight into the caller's variables, if it
// can. database/sql then never calls Next, so other drivers' rows must not offer it.
func withColumnScanner(r *rows) driver.Rows {
	if _, ok := r.rows.(driver.RowsColumnScanner); ok {
		return scanningRows{r}
	}
	return r
}

// scanningRows are rows whose driver implements driver.RowsColumnScanner.
type scanningRows struct{ *rows }

var _ driver.RowsColumnScanner = scanningRows{}

func (r scanningRows) scanner() driver.RowsColumnScanner {
	return r.rows.rows.(driver.RowsColumnScanner)
}

func (r scanningRows) NextRow() error {
	if r.closed {
		return r.err
	}
	return r.check(r.scanner().NextRow())
}

// ScanColumn does no I/O, so its errors are not the session's concern.
func (r scanningRows) ScanColumn(scan driver.ScanContext, index int, dest any) error {
	if r.closed { // the connection was lost after NextRow, and the row with it
		return r.err
	}
	return r.scanner().ScanColumn(scan, index, dest)
}
