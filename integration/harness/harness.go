// Package harness runs one test on every engine and view, against real servers.
package harness

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// Patience bounds every wait for something that must happen. It is no measure
// of speed: only a hang should reach it.
const Patience = 60 * time.Second

// Suite is one engine, seen through one view.
type Suite struct {
	Engine dsn.Engine
	// Native selects the pgx view.
	Native bool
}

// Engines runs test once for each engine, on the database/sql view.
func Engines(t *testing.T, test func(*testing.T, Suite)) {
	t.Run("postgres", func(t *testing.T) { test(t, Suite{Engine: dsn.Postgres}) })
	t.Run(Flavour("mariadb", "mysql"), func(t *testing.T) { test(t, Suite{Engine: dsn.MySQL}) })
}

// Views runs test for each engine and each view that it has.
func Views(t *testing.T, test func(*testing.T, Suite)) {
	Engines(t, test)
	t.Run("pgx", func(t *testing.T) { test(t, Suite{Engine: dsn.Postgres, Native: true}) })
}

// Pick returns the one of two statements that is in the suite's dialect.
func (s Suite) Pick(postgres, mysql string) string {
	if s.Engine == dsn.Postgres {
		return postgres
	}
	return mysql
}

// Context ends after Patience, or with the test.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Within returns a context with a caller's deadline.
func Within(t testing.TB, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits for a condition, on the test's own goroutine.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	// A look may cost a login, so a long wait has longer pauses.
	for began := time.Now(); !holds(); time.Sleep(min(5*time.Millisecond+time.Since(began)/10, 50*time.Millisecond)) {
		require.Less(t, time.Since(began), Patience, "waited in vain until %s", what)
	}
}

// Go runs call in the background. The result waits for its error.
func Go(t testing.TB, call func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		t.Helper()
		select {
		case err := <-done:
			return err
		case <-time.After(Patience):
			require.FailNow(t, "the call hangs")
			return nil
		}
	}
}

// SQLState returns the SQLSTATE of err, if it has one.
func SQLState(err error) string {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	return ""
}

// Start starts a cluster with the table items (id bigint primary key).
func (s Suite) Start(t testing.TB, opts testdb.Options) *testdb.Cluster {
	t.Helper()
	testdb.SkipIfShort(t)
	s.SkipWithoutTLS(t, opts)
	ctx := Context(t)
	c, err := testdb.Start(ctx, s.Engine, opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	_, err = c.Nodes[0].Admin().ExecContext(ctx, "create table items (id bigint primary key)")
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(ctx))
	return c
}

// Count returns the number of items on a node, as its superuser sees them.
func Count(t testing.TB, n *testdb.Node) (count int) {
	t.Helper()
	require.NoError(t, n.Observer().QueryRowContext(Context(t), "select count(*) from items").Scan(&count))
	return count
}

// Proxy starts a proxy to a node.
func Proxy(t testing.TB, n *testdb.Node) *testdb.Proxy {
	t.Helper()
	p, err := testdb.NewProxy(n.Addr)
	require.NoError(t, err)
	t.Cleanup(p.Close)
	return p
}

// Column returns the only column of a query, which the node's superuser runs.
func Column[T any](t testing.TB, n *testdb.Node, query string, args ...any) (values []T) {
	t.Helper()
	rows, err := n.Observer().QueryContext(Context(t), query, args...)
	require.NoError(t, err)
	defer rows.Close()
	for rows.Next() {
		var value T
		require.NoError(t, rows.Scan(&value))
		values = append(values, value)
	}
	require.NoError(t, rows.Err())
	return values
}

// Config puts two aliases on the pool "main": Fast has fail_fast, and Slow has not.
func Config(p alias.Pool) alias.Config {
	return alias.Config{
		Pools:   map[string]alias.Pool{"main": p},
		Aliases: map[string]alias.Alias{"Fast": {Pool: "main", FailFast: true}, "Slow": {Pool: "main"}},
	}
}

// Service is an open registry, with its log.
type Service struct {
	*pool.Registry
	t     testing.TB
	suite Suite

	mu  sync.Mutex
	log bytes.Buffer
}

// Open opens a registry that is closed with the test. Its log must never show
// the password, and is printed if the test fails.
func (s Suite) Open(t testing.TB, cfg alias.Config, opts ...pool.Option) *Service {
	t.Helper()
	svc := &Service{t: t, suite: s}
	logger := slog.New(slog.NewTextHandler(logWriter{svc}, nil))
	reg, err := pool.Open(cfg, append([]pool.Option{pool.WithLogger(logger)}, opts...)...)
	require.NoError(t, err)
	svc.Registry = reg
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), Patience/6)
		defer cancel()
		assert.NoError(t, reg.Close(ctx), "the test or the pool has leaked a connection")
		assert.NotContains(t, svc.Log(), testdb.Password[:8])
		if t.Failed() {
			t.Log("\n" + svc.Log())
		}
	})
	return svc
}

type logWriter struct{ *Service }

func (w logWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.Write(p)
}

// Log returns what has been logged so far.
func (s *Service) Log() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

// DB returns an alias.
func (s *Service) DB(name string) *pool.DB {
	s.t.Helper()
	db, err := s.Get(name)
	require.NoError(s.t, err)
	return db
}

// Alias returns the stats of an alias.
func (s *Service) Alias(name string) pool.AliasStats {
	for _, a := range s.Stats().Aliases {
		if a.Name == name {
			return a
		}
	}
	require.FailNow(s.t, "no such alias", name)
	return pool.AliasStats{}
}

// HeldBack counts the callers of an alias who wait for a suitable host or at its cap, and not
// for a host's connection. No other alias may be queued at a host.
func (s *Service) HeldBack(name string) (callers int) {
	stats := s.Stats()
	for _, a := range stats.Aliases {
		if a.Name == name {
			callers = a.Waiting
		}
	}
	for _, p := range stats.Pools {
		for _, h := range p.Hosts {
			callers -= h.Waiting
		}
	}
	return callers
}

// Host returns the stats of the host at addr, in whichever pool has it.
func (s *Service) Host(addr dsn.Addr) pool.HostStats {
	for _, p := range s.Stats().Pools {
		for _, h := range p.Hosts {
			if h.Addr == addr.String() {
				return h
			}
		}
	}
	return pool.HostStats{}
}

// AwaitHost waits until the host at addr is in a state.
func (s *Service) AwaitHost(addr dsn.Addr, state pool.HostState) {
	s.t.Helper()
	Eventually(s.t, addr.String()+" is "+string(state), func() bool { return s.Host(addr).State == state })
}

// Events returns the recent events of a kind.
func (s *Service) Events(kind pool.EventKind) (events []pool.Event) {
	for _, e := range s.RecentEvents() {
		if e.Kind == kind {
			events = append(events, e)
		}
	}
	return events
}
