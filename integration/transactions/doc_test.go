// Package transactions tests on real servers that a transaction is never lost,
// halved or doubled, and that one alias's session state never reaches another.
package transactions

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestMain(m *testing.M) {
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "4"); err != nil {
		log.Fatal(err)
	}
	goleak.VerifyTestMain(m)
}

var mariadb, pgxView = h.Suite{Engine: dsn.MySQL}, h.Suite{Engine: dsn.Postgres, Native: true}

// rig is one server in one suite. Its table hits has no key, so that a doubled
// write shows, and its table counters has the rows 0 and 1.
type rig struct {
	h.Suite
	*testdb.Cluster
	node *testdb.Node
}

func start(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	t.Helper()
	if s.OnMySQL() && testdb.MySQLVersion().Before(8, 0, 13) { // with GTIDs it allows no temporary table in a transaction
		settings := map[string]string{"gtid_mode": "OFF", "enforce_gtid_consistency": "OFF"}
		maps.Copy(settings, opts.Settings)
		opts.Settings = settings
	}
	c := s.Start(t, opts)
	r := &rig{Suite: s, Cluster: c, node: c.Nodes[0]}
	r.admin(t, "create table hits (id bigint)",
		"create table counters (id int primary key, n int)", "insert into counters values (0, 0), (1, 0)")
	return r
}

// onViews runs test on a server of its own for each engine and view.
func onViews(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, testdb.Options{})) })
}

// onEngines is onViews for what only database/sql has.
func onEngines(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, testdb.Options{})) })
}

func (r *rig) postgres() bool { return r.Suite.Engine == dsn.Postgres }

// pick returns the one of two lists that is in the rig's dialect.
func pick[T any](r *rig, postgres, mysql []T) []T {
	if r.postgres() {
		return postgres
	}
	return mysql
}

// onlyMariaDB returns statements that MySQL has no syntax for, unless the tests run there.
func onlyMariaDB[T any](statements ...T) []T { return h.Flavour(statements, nil) }

func errorOf[T any](_ T, err error) error { return err }

func (r *rig) admin(t *testing.T, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := r.node.Admin().ExecContext(h.Context(t), statement)
		require.NoError(t, err, statement)
	}
}

// ask runs a query for one number as the superuser.
func (r *rig) ask(t *testing.T, format string, args ...any) (value int) {
	t.Helper()
	require.NoError(t, r.node.Observer().QueryRowContext(h.Context(t), fmt.Sprintf(format, args...)).Scan(&value))
	return value
}

// awaitEnd waits until the server has ended a session.
func (r *rig) awaitEnd(t *testing.T, session int64) {
	t.Helper()
	h.Eventually(t, "the session has ended", func() bool {
		return r.ask(t, r.Pick("select count(*) from pg_stat_activity where pid = %d",
			"select count(*) from information_schema.processlist where id = %d"), session) == 0
	})
}

