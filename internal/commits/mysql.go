package commits

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine"
)

type mysql struct{}

func (mysql) quote(identifier string) string {
	return "`" + strings.ReplaceAll(identifier, "`", "``") + "`"
}

func (mysql) literal(k key) string           { return "x'" + k.String() + "'" }
func (mysql) selectKey(column string) string { return "HEX(" + column + ")" }
func (mysql) nowMillis() string              { return "UNIX_TIMESTAMP() * 1000" }
func (mysql) needNotLast() string            { return "" }

// deleteFrom insists on the key. A scan would lock the gaps into which the callers insert.
func (mysql) deleteFrom(table string) string {
	return "DELETE " + table + " FROM " + table + " FORCE INDEX (PRIMARY)"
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

// runBriefly changes the session's setting for a moment, as only MariaDB has one for a
// statement. A call that is interrupted loses its connection, and the setting with it.
func (mysql) runBriefly(ctx context.Context, conn engine.Conn, _ place, statement string) error {
	rows, err := conn.Text(ctx, "SELECT @@session.innodb_lock_wait_timeout + 0 LIMIT 1")
	row, err := oneRow(1, rows, err)
	if err != nil {
		return err
	}
	usual, err := strconv.Atoi(row[0])
	if err != nil {
		return err
	}
	wait := func(ctx context.Context, seconds int) error {
		_, err := conn.Text(ctx, fmt.Sprintf("SET SESSION innodb_lock_wait_timeout = %d", seconds))
		return err
	}
	if err := wait(ctx, int(lockWait.Seconds())); err != nil {
		return err
	}
	if _, err = conn.Text(ctx, statement); mysqlNumber(err) == errLockWaitTimeout {
		err = fmt.Errorf("%w: %w", errLocked, err)
	}
	if restoreErr := wait(ctx, usual); restoreErr != nil && !conn.Broken() {
		return fmt.Errorf("%w: %w", ErrSessionChanged, restoreErr)
	}
	return err
}

// checkCreate asks for a table that cannot exist, since DDL cannot be rolled back. The
// server looks at the privileges before the columns.
func (mysql) checkCreate(ctx context.Context, conn engine.Conn, table string) error {
	_, err := conn.Text(ctx, "CREATE TABLE "+table+" (id INT, id INT)")
	if mysqlNumber(err) == errDuplicateColumn {
		return nil
	}
	return err
}

const (
	errDuplicateColumn = 1060
	errNoSuchSession   = 1094
	errNoSuchTable     = 1146
	errLockWaitTimeout = 1205
	errReadOnlyTx      = 1792
)

func (mysql) isNoTable(err error) bool { return mysqlNumber(err) == errNoSuchTable }

func mysqlNumber(err error) uint16 {
	if server, ok := errors.AsType[*gomysql.MySQLError](err); ok {
		return server.Number
	}
	return 0
}

// mark needs a round trip of its own, as the server would commit after a failed insert. It
// cannot ask whether a transaction has written, and a function in a SELECT may have.
func (mysql) mark(ctx context.Context, conn engine.Conn, at place, insert string, tx Tx) (Cover, string, error) {
	switch {
	case tx.ReadOnly:
		return NothingWritten, "", nil
	case at.table == "":
		return Unmarked, "", nil
	}
	_, err := conn.Exec(ctx, insert, nil, false)
	if mysqlNumber(err) == errReadOnlyTx && conn.InTx() { // as after SET TRANSACTION READ ONLY
		return NothingWritten, "", nil
	}
	return Marked, "", err
}

// endOrphan spares a session that is committing. Under semi-synchronous replication it may
// wait for the replica on behalf of others, whom a kill would tell that their writes are safe.
func (mysql) endOrphan(ctx context.Context, conn engine.Conn, o orphan) error {
	if !conn.Session().CanEnd(o.session) {
		return nil
	}
	if o.commitSent() {
		idle, err := conn.Text(ctx, fmt.Sprintf("SELECT 1 FROM information_schema.processlist WHERE id = %d AND command = 'Sleep' LIMIT 1", o.session.ID))
		if len(idle) == 0 {
			return err
		}
	}
	_, err := conn.Text(ctx, fmt.Sprintf("KILL CONNECTION %d", o.session.ID))
	if mysqlNumber(err) == errNoSuchSession {
		return nil
	}
	return err
}
