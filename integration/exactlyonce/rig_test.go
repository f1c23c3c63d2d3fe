// Package exactlyonce compares what the callers of an alias with exactly_once are told
// with what is in the database, on real servers.
package exactlyonce

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"log"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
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

// rig is a cluster with a proxy before each node. Its table hits has no key that would
// refuse a second write.
type rig struct {
	h.Suite
	*testdb.Cluster
	proxies []*testdb.Proxy
	proxy   *testdb.Proxy // the first
	ids     atomic.Int64
}

func start(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	t.Helper()
	r := &rig{Suite: s, Cluster: s.Start(t, opts)}
	r.admin(t, 0, "create table hits (id bigint)")
	r.admin(t, 0, "create table counters (id int primary key, n bigint)")
	r.admin(t, 0, "insert into counters values (1, 0)")
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	for _, n := range r.Nodes {
		r.proxies = append(r.proxies, h.Proxy(t, n))
	}
	r.proxy = r.proxies[0]
	return r
}

func onViews(t *testing.T, opts testdb.Options, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, opts)) })
}

// onEngines is onViews for what happens below the views.
func onEngines(t *testing.T, opts testdb.Options, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, opts)) })
}

func onPgx(t *testing.T) *rig {
	t.Parallel()
	return start(t, h.Suite{Engine: dsn.Postgres, Native: true}, oneNode)
}

var oneNode, twoNodes = testdb.Options{}, testdb.Options{Nodes: 2}

func (r *rig) postgres() bool { return r.Suite.Engine == dsn.Postgres }
func (r *rig) id() int64      { return r.ids.Add(1) }

// url leads through the proxies, which can read along.
func (r *rig) url() string {
	var addrs []dsn.Addr
	for _, p := range r.proxies {
		addrs = append(addrs, p.Addr)
	}
	return r.URLFor(addrs...) + "?sslmode=disable"
}

func (r *rig) config(p alias.Pool) alias.Config {
	p.URL, p.ConnectTimeout = cmp.Or(p.URL, r.url()), h.Patience/3
	p.Failover.ReconnectInterval = 10 * time.Millisecond
	return alias.Config{Pools: map[string]alias.Pool{"main": p}, Aliases: map[string]alias.Alias{
		"Once": {Pool: "main", ExactlyOnce: true}, "Plain": {Pool: "main"},
	}}
}

// open returns the alias Once, unused.
func (r *rig) open(t *testing.T, p alias.Pool, opts ...pool.Option) (*h.Service, h.View) {
	svc := r.Open(t, r.config(p), opts...)
	return svc, svc.View("Once")
}

// serve is open for a pool that knows its hosts, all of which have the commit table.
func (r *rig) serve(t *testing.T, p alias.Pool, opts ...pool.Option) (*h.Service, h.View) {
	t.Helper()
	svc, v := r.open(t, p, opts...)
	require.NoError(t, v.Exec(h.Context(t), addHit, r.id()))
	r.awaitHosts(t, svc)
	return svc, v
}

func (r *rig) awaitHosts(t *testing.T, svc *h.Service) {
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	h.Eventually(t, "every host has answered", func() bool {
		return !slices.ContainsFunc(svc.Stats().Pools[0].Hosts, func(host pool.HostStats) bool { return host.State == pool.HostUnknown })
	})
}

const (
	addHit    = "insert into hits values (?)"
	increment = "update counters set n = n + 1 where id = 1"
)

func (r *rig) admin(t *testing.T, node int, statement string) {
	t.Helper()
	_, err := r.Nodes[node].Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
}

func (r *rig) count(t *testing.T, node int, format string, args ...any) (n int) {
	assert.NoError(t, r.Nodes[node].Observer().QueryRowContext(h.Context(t), fmt.Sprintf(format, args...)).Scan(&n))
	return n
}

func (r *rig) hits(t *testing.T, node int, id int64) int {
	return r.count(t, node, "select count(*) from hits where id = %d", id)
}

// markers counts the rows of the commit table, without its header.
func (r *rig) markers(t *testing.T) int {
	return r.count(t, 0, "select count(*) from standfast_commits where format_version is null")
}

