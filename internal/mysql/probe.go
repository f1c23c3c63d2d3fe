package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/engine"
)

// The upper bits of UUID_SHORT are the server's id and the time of its start.
const roleQuery = "SELECT @@global.read_only AS read_only, @@innodb_read_only AS innodb_read_only, UUID_SHORT() >> 24 AS boot"

// Probe implements engine.Conn.
func (c *Conn) Probe(ctx context.Context) (engine.Report, error) {
	if c.galera {
		if err := c.galeraReady(ctx); err != nil {
			return engine.Report{}, err
		}
	}
	role, err := c.queryTable(ctx, roleQuery)
	if err != nil {
		return engine.Report{}, err
	}
	// read_only is a number, but an enum from MariaDB 12 on.
	off := func(column string) bool { return role.value(0, column) == "0" || role.value(0, column) == "OFF" }
	return engine.Report{Writer: off("read_only") && off("innodb_read_only"), BootID: role.value(0, "boot")}, nil
}

// table is the result of a probe, as text. NULL is the empty string.
type table struct {
	columns []string
	rows    [][]string
}

// value returns the empty string for a row or column that is not there.
func (t table) value(row int, column string) string {
	i := slices.IndexFunc(t.columns, func(name string) bool { return strings.EqualFold(name, column) })
	if i < 0 || row >= len(t.rows) {
		return ""
	}
	return t.rows[row][i]
}

func (c *Conn) queryTable(ctx context.Context, query string) (table, error) {
	result, err := c.Query(ctx, query, nil, false)
	if err != nil {
		return table{}, err
	}
	defer result.Close()
	var t table
	for _, name := range result.Columns() {
		t.columns = append(t.columns, name[strings.LastIndexByte(name, '.')+1:]) // see columnsWithAlias
	}
	values := make([]driver.Value, len(t.columns))
	for {
		if err := result.Next(values); errors.Is(err, io.EOF) {
			return t, nil
		} else if err != nil {
			return table{}, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			switch value := value.(type) {
			case nil:
			case []byte:
				row[i] = string(value)
			default:
				row[i] = fmt.Sprint(value)
			}
		}
		t.rows = append(t.rows, row)
	}
}
