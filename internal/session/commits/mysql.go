package commits

import (
	"context"
	"fmt"
	"strings"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

type mysql struct{}

func (mysql) quote(identifier string) string {
	return "`" + strings.ReplaceAll(identifier, "`", "``") + "`"
}

func (mysql) literal(k key) string           { return "x'" + k.String() + "'" }
func (mysql) selectKey(column string) string { return "HEX(" + column + ")" }
func (mysql) nowMillis() string              { return "UNIX_TIMESTAMP() * 1000" }
func (mysql) upkeepSettings() string         { return "" }

func (mysql) onlyIn(engine.Conn, string) string { return "" }

// deletion is a join, since for a list the server would scan so small a table. It would then
// wait for others' markers, and lock the gaps into which they insert.
func (mysql) deletion(table string, literals []string) string {
	const allowJoin = "/*M! SET STATEMENT sql_safe_updates = 0 FOR */ DELETE /*+ SET_VAR(sql_safe_updates = OFF) */ "
	return allowJoin + table + " FROM (SELECT " + strings.Join(literals, " AS done UNION ALL SELECT ") + " AS done) AS list STRAIGHT_JOIN " +
		table + " FORCE INDEX (PRIMARY) ON id = done"
}

func (mysql) ddl(table string) string {
	return `CREATE TABLE IF NOT EXISTS ` + table + ` (
	id BINARY(16) NOT NULL PRIMARY KEY,
	applied SMALLINT NOT NULL,
	asked INT NOT NULL DEFAULT 0,
	format_version SMALLINT,
	table_id BINARY(16),
	swept_before BIGINT
) ENGINE = InnoDB`
}

func (m mysql) creation(table string) string { return m.ddl(table) }

func (mysql) onDuplicateSet(column, value string) string {
	return " ON DUPLICATE KEY UPDATE " + column + " = " + value
}

func (m mysql) locate(ctx context.Context, conn engine.Conn, name []string) (place, error) {
	schema, table := "DATABASE()", name[len(name)-1]
	if len(name) == 2 {
		schema = "'" + name[0] + "'"
	}
	rows, err := conn.Text(ctx, "SELECT table_schema, engine, transactions FROM information_schema.tables"+
		" LEFT JOIN information_schema.engines USING (engine) WHERE table_schema = "+schema+" AND table_name = '"+table+"' LIMIT 1")
	if err != nil || len(rows) == 0 {
		return place{}, err
	}
	row, err := oneRow(3, rows, nil)
	if err != nil {
		return place{}, err
	} else if row[2] != "YES" {
		return place{}, fmt.Errorf("its storage engine %q has no transactions; use InnoDB", row[1])
	}
	return place{table: quoteName(m, row[0], table)}, nil
}

func (mysql) run(ctx context.Context, conn engine.Conn, _ place, statement string) ([][]string, error) {
	return conn.Text(ctx, statement)
}

// checkCreate asks for a table that cannot exist, since DDL cannot be rolled back. The
// server looks at the privileges before the columns.
func (mysql) checkCreate(ctx context.Context, conn engine.Conn, table string) error {
	_, err := conn.Text(ctx, "CREATE TABLE "+table+" (id INT, id INT)")
	if servererr.MySQLNumber(err) == errDuplicateColumn {
		return nil
	}
	return err
}

const (
	errDuplicateColumn  = 1060
	errNoDatabase       = 1046
	errNoSuchTable      = 1146
	errLockWaitTimeout  = 1205
	errInterrupted      = 1317
	errReadOnlyTx       = 1792
	errStatementTimeout = 1969 // MariaDB
	errExecutionTime    = 3024 // MySQL
)

func (mysql) isNoTable(err error) bool { return servererr.MySQLNumber(err) == errNoSuchTable }

func (mysql) isTimeout(err error) bool {
	switch servererr.MySQLNumber(err) {
	case errLockWaitTimeout, errInterrupted, errStatementTimeout, errExecutionTime:
		return true
	}
	return false
}

// mark needs a round trip of its own, as the server would commit after a failed insert. It
// cannot ask whether a transaction has written, and a function in a SELECT may have.
func (my mysql) mark(ctx context.Context, conn engine.Conn, at place, m *Marker, tx Tx) error {
	if tx.ReadOnly {
		m.Cover = NothingWritten
		return nil
	} else if at.table == "" {
		return nil
	}
	insert := insertion(at, my.literal(m.key))
	if tx.Work.Has(sqltext.Unknown) { // the removal of a marker that was not logged would stop the replicas
		insert = "INSERT INTO " + at.table + " (id, applied) SELECT " + my.literal(m.key) + ", 1 FROM DUAL WHERE @@sql_log_bin"
	}
	result, err := conn.Exec(ctx, insert, nil)
	if servererr.MySQLNumber(err) == errReadOnlyTx && conn.InTx() { // as after SET TRANSACTION READ ONLY
		m.Cover = NothingWritten
		return nil
	} else if err != nil {
		return err
	}
	written, err := result.RowsAffected()
	if written > 0 {
		m.Cover = Marked
	}
	return err
}
