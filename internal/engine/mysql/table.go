package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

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

// byName returns a value from the result of SHOW VARIABLES, or the empty string.
func (t table) byName(name string) string {
	for i := range t.rows {
		if strings.EqualFold(t.value(i, "Variable_name"), name) {
			return t.value(i, "Value")
		}
	}
	return ""
}

// Text implements engine.Conn.
func (c *Conn) Text(ctx context.Context, query string) ([][]string, error) {
	t, err := c.queryTable(ctx, query)
	return t.rows, err
}

// queryTable runs a query of the library's own. A SELECT must have a LIMIT, which overrides
// the session's sql_select_limit. A SHOW cannot have one, and MySQL cuts its result short too.
func (c *Conn) queryTable(ctx context.Context, query string) (table, error) {
	if !c.server.limitsRows || !strings.HasPrefix(query, "SHOW") {
		return c.readTable(ctx, query)
	}
	limit, err := c.readTable(ctx, "SELECT @@sql_select_limit AS n LIMIT 1")
	if err == nil {
		_, err = c.Exec(ctx, fmt.Sprint("SET sql_select_limit = ", mostShownRows), nil)
	}
	if err != nil {
		return table{}, err
	}
	shown, err := c.readTable(ctx, query)
	if _, restoreErr := c.Exec(ctx, "SET sql_select_limit = "+limit.value(0, "n"), nil); restoreErr != nil {
		c.transport.Abort(restoreErr) // no caller may get the session as it is
		return table{}, restoreErr
	}
	return shown, err
}

// mostShownRows is more than any SHOW of the library returns.
const mostShownRows = 500

func (c *Conn) readTable(ctx context.Context, query string) (table, error) {
	result, err := c.query(ctx, ownOp(query, nil))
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
