package held

import (
	"database/sql/driver"
	"reflect"
)

// Column is the type of a column.
type Column struct {
	ScanType                             reflect.Type
	TypeName                             string
	Length, Precision, Scale             int64
	Nullable                             bool
	HasLength, HasNullable, HasPrecision bool
}

// ColumnOf asks the driver. For what that does not report, it answers as database/sql itself would.
func ColumnOf(rows driver.Rows, i int) Column {
	if held, ok := rows.(*SQLRows); ok {
		if held.columns != nil {
			return held.columns[i]
		}
		rows = held.Rows
	}
	c := Column{ScanType: reflect.TypeFor[any]()}
	if typed, ok := rows.(driver.RowsColumnTypeScanType); ok {
		c.ScanType = typed.ColumnTypeScanType(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		c.TypeName = typed.ColumnTypeDatabaseTypeName(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypeLength); ok {
		c.Length, c.HasLength = typed.ColumnTypeLength(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypeNullable); ok {
		c.Nullable, c.HasNullable = typed.ColumnTypeNullable(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
		c.Precision, c.Scale, c.HasPrecision = typed.ColumnTypePrecisionScale(i)
	}
	return c
}
