// Package waysin tests the driver "standfast", DB.Connector and DB.Pgxpool, on real servers
// and with the libraries that need them.
package waysin

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/XSAM/otelsql"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	_ "github.com/standfast-db/standfast/stdlib"
)

func TestMain(m *testing.M) {
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "4"); err != nil {
		log.Fatal(err)
	}
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the driver's events go there
	goleak.VerifyTestMain(m)
}

var postgres = h.Suite{Engine: dsn.Postgres}

// rig is a cluster in one suite.
type rig struct {
	h.Suite
	*testdb.Cluster
	ids atomic.Int64
}

func start(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	t.Helper()
	r := &rig{Suite: s, Cluster: s.Start(t, opts)}
	return r
}

// onEngines runs test on a cluster of its own for each engine.
func onEngines(t *testing.T, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, testdb.Options{Nodes: nodes})) })
}

// url returns the cluster's URL with options. Its connect timeout suits a busy machine.
func (r *rig) url(options ...string) string {
	if !slices.ContainsFunc(options, func(o string) bool { return strings.HasPrefix(o, "connect_timeout") }) {
		options = append(options, "connect_timeout=20")
	}
	separator := "?"
	if strings.Contains(r.URL(), "?") {
		separator = "&"
	}
	return r.URL() + separator + strings.Join(options, "&")
}

// registry opens a URL as a registry, whose alias is "default".
func (r *rig) registry(t *testing.T, url string, opts ...pool.Option) (*h.Service, *pool.DB) {
	t.Helper()
	cfg, err := alias.FromURL(url)
	require.NoError(t, err)
	svc := r.Open(t, cfg, opts...)
	return svc, svc.DB("default")
}

func closeWithTest(t *testing.T, db *sql.DB) *sql.DB {
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func open(t *testing.T, name string) *sql.DB {
	t.Helper()
	db, err := sql.Open("standfast", name)
	require.NoError(t, err)
	return closeWithTest(t, db)
}

var defaultRegistry sync.Mutex

// openAlias opens the alias "default" of svc by its name.
func openAlias(t *testing.T, svc *h.Service) *sql.DB {
	t.Helper()
	defaultRegistry.Lock()
	defer defaultRegistry.Unlock()
	pool.SetDefault(svc.Registry)
	defer pool.SetDefault(nil)
	db := open(t, "alias:default")
	require.NoError(t, db.PingContext(h.Context(t)))
	return db
}

func pgxpoolOf(t *testing.T, db *pool.DB) *pgxpool.Pool {
	t.Helper()
	p, err := db.Pgxpool()
	require.NoError(t, err)
	return p
}

// blindConnector is a wrapper that forwards everything but IsValid, as otelsql before 0.43.
type blindConnector struct{ driver.Connector }

type blindConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.SessionResetter
}

func (b blindConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := b.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return struct{ blindConn }{conn.(blindConn)}, nil
}

// way is one way in, with a pool of its own.
type way struct {
	name string
	exec func(ctx context.Context, statement string) error
	// begin runs statement in a transaction, and returns its commit.
	begin func(ctx context.Context, statement string) (commit func() error, err error)
}

func sqlWay(name string, db *sql.DB) way {
	return way{
		name: name,
		exec: func(ctx context.Context, statement string) error {
			_, err := db.ExecContext(ctx, statement)
			return err
		},
		begin: func(ctx context.Context, statement string) (func() error, error) {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return nil, err
			}
			_, err = tx.ExecContext(ctx, statement)
			return tx.Commit, err
		},
	}
}

func pgxpoolWay(p *pgxpool.Pool) way {
	return way{
		name: "pgxpool",
		exec: func(ctx context.Context, statement string) error {
			_, err := p.Exec(ctx, statement)
			return err
		},
		begin: func(ctx context.Context, statement string) (func() error, error) {
			tx, err := p.Begin(ctx)
			if err != nil {
				return nil, err
			}
			_, err = tx.Exec(ctx, statement)
			return func() error { return tx.Commit(ctx) }, err
		},
	}
}

