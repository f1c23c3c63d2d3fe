package pq

import (
	"math"
	"reflect"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/lib/pq/oid"
)

// columns describes those of one result as lib/pq does.
type columns []pgconn.FieldDescription

// modifierBase is what the server adds to a length or a precision in a type's modifier.
const modifierBase = 4

var scanTypes = map[uint32]reflect.Type{
	pgtype.BoolOID: reflect.TypeFor[bool](), pgtype.ByteaOID: reflect.TypeFor[[]byte](),
	pgtype.Int2OID: reflect.TypeFor[int16](), pgtype.Int4OID: reflect.TypeFor[int32](), pgtype.Int8OID: reflect.TypeFor[int64](),
	pgtype.Float4OID: reflect.TypeFor[float32](), pgtype.Float8OID: reflect.TypeFor[float64](),
	pgtype.TextOID: reflect.TypeFor[string](), pgtype.VarcharOID: reflect.TypeFor[string](),
	pgtype.BitOID: reflect.TypeFor[string](), pgtype.VarbitOID: reflect.TypeFor[string](),
	pgtype.DateOID: reflect.TypeFor[time.Time](), pgtype.TimeOID: reflect.TypeFor[time.Time](), pgtype.TimetzOID: reflect.TypeFor[time.Time](),
	pgtype.TimestampOID: reflect.TypeFor[time.Time](), pgtype.TimestamptzOID: reflect.TypeFor[time.Time](),
}

func (c columns) Columns() []string {
	names := make([]string, len(c))
	for i := range c {
		names[i] = c[i].Name
	}
	return names
}

func (c columns) ColumnTypeScanType(i int) reflect.Type {
	if known, ok := scanTypes[c[i].DataTypeOID]; ok {
		return known
	}
	return reflect.TypeFor[any]()
}

func (c columns) ColumnTypeDatabaseTypeName(i int) string {
	return oid.TypeName[oid.Oid(c[i].DataTypeOID)]
}

func (c columns) ColumnTypeLength(i int) (length int64, ok bool) {
	switch modifier := int64(c[i].TypeModifier); c[i].DataTypeOID {
	case pgtype.BitOID, pgtype.VarbitOID:
		return modifier, true
	case pgtype.BPCharOID, pgtype.VarcharOID:
		return modifier - modifierBase, true
	case pgtype.ByteaOID, pgtype.TextOID:
		return math.MaxInt64, true
	}
	return 0, false
}

func (c columns) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	if id := c[i].DataTypeOID; id != pgtype.NumericOID && id != pgtype.NumericArrayOID {
		return 0, 0, false
	}
	both := uint32(c[i].TypeModifier - modifierBase)
	return int64(both >> 16), int64(uint16(both)), true
}
