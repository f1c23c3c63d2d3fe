// Package digest sums up the results of a call, so that those of a later run can be compared with
// them. A digest takes the same few bytes however many rows there are.
package digest

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"hash/maphash"
	"math"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Digest is that of all that the driver has given for one call. The methods that add to it do
// nothing on a nil Digest.
type Digest struct {
	// Rows counts those that were read, and Exhausted is true if the reader has then asked for another.
	Rows      int
	Exhausted bool
	// LastInsertID is that of an Exec on MySQL.
	LastInsertID int64
	// Returned, if not nil, is given the rows too.
	Returned *Returned
	// Parts, if not nil, are given the results of a batch's statements in place of this digest.
	Parts []*Digest

	// content is for the columns and rows, and ending for the counts that follow them.
	content, ending sum
	failure         sum
}

// sum has 128 bits and secret seeds, so no choice of data makes two results share one.
type sum [2]uint64

var seeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

// part says what is added to a sum, so that NULL differs from the empty text, and 1 from true.
type part uint64

const (
	null part = iota
	text
	integer
	float
	boolean
	instant
	column
	rowEnd
)

func (s *sum) number(p part, n uint64) {
	for i, seed := range seeds {
		s[i] = maphash.Comparable(seed, [3]uint64{s[i], uint64(p), n})
	}
}

func (s *sum) text(p part, value string) {
	for i, seed := range seeds {
		s[i] = maphash.Comparable(seed, [3]uint64{s[i], uint64(p), maphash.String(seed, value)})
	}
}

func (s *sum) bytes(value []byte) {
	if value == nil {
		s.number(null, 0)
		return
	}
	for i, seed := range seeds {
		s[i] = maphash.Comparable(seed, [3]uint64{s[i], uint64(text), maphash.Bytes(seed, value)})
	}
}

func (s *sum) value(value driver.Value) {
	switch value := value.(type) {
	case nil:
		s.number(null, 0)
	case []byte:
		s.bytes(value)
	case string:
		s.text(text, value)
	case int64:
		s.number(integer, uint64(value))
	case float64:
		s.number(float, math.Float64bits(value))
	case bool:
		s.text(boolean, fmt.Sprint(value))
	case time.Time:
		_, offset := value.Zone()
		s.number(instant, uint64(value.Unix()))
		s.number(instant, uint64(offset)<<32|uint64(value.Nanosecond()))
	default:
		s.text(text, fmt.Sprintf("%T %v", value, value))
	}
}

// Same reports whether two calls have shown the same, to their ends.
func (d *Digest) Same(other *Digest) bool {
	return d.SameRows(other) && d.Exhausted == other.Exhausted && d.ending == other.ending && d.failure == other.failure
}

// SameRows reports whether two calls have shown the same columns and rows so far.
func (d *Digest) SameRows(other *Digest) bool { return d.content == other.content }

// Failed reports whether the call has ended with an error.
func (d *Digest) Failed() bool { return d.failure != sum{} }

// Reset makes d ready for another try of its call.
func (d *Digest) Reset() {
	if d == nil {
		return
	}
	*d = Digest{Returned: d.Returned.Another(), Parts: d.Parts}
	for _, part := range d.Parts {
		part.Reset()
	}
}

// Part returns the digest for the statement of a batch with that index.
func (d *Digest) Part(index int) *Digest {
	if d == nil || d.Parts == nil {
		return d
	}
	return d.Parts[index]
}

// Columns adds those of a result in the database/sql view.
func (d *Digest) Columns(names []string) {
	if d == nil {
		return
	}
	for _, name := range names {
		d.content.text(column, name)
		d.Returned.addName(name)
	}
}

// Fields adds the columns of a result in the pgx view.
func (d *Digest) Fields(fields []pgconn.FieldDescription) {
	if d == nil {
		return
	}
	for _, field := range fields {
		d.content.text(column, field.Name)
		d.content.number(column, uint64(field.DataTypeOID))
		d.Returned.addName(field.Name)
	}
}

// Row adds one of the database/sql view.
func (d *Digest) Row(values []driver.Value) {
	if d == nil {
		return
	}
	for _, value := range values {
		d.content.value(value)
	}
	d.endRow()
	d.Returned.addRow(values)
}

// PgxRow adds the one on which rows stand.
func (d *Digest) PgxRow(rows pgx.Rows) {
	if d == nil {
		return
	}
	for _, value := range rows.RawValues() {
		d.content.bytes(value)
	}
	d.endRow()
	d.Returned.addPgxRow(rows)
}

func (d *Digest) endRow() {
	d.content.number(rowEnd, 0)
	d.Rows++
}

// NoMoreRows says that the reader has asked for a row, and got none.
func (d *Digest) NoMoreRows() {
	if d != nil {
		d.Exhausted = true
	}
}

// Tag adds the count that ends a result in the pgx view.
func (d *Digest) Tag(tag pgconn.CommandTag) {
	if d != nil {
		d.ending.text(text, tag.String())
		d.ending.number(rowEnd, uint64(d.Rows))
	}
}

// Affected adds the result of an Exec in the database/sql view.
func (d *Digest) Affected(result driver.Result) {
	if d == nil {
		return
	}
	count, _ := result.RowsAffected() // zero if the driver has none
	d.LastInsertID, _ = result.LastInsertId()
	d.ending.number(integer, uint64(count))
	d.ending.number(integer, uint64(d.LastInsertID))
}

// Statement adds the result of a Prepare in the pgx view.
func (d *Digest) Statement(description *pgconn.StatementDescription) {
	if d == nil {
		return
	}
	d.Fields(description.Fields)
	for _, oid := range description.ParamOIDs {
		d.ending.number(integer, uint64(oid))
	}
}

// Fail adds an error, unless err is nil or the call has failed before.
func (d *Digest) Fail(err error) {
	if d == nil || err == nil || d.Failed() {
		return
	}
	d.failure.text(text, err.Error())
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		d.failure.text(text, server.Detail)
	}
}

// FailInRows is Fail for an error of rows. It leaves out the caller's own, as from a Scan, which no
// other run would meet.
func (d *Digest) FailInRows(err error) {
	if d == nil || err == nil {
		return
	}
	_, fromPostgres := errors.AsType[*pgconn.PgError](err)
	if _, fromMySQL := errors.AsType[*mysql.MySQLError](err); fromPostgres || fromMySQL {
		d.Fail(err)
	}
}
