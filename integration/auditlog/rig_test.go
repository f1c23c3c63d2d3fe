// Package auditlog tests package audit on real servers.
package auditlog

import (
	"context"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const patience = time.Minute

// site is a cluster, a configuration for it, and the entries acknowledged so far.
type site struct {
	*testing.T
	*testdb.Cluster
	node *testdb.Node // the writer
	cfg  alias.Config

	mu    sync.Mutex
	acked []string

	said transcript // the log of its services
}

// transcript collects a log.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(line []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(line)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

func config(url, dir string) alias.Config {
	return alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: url}},
		Aliases: map[string]alias.Alias{"Audit": {Pool: "main", FailFast: true}},
		Audit: alias.Audit{
			Alias: "Audit", FailedDir: dir, WriteTimeout: patience, MaxFileMB: 1,
			Loggers: map[string]alias.Logger{"Security": {WaitBetweenRetries: 50 * time.Millisecond}},
		},
	}
}

func newSite(t *testing.T, engine dsn.Engine, opts testdb.Options) *site {
	testdb.SkipIfShort(t)
	cluster, err := testdb.Start(t.Context(), engine, opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, cluster.Close()) })
	return &site{T: t, Cluster: cluster, node: cluster.Nodes[0], cfg: config(cluster.URL(), t.TempDir())}
}

func onBoth(t *testing.T, opts testdb.Options, test func(*site)) {
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		t.Run(string(engine), func(t *testing.T) { test(newSite(t, engine, opts)) })
	}
}

// pick returns the one for the site's engine.
func (s *site) pick(postgres, mysql string) string {
	return map[dsn.Engine]string{dsn.Postgres: postgres, dsn.MySQL: mysql}[s.Engine]
}

func (s *site) setURL(url string) { s.cfg.Pools["main"] = alias.Pool{URL: url} }

// service is one running user of the audit trail.
type service struct {
	*audit.Trail
	site *site
	log  *audit.Logger
	reg  *pool.Registry
	db   *pool.DB
	stop func()
}

func (s *site) open(opts ...pool.Option) *service {
	reg, err := pool.Open(s.cfg, append(opts, pool.WithLogger(slog.New(slog.NewTextHandler(io.MultiWriter(s.Output(), &s.said), nil))))...)
	require.NoError(s, err)
	v := &service{site: s, reg: reg}
	v.Trail, err = audit.Open(reg, s.cfg.Audit)
	require.NoError(s, err)
	v.log, err = v.Logger("Security")
	require.NoError(s, err)
	v.db, err = reg.Get("Audit")
	require.NoError(s, err)
	v.stop = sync.OnceFunc(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		assert.NoError(s, v.Close(ctx))
		assert.NoError(s, reg.Close(ctx))
	})
	s.Cleanup(v.stop)
	return v
}

// write logs an entry, which must be acknowledged, and returns its ID.
func (v *service) write(ctx context.Context, e audit.Entry) string {
	if e.ID == "" {
		e.ID = uuid.NewString()
	}
	if assert.NoError(v.site, v.log.Log(ctx, e)) {
		v.site.ack(e.ID)
	}
	return e.ID
}

func (v *service) writeMany(ctx context.Context, n int) {
	var callers sync.WaitGroup
	for range n {
		callers.Go(func() { v.write(ctx, audit.Entry{Action: "many"}) })
	}
	callers.Wait()
}

// load logs from 16 callers until the result is called.
func (v *service) load() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var callers sync.WaitGroup
	for range 16 {
		callers.Go(func() {
			for ctx.Err() == nil {
				v.write(context.Background(), audit.Entry{Action: "load"})
			}
		})
	}
	stop = func() { cancel(); callers.Wait() }
	v.site.Cleanup(stop)
	return stop
}

// ended is a context that sends an entry straight to the file.
func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func (s *site) ack(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.acked = append(s.acked, id)
}

func (s *site) await(what string, condition func() bool) {
	s.Helper()
	require.Eventually(s, condition, patience, 10*time.Millisecond, what)
}

func (s *site) admin(statements ...string) {
	s.Helper()
	for _, statement := range statements {
		_, err := s.node.Admin().ExecContext(s.Context(), statement)
		require.NoError(s, err, statement)
	}
}

// enforcesChecks is false for an old MySQL, which reads a CHECK constraint and ignores it.
func (s *site) enforcesChecks() bool {
	return s.Engine == dsn.Postgres || !testdb.MySQLVersion().Before(8, 0, 16)
}

// count runs a query for one number as the administrator.
func (s *site) count(query string) (n int) {
	s.Helper()
	require.NoError(s, s.node.Observer().QueryRowContext(s.Context(), query).Scan(&n), query)
	return n
}

// grantOnly leaves the user no other privileges on the table than these.
func (s *site) grantOnly(privileges string) {
	user := "app"
	if s.Engine == dsn.Postgres {
		s.admin("REVOKE ALL ON audit_log FROM app")
	} else {
		require.NoError(s, s.node.Admin().QueryRowContext(s.Context(), "SELECT concat('app@', quote(host)) FROM mysql.user WHERE user = 'app'").Scan(&user))
		s.admin("REVOKE ALL PRIVILEGES, GRANT OPTION FROM " + user)
	}
	s.admin("GRANT " + privileges + " ON audit_log TO " + user)
}

// createTable makes the table as an administrator would, with edits to the DDL.
func (s *site) createTable(oldNew ...string) {
	ddl, err := audit.Schema(string(s.Engine), "audit_log")
	require.NoError(s, err)
	s.admin(strings.NewReplacer(oldNew...).Replace(ddl))
}

// ids returns the sorted IDs in the table.
func (s *site) ids() (ids []string, err error) {
	rows, err := s.node.Observer().QueryContext(s.Context(), "SELECT id FROM audit_log")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var id string
		if err := rows.Scan(&id); err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	slices.Sort(ids)
	return ids, rows.Err()
}

// settle waits until each acknowledged entry is in the table once. The table
// may hold up to spare others, whose callers died before they were told.
func (s *site) settle(v *service, spare int) {
	s.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	require.NotEmpty(s, s.acked)
	require.EventuallyWithT(s, func(c *assert.CollectT) {
		require.Zero(c, v.Stats().Backlog, "backlog")
		ids, err := s.ids()
		require.NoError(c, err)
		var lost int
		for _, id := range s.acked {
			if _, found := slices.BinarySearch(ids, id); !found {
				lost++
			}
		}
		require.Zero(c, lost, "lost, of %d", len(s.acked))
		require.LessOrEqual(c, len(ids), len(s.acked)+spare, "doubled")
	}, patience, 50*time.Millisecond)
}

func (s *site) files(prefix string) []string {
	paths, err := filepath.Glob(filepath.Join(s.cfg.Audit.FailedDir, prefix+"*"))
	require.NoError(s, err)
	return paths
}
