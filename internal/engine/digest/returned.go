package digest

import (
	"database/sql/driver"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// Returned holds the values that an INSERT has returned, as far as they may be generated ones.
type Returned struct {
	Names []string
	// Rows has each key, UUID and time as the server would read it, and "" for all else.
	// It ends early once there is no more room.
	Rows [][]string
	room *int
}

// maxValue is the length of the longest of these values, in any format.
const maxValue = 40

// NewReturned returns one that takes up to room bytes, and lessens that by what it takes.
func NewReturned(room *int) *Returned { return &Returned{room: room} }

// Another returns an empty one that shares the room of r, or nil if r is.
func (r *Returned) Another() *Returned {
	if r == nil {
		return nil
	}
	return NewReturned(r.room)
}

// Column returns the values of the column with that index.
func (r *Returned) Column(index int) []string {
	values := make([]string, len(r.Rows))
	for i, row := range r.Rows {
		values[i] = row[index]
	}
	return values
}

func (r *Returned) addName(name string) {
	if r != nil && r.take(len(name)) {
		r.Names = append(r.Names, name)
	}
}

func (r *Returned) take(bytes int) bool {
	const stringHeader = 16
	*r.room -= stringHeader + bytes
	return *r.room >= 0
}

func (r *Returned) addRow(values []driver.Value) {
	if r == nil || !r.take(0) {
		return
	}
	row := make([]string, len(values))
	for i, value := range values {
		if row[i] = textOf(value); !r.take(len(row[i])) {
			return
		}
	}
	r.Rows = append(r.Rows, row)
}

func (r *Returned) addPgxRow(rows pgx.Rows) {
	if r == nil || *r.room < 0 {
		return
	}
	raw, types := rows.RawValues(), rows.TypeMap()
	values := make([]driver.Value, len(raw))
	for i, field := range rows.FieldDescriptions() {
		switch oid := field.DataTypeOID; oid {
		case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.UUIDOID, pgtype.TextOID, pgtype.VarcharOID,
			pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID:
			if known, ok := types.TypeForOID(oid); ok && len(raw[i]) <= maxValue {
				values[i], _ = known.Codec.DecodeDatabaseSQLValue(types, oid, field.Format, raw[i]) // without it, the column is not kept
			}
		}
	}
	r.addRow(values)
}

func textOf(value driver.Value) string {
	switch value := value.(type) {
	case int64:
		return strconv.FormatInt(value, 10)
	case uint64:
		return strconv.FormatUint(value, 10)
	case time.Time:
		return value.Format("2006-01-02 15:04:05.999999-07:00")
	case []byte:
		if len(value) <= maxValue {
			return string(value)
		}
	case string:
		if len(value) <= maxValue {
			return value
		}
	}
	return ""
}
