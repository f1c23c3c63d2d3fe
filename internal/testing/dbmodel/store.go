package dbmodel

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"
)

// row has a value for each column of its table, as text. The empty string is NULL. It is never modified.
type row []string

// emptyText stands for the empty string, where that must not be NULL.
const emptyText = "\x00"

// schema is the definition of a table. It is never modified.
type schema struct {
	name string
	// The first of columns is the key. If generated is true, the server draws it from a sequence.
	columns   []column
	generated bool
}

type column struct {
	name string
	columnType
}

// columnType is how a column goes over the wire.
type columnType struct {
	oid      uint32
	modifier int32
	// derive, if not nil, turns the number in a cell into the value that is sent.
	derive func(int64) any
}

var textType, integerType = columnType{oid: pgtype.TextOID, modifier: -1}, columnType{oid: pgtype.Int8OID, modifier: -1}

func (t columnType) isInteger() bool { return t.oid == pgtype.Int8OID }

func (s *schema) index(name string) int {
	return slices.IndexFunc(s.columns, func(c column) bool { return c.name == name })
}

// compare orders two numbers, or two keys of one length.
func compare(a, b string) int { return cmp.Or(len(a)-len(b), cmp.Compare(a, b)) }

// integer is zero for text that is no number.
func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

func decimal[N ~int | ~int64 | ~uint16 | ~uint32 | ~uint64](n N) string {
	return strconv.FormatInt(int64(n), 10)
}

// store is the committed data of one node, by the names of the tables.
type store map[string]*table

type table struct {
	*schema
	rows map[string]row
	// The sequence has handed out the keys up to drawn, and those up to committed are known to a standby too.
	drawn, committed int64
}

// change is one step of a transaction.
type change struct {
	kind   changeKind
	schema *schema
	row    row
	// sequence is how far the table's had come when a row was inserted.
	sequence int64
}

type changeKind int

const (
	putRow changeKind = iota
	deleteRow
	createTable
	dropTable
	truncateTable
)

func (s store) apply(changes []change) {
	for _, c := range changes {
		switch t := s[c.schema.name]; {
		case t == nil && c.kind == createTable:
			s[c.schema.name] = &table{schema: c.schema, rows: map[string]row{}}
		case t == nil:
		case c.kind == putRow:
			t.rows[c.row[0]], t.committed = c.row, max(t.committed, c.sequence)
		case c.kind == deleteRow:
			delete(t.rows, c.row[0])
		case c.kind == dropTable:
			delete(s, c.schema.name)
		case c.kind == truncateTable:
			clear(t.rows)
		}
	}
}
