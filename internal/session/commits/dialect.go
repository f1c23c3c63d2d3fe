package commits

import (
	"context"
	"fmt"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// dialect is what differs between the engines.
type dialect interface {
	quote(identifier string) string
	literal(key) string
	ddl(table string) string
	// creation is ddl as the pool runs it.
	creation(table string) string
	// selectKey and nowMillis are expressions for a column that holds a key, and for the time.
	selectKey(column string) string
	nowMillis() string
	// onDuplicateSet ends an INSERT that may meet a row with its key.
	onDuplicateSet(column, value string) string
	// onlyIn is a condition that holds in the database with that id. It keeps a statement out of
	// another, to which a pooler may have moved. It is empty where databases have no id.
	onlyIn(conn engine.Conn, databaseID string) string
	deletion(table string, literals []string) string
	// upkeepSettings go before a statement of the upkeep. It need not wait for the disk or a
	// standby, and has a time limit of its own in place of the one meant for callers.
	upkeepSettings() string

	// locate finds the table that name means on conn. Its place has no table if there is none.
	locate(ctx context.Context, conn engine.Conn, name []string) (place, error)
	// run runs a statement that commits by itself, whatever state the session is in.
	run(ctx context.Context, conn engine.Conn, at place, statement string) ([][]string, error)
	// checkCreate returns what making the table would fail with, and makes none.
	checkCreate(ctx context.Context, conn engine.Conn, table string) error
	isNoTable(error) bool
	// isTimeout is true if the server has ended a wait for a lock, or a statement that took too long.
	isTimeout(error) bool

	// mark does what Table.Mark says. It sets m.Cover, and m.joined unless it writes the marker.
	mark(ctx context.Context, conn engine.Conn, at place, m *Marker, tx Tx) error
}

// place is where the table is. A caller's session may have another search path or role by
// the time it commits.
type place struct {
	// table is quoted, and has its schema.
	table string
	// schema is not quoted. Only PostgreSQL sets it.
	schema string
	// role is the one that has found it, on PostgreSQL. It is empty if that was the
	// login's own, since logins may be rotated.
	role string
}

func parseName(e dsn.Engine, name string) (dialect, []string, error) {
	parts, err := sqltext.SplitTableName(name)
	if err != nil {
		return nil, nil, err
	}
	switch e {
	case dsn.Postgres: // folded as PostgreSQL folds a bare name
		return postgres{}, strings.Split(strings.ToLower(name), "."), nil
	case dsn.MySQL, "mariadb":
		return mysql{}, parts, nil
	}
	return nil, nil, fmt.Errorf("engine %q: want postgres, mysql or mariadb", e)
}

func quoteName(d dialect, parts ...string) string {
	quoted := make([]string, len(parts))
	for i, part := range parts {
		quoted[i] = d.quote(part)
	}
	return strings.Join(quoted, ".")
}

// oneRow checks the shape of a result.
func oneRow(columns int, rows [][]string, err error) ([]string, error) {
	if err == nil && (len(rows) != 1 || len(rows[0]) != columns) {
		err = fmt.Errorf("a query returned %d rows, and not one of %d columns", len(rows), columns)
	}
	if err != nil {
		return nil, err
	}
	return rows[0], nil
}
