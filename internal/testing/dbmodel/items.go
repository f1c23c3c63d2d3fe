package dbmodel

import (
	"bytes"
	"fmt"
	"math/big"

	"github.com/jackc/pgx/v5/pgtype"
)

// itemsDDL makes the user's table of a [Pair]. It has no key, so a write that is doubled shows.
const itemsDDL = "create table items (id bigint)"

// BigSize is that of a value in the column big.
const BigSize = 1 << 20

// derivedColumns can be selected from items. Their values follow from the row's id.
var derivedColumns = map[string]columnType{
	"name":  {pgtype.VarcharOID, 20 + 4, func(id int64) any { return fmt.Sprint("item ", id) }},
	"price": {pgtype.NumericOID, 10<<16 + 2 + 4, func(id int64) any { return pgtype.Numeric{Int: big.NewInt(id * 150), Exp: -2, Valid: true} }},
	"data":  {pgtype.ByteaOID, -1, func(id int64) any { return bytes.Repeat([]byte{byte(id)}, 4) }},
	"doc":   {pgtype.JSONOID, -1, func(id int64) any { return fmt.Sprintf(`{"id":%d}`, id) }},
	"big":   {pgtype.ByteaOID, -1, func(id int64) any { return bytes.Repeat([]byte{byte(id)}, BigSize) }},
	"note":  {pgtype.TextOID, -1, func(int64) any { return nil }},
	// pgx does not know the type of mood and no_mood, and cannot decode broken.
	"mood":    {99999, -1, func(int64) any { return "calm" }},
	"no_mood": {99999, -1, func(int64) any { return nil }},
	"broken":  {pgtype.JSONOID, -1, func(int64) any { return "{" }},
}

// parseAddItem is for a function of the user's, which inserts an item and returns its id.
func parseAddItem(p *parser, ts tokens) *statement {
	args, _ := ts.list()
	return parseInsert(p, splitStatements("insert into items values (" + args[0].String() + ") returning id as add_item")[0])
}

// parseCopy is for the ids of items.
func parseCopy(_ *parser, ts tokens) *statement {
	in := &insertion{source: func(s scope) ([]row, error) { return s.client.receiveCopy() }}
	in.table, _ = ts[1:].name()
	return in.statement()
}