// ways opens every way in that the engine has, and writes once through each.
func (r *rig) ways(t *testing.T, options ...string) []way {
	t.Helper()
	url := r.url(options...)
	newDB := func() *pool.DB {
		_, db := r.registry(t, url)
		return db
	}
	svc, _ := r.registry(t, url)
	ways := []way{
		sqlWay("url", open(t, url)),
		sqlWay("alias", openAlias(t, svc)),
		sqlWay("otelsql", closeWithTest(t, otelsql.OpenDB(newDB().Connector()))),
		sqlWay("wrapper without IsValid", closeWithTest(t, sql.OpenDB(blindConnector{newDB().Connector()}))),
	}
	if r.Suite.Engine == dsn.Postgres {
		ways = append(ways, pgxpoolWay(pgxpoolOf(t, newDB())))
	}
	r.writeTo(t, ways, r.Nodes[0])
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	return ways
}

// insert returns a statement that adds a new item, and the item's key.
func (r *rig) insert() (statement string, id int64) {
	id = r.ids.Add(1)
	return fmt.Sprintf("insert into items values (%d)", id), id
}

// writeTo checks that the very next write of each way succeeds, and lands on n.
func (r *rig) writeTo(t *testing.T, ways []way, n *testdb.Node) {
	t.Helper()
	for _, w := range ways {
		statement, id := r.insert()
		require.NoError(t, w.exec(h.Context(t), statement), w.name)
		require.True(t, has(t, n, id), "%s: the write is not on %s", w.name, n)
	}
}

func ask(t *testing.T, n *testdb.Node, query string) (value int) {
	t.Helper()
	require.NoError(t, n.Observer().QueryRowContext(h.Context(t), query).Scan(&value))
	return value
}

func has(t *testing.T, n *testdb.Node, id int64) bool {
	t.Helper()
	return ask(t, n, fmt.Sprintf("select count(*) from items where id = %d", id)) > 0
}

// awaitConnections counts the monitors' connections too.
func awaitConnections(t *testing.T, n *testdb.Node, want int) {
	t.Helper()
	h.Eventually(t, fmt.Sprintf("%s has %d connections", n, want), func() bool {
		count, err := n.Connections(h.Context(t))
		require.NoError(t, err)
		return count == want
	})
}

func (r *rig) sleep() string { return r.Pick("select pg_sleep(600)", "select sleep(600)") }

func (r *rig) awaitSleepers(t *testing.T, n int) {
	t.Helper()
	h.Eventually(t, fmt.Sprintf("%d slow calls are running", n), func() bool {
		return n == ask(t, r.Nodes[0], r.Pick(
			"select count(*) from pg_stat_activity where wait_event = 'PgSleep'",
			"select count(*) from information_schema.processlist where state = 'User sleep'"))
	})
}

// hang starts a call through each way that runs until it is aborted, and has no deadline.
func (r *rig) hang(t *testing.T, ways []way) (awaitAborts func()) {
	t.Helper()
	var waits []func() error
	for _, w := range ways {
		waits = append(waits, h.Go(t, func() error { return w.exec(t.Context(), r.sleep()) }))
	}
	r.awaitSleepers(t, len(ways))
	return func() {
		t.Helper()
		for i, wait := range waits {
			require.Error(t, wait(), ways[i].name)
		}
	}
}

func (r *rig) pin(t *testing.T, db *sql.DB) (conn *sql.Conn, sessionID func() int64) {
	t.Helper()
	conn, err := db.Conn(h.Context(t))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn, func() (id int64) {
		t.Helper()
		require.NoError(t, conn.QueryRowContext(h.Context(t), r.Pick("select pg_backend_pid()", "select connection_id()")).Scan(&id))
		return id
	}
}
