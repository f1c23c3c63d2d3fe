package sqlview

import (
	"database/sql/driver"
	"reflect"
)

// column is the type of a column.
type column struct {
	scanType                             reflect.Type
	typeName                             string
	length, precision, scale             int64
	nullable                             bool
	hasLength, hasNullable, hasPrecision bool
}

// columnOf asks the driver. For what that does not report, it answers as database/sql itself would.
func columnOf(rows driver.Rows, i int) column {
	if held, ok := rows.(*heldRows); ok {
		if held.columns != nil {
			return held.columns[i]
		}
		rows = held.Rows
	}
	c := column{scanType: reflect.TypeFor[any]()}
	if typed, ok := rows.(driver.RowsColumnTypeScanType); ok {
		c.scanType = typed.ColumnTypeScanType(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		c.typeName = typed.ColumnTypeDatabaseTypeName(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypeLength); ok {
		c.length, c.hasLength = typed.ColumnTypeLength(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypeNullable); ok {
		c.nullable, c.hasNullable = typed.ColumnTypeNullable(i)
	}
	if typed, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
		c.precision, c.scale, c.hasPrecision = typed.ColumnTypePrecisionScale(i)
	}
	return c
}
