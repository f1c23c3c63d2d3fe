package pgmodel

import (
	"bytes"
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// BigSize is that of a value in the column big.
const BigSize = 1 << 20

// column is one of the table items. Its value follows from the row's id.
type column struct {
	oid      uint32
	modifier int32
	value    func(id int64) any
}

func idItself(id int64) any { return id }

var columns = map[string]column{
	"id":       {pgtype.Int8OID, -1, idItself},
	"add_item": {pgtype.Int8OID, -1, idItself},
	"name":     {pgtype.VarcharOID, 20 + 4, func(id int64) any { return fmt.Sprint("item ", id) }},
	"price":    {pgtype.NumericOID, 10<<16 + 2 + 4, func(id int64) any { return pgtype.Numeric{Int: big.NewInt(id * 150), Exp: -2, Valid: true} }},
	"data":     {pgtype.ByteaOID, -1, func(id int64) any { return bytes.Repeat([]byte{byte(id)}, 4) }},
	"doc":      {pgtype.JSONOID, -1, func(id int64) any { return fmt.Sprintf(`{"id":%d}`, id) }},
	"big":      {pgtype.ByteaOID, -1, func(id int64) any { return bytes.Repeat([]byte{byte(id)}, BigSize) }},
	"note":     {pgtype.TextOID, -1, func(int64) any { return nil }},
	// pgx does not know the type of mood and no_mood, and cannot decode broken.
	"mood":    {99999, -1, func(int64) any { return "calm" }},
	"no_mood": {99999, -1, func(int64) any { return nil }},
	"broken":  {pgtype.JSONOID, -1, func(int64) any { return "{" }},
}

var columnList = regexp.MustCompile(`^insert into items .+ returning (.+)$|^select (.+) from "?items"?$|^select (add_item)\(`)

// columnsOf returns the names of those that a statement returns from items.
func columnsOf(statement string) []string {
	m := columnList.FindStringSubmatch(statement)
	if m == nil {
		return nil
	}
	return strings.Split(strings.ReplaceAll(m[1]+m[2]+m[3], `"`, ""), ", ")
}

func (s *session) itemRows(statement string, ids []int64) (rows [][]any) {
	names := columnsOf(statement)
	for _, name := range names {
		if _, exists := columns[name]; !exists {
			s.t.Errorf("pgmodel: unknown column: %s", name)
			return nil
		}
	}
	for i := 0; names != nil && i < len(ids); i++ {
		var row []any
		for _, name := range names {
			row = append(row, columns[name].value(ids[i]))
		}
		rows = append(rows, row)
	}
	return rows
}

func (s *session) insert(statement string, ids []int64) (result, error) {
	err := s.write(write{items: ids, apply: func() { s.items = append(s.items, ids...) }})
	return result{s.itemRows(statement, ids), fmt.Sprint("INSERT 0 ", len(ids))}, err
}

func (s *session) insertItem(m []string) (result, error) {
	return s.insert(m[0], []int64{integer(m[1])})
}

func (s *session) insertSeries(m []string) (result, error) {
	var ids []int64
	for id := range integer(m[1]) {
		ids = append(ids, id+1)
	}
	return s.insert(m[0], ids)
}

func (s *session) copyItems(m []string) (result, error) {
	ids, err := s.receiveCopy()
	if err != nil {
		return result{}, err
	}
	return s.insert(m[0], ids)
}

func (*session) deleteNoItem([]string) (result, error) { return result{tag: "DELETE 0"}, nil }

func (s *session) selectItems(m []string) (result, error) {
	ids := slices.Clone(s.items)
	for _, w := range s.tx.writes {
		ids = append(ids, w.items...)
	}
	return result{s.itemRows(m[0], ids), fmt.Sprint("SELECT ", len(ids))}, nil
}