// plain opens database/sql on the bare driver.
func (r *rig) plain(t *testing.T, options string) *sql.DB {
	t.Helper()
	db, err := sql.Open(r.Pick("pgx", "mysql"), r.node.DriverDSN()+options)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

// scene is a pool behind a proxy, with hits empty. Its view is that of the alias
// Slow, and other is that of Fast.
type scene struct {
	*rig
	h.View
	t     *testing.T
	ctx   context.Context
	svc   *h.Service
	other h.View
	proxy *testdb.Proxy
}

// open makes a scene. The URL of p holds only options. Periodic probes, EFM and
// connect timeouts are out of the way, so that none hides a fault or causes one
// on a busy machine.
func (r *rig) open(t *testing.T, p alias.Pool, opts ...pool.Option) *scene {
	t.Helper()
	r.admin(t, "delete from hits")
	proxy := h.Proxy(t, r.node)
	options := strings.TrimSuffix(r.Pick("sslmode=disable&", "multiStatements=true&")+p.URL, "&")
	p.URL = r.URLFor(proxy.Addr) + "?" + options
	p.ConnectTimeout, p.Topology.Refresh, p.EFM.Enabled = h.Patience/3, time.Hour, new(false)
	svc := r.Open(t, h.Config(p), opts...)
	return &scene{rig: r, View: svc.View("Slow"), t: t, ctx: h.Context(t), svc: svc, other: svc.View("Fast"), proxy: proxy}
}

// run runs a subtest in a scene with the default settings.
func (r *rig) run(t *testing.T, name string, test func(*testing.T, *scene)) {
	t.Run(name, func(t *testing.T) { test(t, r.open(t, alias.Pool{})) })
}

// hit adds a row to hits.
func (s *scene) hit(c h.Caller, id int) error {
	return c.Exec(s.ctx, fmt.Sprintf("insert into hits values (%d)", id))
}

// stored returns the committed rows of hits, once no transaction is writing there.
func (s *scene) stored() (ids []int) {
	s.t.Helper()
	tx, err := s.node.Admin().BeginTx(s.ctx, nil)
	require.NoError(s.t, err)
	defer func() { _ = tx.Rollback() }()
	if s.postgres() {
		_, err = tx.Exec("lock table hits in share mode")
		require.NoError(s.t, err)
	}
	rows, err := tx.Query("select id from hits order by id" + s.Pick("", " lock in share mode"))
	require.NoError(s.t, err)
	for rows.Next() {
		var id int
		require.NoError(s.t, rows.Scan(&id))
		ids = append(ids, id)
	}
	require.NoError(s.t, rows.Err())
	return ids
}

// count runs InTx, and returns how often it ran fn. The first run is number 1.
func (s *scene) count(fn func(tx h.Caller, run int) error) (runs int, err error) {
	err = s.InTx(s.ctx, func(tx h.Caller) error { runs++; return fn(tx, runs) })
	return runs, err
}

func (s *scene) pin() h.Pinned {
	s.t.Helper()
	c, err := s.Pin(s.ctx)
	require.NoError(s.t, err)
	s.t.Cleanup(c.Release)
	return c
}

func (s *scene) session(c h.Caller) int64 {
	s.t.Helper()
	id, err := c.SessionID(s.ctx)
	require.NoError(s.t, err)
	return id
}

func (s *scene) awaitFree() {
	s.t.Helper()
	h.Eventually(s.t, "every slot is free", func() bool { return s.svc.Alias("Slow").InUse == 0 })
}

// Updates that deadlock with a rival, when made in this order.
const (
	raiseFirst  = "update counters set n = n + 1 where id = 0"
	raiseSecond = "update counters set n = n + 1 where id = 1"
)

// holdSecond begins a transaction of the superuser that holds counter 1.
func (s *scene) holdSecond() *sql.Tx {
	s.t.Helper()
	tx, err := s.node.Admin().BeginTx(s.ctx, nil)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = tx.Rollback() })
	_, err = tx.Exec(raiseSecond)
	require.NoError(s.t, err)
	return tx
}

// rival makes InnoDB choose the next transaction that holds counter 0 and waits
// for counter 1 as the victim of a deadlock. The rival has written more, so it wins.
func (s *scene) rival() {
	s.t.Helper()
	waits := h.StatusQuery("global", "innodb_row_lock_waits")
	tx := s.holdSecond()
	_, err := tx.Exec("insert into items select seq from " + s.Series(100))
	require.NoError(s.t, err)
	before := s.ask(s.t, "%s", waits)
	var met atomic.Bool
	wait := h.Go(s.t, func() error {
		defer func() { _ = tx.Rollback() }()
		for now := before; now == before; time.Sleep(2 * time.Millisecond) {
			if err := tx.QueryRow(waits).Scan(&now); err != nil {
				return err
			}
		}
		met.Store(true)
		_, err := tx.Exec(raiseFirst)
		return err
	})
	s.t.Cleanup(func() {
		_ = wait() // the end of the test may have cut it short
		assert.True(s.t, met.Load(), "nobody waited for the rival")
	})
}