// transact writes in a transaction of the caller's own.
func transact(ctx context.Context, begin func(context.Context) (h.Tx, error), id int64) error {
	tx, err := begin(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := tx.Exec(ctx, addHit, id); err != nil {
		return err
	}
	return tx.Commit()
}

func sends(c testdb.Chunk, text string) bool {
	return c.ToServer && bytes.Contains(bytes.ToLower(c.Data), []byte(text))
}

func isCommit(c testdb.Chunk) bool {
	return c.ToServer && bytes.HasSuffix(bytes.TrimRight(bytes.ToLower(c.Data), "\x00"), []byte("commit"))
}

func isTombstone(c testdb.Chunk) bool { return sends(c, ".asked + 1") && !sends(c, "explain") }

// isRecovery reports whether a chunk settles a commit or is about to end its session. Holding both
// back lets a test decide what comes first, however slow the machine.
func isRecovery(c testdb.Chunk) bool {
	return isTombstone(c) || sends(c, "pg_terminate_backend") || sends(c, "select command, state from")
}

// loseReply cuts the next connection that sends a matching chunk, when the server begins to
// answer. It calls before first, if that is not nil.
func loseReply(p *testdb.Proxy, matches func(testdb.Chunk) bool, before func()) (lost func() bool) {
	const done = -1
	var conn atomic.Int64
	p.Intercept(func(c testdb.Chunk) testdb.Verdict {
		switch {
		case matches(c):
			conn.CompareAndSwap(0, int64(c.Conn))
		case !c.ToServer && conn.CompareAndSwap(int64(c.Conn), done):
			if before != nil {
				before()
			}
			return testdb.Cut
		}
		return testdb.Pass
	})
	return func() bool { return conn.Load() == done }
}

// cutAt cuts the next connection that sends a matching chunk, which the server does not get.
func cutAt(p *testdb.Proxy, matches func(testdb.Chunk) bool) (cut func() bool) {
	var done atomic.Bool
	p.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if matches(c) && !done.Swap(true) {
			return testdb.Cut
		}
		return testdb.Pass
	})
	return done.Load
}

// await waits for a signal from a proxy's goroutine.
func await(t *testing.T, what string, signal <-chan struct{}) {
	t.Helper()
	select {
	case <-signal:
	case <-time.After(h.Patience):
		require.FailNow(t, "waited in vain until "+what)
	}
}

// halfOpen is a dialer whose connections can break on the client's side alone. The server
// then keeps the session, and can still be sent what the client wrote last.
type halfOpen struct {
	// silent connections give the client no error either.
	silent bool

	mu       sync.Mutex
	matches  func(testdb.Chunk) bool
	deliver  bool
	held     []byte
	orphaned net.Conn
}

// breakAt breaks the next connection that sends a matching chunk. The server gets the chunk
// at once if deliver is true, and otherwise by release.
func (o *halfOpen) breakAt(t *testing.T, matches func(testdb.Chunk) bool, deliver bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.matches, o.deliver, o.orphaned = matches, deliver, nil
	t.Cleanup(func() {
		if conn := o.orphan(); conn != nil {
			_ = conn.Close()
		}
	})
}

func (o *halfOpen) orphan() net.Conn {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.orphaned
}

// release delivers the held chunk, and waits until the server has answered it or hung up.
func (o *halfOpen) release() {
	conn := o.orphan()
	_ = conn.SetDeadline(time.Now().Add(h.Patience))
	if _, err := conn.Write(o.held); err == nil {
		_, _ = conn.Read(make([]byte, 1))
	}
}

func (o *halfOpen) option() pool.Option {
	return pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &halfOpenConn{Conn: conn, owner: o}, nil
	})
}

type halfOpenConn struct {
	net.Conn
	owner          *halfOpen
	broken, closed atomic.Bool
}

func (c *halfOpenConn) Write(p []byte) (int, error) {
	o := c.owner
	o.mu.Lock()
	breaks := o.matches != nil && o.matches(testdb.Chunk{ToServer: true, Data: p})
	if breaks {
		o.matches, o.orphaned, o.held = nil, c.Conn, bytes.Clone(p)
		c.broken.Store(true)
	}
	deliver := o.deliver
	o.mu.Unlock()
	if c.broken.Load() && (!breaks || !deliver) {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func (c *halfOpenConn) Read(p []byte) (int, error) {
	for c.broken.Load() {
		if !c.owner.silent || c.closed.Load() {
			return 0, syscall.ECONNRESET
		}
		if _, err := c.Conn.Read(p); err != nil {
			return 0, err
		}
	}
	return c.Conn.Read(p)
}

func (c *halfOpenConn) Close() error {
	if c.closed.Store(true); c.broken.Load() {
		if c.owner.silent {
			return c.SetReadDeadline(time.Now())
		}
		return nil
	}
	return c.Conn.Close()
}
