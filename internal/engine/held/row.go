package held

import (
	"cmp"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// Row is the first of some rows, as pgx's QueryRow returns it.
type Row struct{ Rows pgx.Rows }

// Scan implements pgx.Row.
func (r Row) Scan(dest ...any) error {
	defer r.Rows.Close() // also if a Scanner panics
	for _, d := range dest {
		if _, ok := d.(*pgtype.DriverBytes); ok {
			return errors.New("*pgtype.DriverBytes would outlive the row; use Query")
		}
	}
	err := pgx.ErrNoRows
	if r.Rows.Next() {
		err = r.Rows.Scan(dest...)
	}
	r.Rows.Close()
	return cmp.Or(r.Rows.Err(), err)
}
