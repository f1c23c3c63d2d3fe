package testdb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

const (
	patience = 2 * time.Minute
	tick     = 10 * time.Millisecond
	// moment is how long a test watches something that must not finish.
	moment = 300 * time.Millisecond
)

var engines = []dsn.Engine{dsn.Postgres, dsn.MySQL}

// fixture is a cluster with a table of numbers.
type fixture struct {
	*Cluster
	t   *testing.T
	ctx context.Context
}

func onBothEngines(t *testing.T, opts Options, test func(*testing.T, fixture)) {
	t.Parallel()
	for _, engine := range engines {
		t.Run(string(engine), func(t *testing.T) {
			t.Parallel()
			test(t, start(t, engine, opts))
		})
	}
}

func start(t *testing.T, engine dsn.Engine, opts Options) fixture {
	t.Helper()
	if opts.TLS && engine == dsn.MySQL && !MySQLVersion().HasTLS() {
		t.Skip("not for this MySQL: it has no TLS 1.2")
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	SkipIfShort(t)
	c, err := Start(ctx, engine, opts)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	f := fixture{c, t, ctx}
	require.NoError(t, f.exec(c.Nodes[0], "CREATE TABLE numbers (n int PRIMARY KEY)"))
	require.NoError(t, c.WaitReplicated(ctx))
	return f
}

func (f fixture) open(source string) *sql.DB {
	db, err := sql.Open(map[dsn.Engine]string{dsn.Postgres: "pgx", dsn.MySQL: "mysql"}[f.Engine], source)
	require.NoError(f.t, err)
	db.SetMaxIdleConns(0)
	f.t.Cleanup(func() { _ = db.Close() })
	return db
}

// session opens one connection as User.
func (f fixture) session(n *Node) *sql.Conn {
	f.t.Helper()
	conn, err := f.open(n.DriverDSN()).Conn(f.ctx)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (f fixture) exec(n *Node, statement string) error {
	_, err := f.open(n.DriverDSN()).ExecContext(f.ctx, statement)
	return err
}

func (f fixture) insert(n *Node, number int) error { return f.exec(n, insertion(number)) }

func insertion(number int) string { return fmt.Sprintf("INSERT INTO numbers VALUES (%d)", number) }

func (f fixture) numbers(n *Node) []int64 {
	f.t.Helper()
	ids, err := queryIDs(f.ctx, f.open(n.DriverDSN()), "SELECT n FROM numbers ORDER BY n")
	require.NoError(f.t, err)
	return ids
}

// requireCode checks for one of the given SQLSTATEs or error numbers.
func requireCode(t *testing.T, err error, codes ...string) {
	t.Helper()
	var code string
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		code = e.Code
	} else if e, ok := errors.AsType[*mysql.MySQLError](err); ok {
		code = fmt.Sprint(e.Number)
	}
	require.Contains(t, codes, code, "error: %v", err)
}

func requireReadOnly(t *testing.T, err error) {
	t.Helper()
	requireCode(t, err, "25006", "1290")
}
