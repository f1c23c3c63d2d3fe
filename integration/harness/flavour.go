package harness

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// Flavour returns the one of two values that suits the server behind dsn.MySQL. That
// is MariaDB, unless STANDFAST_TEST_MYSQL_BIN names a folder with MySQL.
func Flavour[T any](mariaDB, mySQL T) T {
	if testdb.MySQLVersion().Oracle {
		return mySQL
	}
	return mariaDB
}

// OnMySQL reports whether the suite runs on MySQL itself, and not on MariaDB or PostgreSQL.
func (s Suite) OnMySQL() bool { return s.Engine == dsn.MySQL && testdb.MySQLVersion().Oracle }

// SkipOnMySQL skips a test of something that MySQL itself does not have.
func (s Suite) SkipOnMySQL(t testing.TB, why string) {
	t.Helper()
	if s.OnMySQL() {
		t.Skip("not for MySQL: " + why)
	}
}

// SkipWithoutTLS skips a test that needs TLS from a MySQL that is too old for it.
func (s Suite) SkipWithoutTLS(t testing.TB, opts testdb.Options) {
	t.Helper()
	if opts.TLS && !testdb.MySQLVersion().HasTLS() {
		s.SkipOnMySQL(t, "this version has no TLS 1.2")
	}
}

// Reword turns "master" and "slave" into the words of the server behind dsn.MySQL.
func Reword(text string) string { return testdb.MySQLVersion().Reword(text) }

// StatusQuery selects a status variable of MariaDB or MySQL. scope is "global" or "session".
func StatusQuery(scope, name string) string {
	return fmt.Sprintf("select variable_value from %s.%s_status where variable_name = '%s'",
		Flavour("information_schema", "performance_schema"), scope, Reword(name))
}

// IsolationVariable is the name under which MariaDB or MySQL keeps a session's isolation level.
func IsolationVariable() string { return Flavour("tx_isolation", "transaction_isolation") }

// GrantReplicaStatus lets the user read the replica status of MariaDB or MySQL.
func GrantReplicaStatus() string {
	return "grant " + Flavour("replica monitor", "replication client") + " on *.* to " + testdb.User
}

// Series is a table for a FROM clause, whose column seq has the numbers from 1 to last
// in any order. No server builds it whole before it sends the first row.
func (s Suite) Series(last int) string {
	if !s.OnMySQL() {
		return fmt.Sprintf(s.Pick("generate_series(1, %d) seq", "seq_1_to_%d"), last)
	}
	const digits = "(select 0 d union select 1 union select 2 union select 3 union select 4 " +
		"union select 5 union select 6 union select 7 union select 8 union select 9)"
	sum, tables := "0", make([]string, len(strconv.Itoa(last-1)))
	for i := range tables {
		sum, tables[i] = fmt.Sprintf("(%s) * 10 + t%d.d", sum, i), fmt.Sprint(digits, " t", i)
	}
	return fmt.Sprintf("(select %s + 1 as seq from %s where %[1]s < %[3]d) series", sum, strings.Join(tables, ", "), last)
}

// InsertByQuery sends an INSERT as a query that returns the new row's id. MySQL has
// no RETURNING, so there the query has no result.
func (s Suite) InsertByQuery(ctx context.Context, c Caller, insert string, args ...any) error {
	if !s.OnMySQL() {
		_, err := c.Int(ctx, insert+" returning id", args...)
		return err
	}
	if _, err := c.Int(ctx, insert, args...); !errors.Is(err, sql.ErrNoRows) {
		return err
	}
	return nil
}
