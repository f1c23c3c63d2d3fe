// Package libpq makes the same calls through lib/pq and through the driver "standfast-pq", on
// real servers, and compares what comes back. What differs is all in differences_test.go.
package libpq

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	_ "github.com/standfast-db/standfast/stdlib/pq"
)

const plainDriver, ourDriver = "postgres", "standfast-pq"

var postgres = h.Suite{Engine: dsn.Postgres}

// shared is a server that no test may break.
var shared struct {
	once    sync.Once
	cluster *testdb.Cluster
	err     error
}

type withShared struct{ *testing.M }

func (m withShared) Run() int {
	code := m.M.Run()
	if shared.cluster != nil && shared.cluster.Close() != nil {
		return 1
	}
	return code
}

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the driver's events go there
	goleak.VerifyTestMain(withShared{m})
}

func server(t *testing.T) *testdb.Node {
	t.Helper()
	testdb.SkipIfShort(t)
	shared.once.Do(func() {
		if shared.cluster, shared.err = testdb.Start(h.Context(t), dsn.Postgres, testdb.Options{}); shared.err == nil {
			admitLibpq(t, shared.cluster)
		}
	})
	require.NoError(t, shared.err)
	return shared.cluster.Nodes[0]
}

// admitLibpq has the server hash the password anew. lib/pq refuses the cheap hash that testdb stores.
func admitLibpq(t *testing.T, c *testdb.Cluster) {
	exec(t, c.Nodes[0].Admin(), "alter role "+testdb.User+" password "+pq.QuoteLiteral(testdb.Password))
}

var quoter = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

// at returns a connection string that both drivers take. Its connect timeout suits a busy machine.
func at(addr dsn.Addr) string {
	return fmt.Sprintf("host=%s port=%d user=%s password='%s' dbname=%s connect_timeout=20 sslmode=disable ",
		addr.Host, addr.Port, testdb.User, quoter.Replace(testdb.Password), testdb.Database)
}

func open(t *testing.T, driver, name string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, name)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

// pair opens the shared server through both drivers.
func pair(t *testing.T, options string) (plain, ours *sql.DB) {
	t.Helper()
	name := at(server(t).Addr) + options
	return open(t, plainDriver, name), open(t, ourDriver, name)
}

// onEach runs a test that must hold for lib/pq, for our driver, and for that with exactly_once,
// which reads results ahead and commits in a way of its own.
func onEach(t *testing.T, test func(*testing.T, *sql.DB)) {
	name := at(server(t).Addr)
	t.Run("lib/pq", func(t *testing.T) { test(t, open(t, plainDriver, name)) })
	t.Run("standfast", func(t *testing.T) { test(t, open(t, ourDriver, name)) })
	t.Run("exactly_once", func(t *testing.T) { test(t, open(t, ourDriver, name+"exactly_once=true")) })
}

type caller interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

func exec(t *testing.T, db caller, query string, args ...any) sql.Result {
	t.Helper()
	result, err := db.ExecContext(h.Context(t), query, args...)
	require.NoError(t, err, query)
	return result
}

func ask[T any](t *testing.T, db caller, query string, args ...any) (value T) {
	t.Helper()
	require.NoError(t, db.QueryRowContext(h.Context(t), query, args...).Scan(&value), query)
	return value
}

func begin(t *testing.T, db *sql.DB) *sql.Tx {
	t.Helper()
	tx, err := db.BeginTx(h.Context(t), nil)
	require.NoError(t, err)
	t.Cleanup(func() { _ = tx.Rollback() })
	return tx
}

var tables atomic.Int64

// table makes a new table, and returns its name.
func table(t *testing.T, db caller, columns string) string {
	t.Helper()
	name := fmt.Sprint("t", tables.Add(1))
	exec(t, db, "create table "+name+" ("+columns+")")
	return name
}

// code returns that of a bare *pq.Error.
func code(t *testing.T, err error) string {
	t.Helper()
	server, ok := err.(*pq.Error) //nolint:errorlint // programs written against lib/pq do so
	require.True(t, ok, "%T: %v", err, err)
	return string(server.Code)
}

// record returns all that a caller can learn from a query, as lines of text.
func record(rows *sql.Rows, err error) (lines []string) {
	if err != nil {
		return []string{"Query: " + showError(err)}
	}
	for more := true; more; more = rows.NextResultSet() {
		columns, _ := rows.ColumnTypes()
		values := make([]any, len(columns))
		for i, c := range columns {
			lines = append(lines, fmt.Sprint(c.Name(), " ", c.DatabaseTypeName(), " ", c.ScanType(), " ",
				fmt.Sprint(c.Length()), " ", fmt.Sprint(c.DecimalSize()), " ", fmt.Sprint(c.Nullable())))
			values[i] = new(any)
		}
		for rows.Next() {
			line := "row " + showError(rows.Scan(values...))
			for _, value := range values {
				line += " " + showValue(*value.(*any))
			}
			lines = append(lines, line)
		}
		lines = append(lines, "end of a result")
	}
	return append(lines, "Err: "+showError(rows.Err()), "Close: "+showError(rows.Close()))
}

func showValue(value any) string {
	if t, ok := value.(time.Time); ok {
		return fmt.Sprintf("time(%s in %q)", t.Format("2006-01-02 15:04:05.999999999 -07:00:00"), t.Location())
	}
	return fmt.Sprintf("%T(%#v)", value, value)
}

// showError shows each field of a bare *pq.Error. Of other errors it shows only that there is one.
func showError(err error) string {
	e, bare := err.(*pq.Error) //nolint:errorlint // programs written against lib/pq do so
	switch {
	case err == nil:
		return "ok"
	case errors.Is(err, pq.ErrInFailedTransaction), !bare:
		return fmt.Sprint("error ", err == pq.ErrInFailedTransaction) //nolint:errorlint // likewise
	}
	return fmt.Sprintf("%q", []string{
		e.Severity, string(e.Code), e.Message, e.Detail, e.Hint, e.Position, e.InternalPosition, e.InternalQuery,
		e.Where, e.Schema, e.Table, e.Column, e.DataTypeName, e.Constraint, e.File, e.Line, e.Routine,
	})
}

// sameQuery compares a query, and returns its record.
func sameQuery(t *testing.T, plain, ours caller, query string, args ...any) []string {
	t.Helper()
	want := record(plain.QueryContext(h.Context(t), query, args...))
	assert.Equal(t, want, record(ours.QueryContext(h.Context(t), query, args...)), "%s with %#v", query, args)
	return want
}
