package digest_test

import (
	"database/sql/driver"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine/digest"
)

type result struct{ key, count int64 }

func (r result) LastInsertId() (int64, error) { return r.key, nil }
func (r result) RowsAffected() (int64, error) { return r.count, nil }

func rows(all ...[]driver.Value) func(*digest.Digest) {
	return func(d *digest.Digest) {
		for _, row := range all {
			d.Row(row)
		}
	}
}

func row(values ...driver.Value) func(*digest.Digest) { return rows(values) }

func TestOnlyTheSameResultsAreTheSame(t *testing.T) {
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	fields := func(name string, oid uint32) func(*digest.Digest) {
		return func(d *digest.Digest) { d.Fields([]pgconn.FieldDescription{{Name: name, DataTypeOID: oid}}) }
	}
	calls := map[string]func(*digest.Digest){
		"nothing": rows(), "no row": (*digest.Digest).NoMoreRows, "a row of no column": row(),
		"NULL": row(nil), "empty": row(""), "zero": row(int64(0)), "one": row(int64(1)), "true": row(true), "false": row(false),
		"1.0": row(1.0), "2.0": row(2.0), "'1'": row("1"), "bytes": row([]byte("2")), "uint64": row(uint64(3)), "float32": row(float32(3)),
		"ab, c": row("ab", "c"), "a, bc": row("a", "bc"), "c, ab": row("c", "ab"),
		"two rows": rows([]driver.Value{"ab"}, []driver.Value{"c"}), "in another order": rows([]driver.Value{"c"}, []driver.Value{"ab"}),
		"noon": row(noon), "a moment later": row(noon.Add(time.Microsecond)), "a second later": row(noon.Add(time.Second)),
		"in another zone": row(noon.In(time.FixedZone("", 3600))),
		"column a":        func(d *digest.Digest) { d.Columns([]string{"a"}) },
		"column b":        func(d *digest.Digest) { d.Columns([]string{"b"}) },
		"field a":         fields("a", 20), "field b": fields("b", 20), "of another type": fields("a", 25),
		"UPDATE 0":       func(d *digest.Digest) { d.Tag(pgconn.NewCommandTag("UPDATE 0")) },
		"UPDATE 1":       func(d *digest.Digest) { d.Tag(pgconn.NewCommandTag("UPDATE 1")) },
		"none affected":  func(d *digest.Digest) { d.Affected(result{}) },
		"one affected":   func(d *digest.Digest) { d.Affected(result{count: 1}) },
		"a key":          func(d *digest.Digest) { d.Affected(result{key: 1}) },
		"an error":       func(d *digest.Digest) { d.Fail(errors.New("a")) },
		"another error":  func(d *digest.Digest) { d.Fail(errors.New("b")) },
		"a detail":       func(d *digest.Digest) { d.FailInRows(&pgconn.PgError{Detail: "a"}) },
		"another detail": func(d *digest.Digest) { d.FailInRows(&pgconn.PgError{Detail: "b"}) },
		"a parameter":    func(d *digest.Digest) { d.Statement(&pgconn.StatementDescription{ParamOIDs: []uint32{20}}) },
	}
	for name, call := range calls {
		for otherName, otherCall := range calls {
			var d, other digest.Digest
			call(&d)
			otherCall(&other)
			assert.Equal(t, name == otherName, d.Same(&other), "%s and %s", name, otherName)
		}
	}
}

func TestCallersOwnErrorInRowsIsLeftOut(t *testing.T) {
	var d digest.Digest
	d.FailInRows(errors.New("cannot scan"))
	assert.False(t, d.Failed())
}

func TestReturnedKeepsShortValuesWithinItsRoom(t *testing.T) {
	room := 1000
	d := digest.Digest{Returned: digest.NewReturned(&room)}
	d.Columns([]string{"id", "at", "body"})
	for i := range 1000 {
		d.Row([]driver.Value{int64(i), time.Date(2026, 1, 2, 3, 4, 5, 6000, time.UTC), strings.Repeat("x", 100)})
	}
	assert.Equal(t, []string{"0", "2026-01-02 03:04:05.000006+00:00", ""}, d.Returned.Rows[0])
	assert.Equal(t, []string{"0", "1", "2", "3", "4", "5", "6", "7", "8"}, d.Returned.Column(0))
	assert.Equal(t, 1000, d.Rows)
}
