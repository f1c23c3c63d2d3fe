// Package writer tests that calls follow the writer through every failure, on
// real servers: the topology monitor, failover and EFM.
package writer

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"flag"
	"fmt"
	"log"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

func TestMain(m *testing.M) {
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "6"); err != nil {
		log.Fatal(err)
	}
	goleak.VerifyTestMain(m)
}

// never is a period that does not end within a test.
const never = time.Hour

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

// onViews runs test on a cluster of its own for each engine and view.
func onViews(t *testing.T, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, testdb.Options{Nodes: nodes})) })
}

// onEngines is onViews for what happens below the views.
func onEngines(t *testing.T, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, testdb.Options{Nodes: nodes})) })
}

func (r *rig) postgres() bool { return r.Suite.Engine == dsn.Postgres }

// id returns a key that no item has.
func (r *rig) id() int64 { return r.ids.Add(1) }

// open opens a pool, by default on all nodes. The view is the alias that waits.
// Unless the test is about them, periodic probes and connect timeouts are out
// of the way, so that neither hides a fault nor causes one on a busy machine.
func (r *rig) open(t *testing.T, p alias.Pool, opts ...pool.Option) (*h.Service, h.View) {
	t.Helper()
	if p.URL == "" {
		p.URL = r.URL()
	}
	if p.ConnectTimeout == 0 {
		p.ConnectTimeout = h.Patience / 3
	}
	if p.Topology.Refresh == 0 {
		p.Topology.Refresh = never
	}
	svc := r.Open(t, h.Config(p), opts...)
	return svc, svc.View("Slow")
}

// serve is open for a pool that has been used, and knows every host.
func (r *rig) serve(t *testing.T, p alias.Pool, opts ...pool.Option) (*h.Service, h.View) {
	t.Helper()
	svc, v := r.open(t, p, opts...)
	h.Eventually(t, "every host has answered", func() bool {
		for _, host := range svc.Stats().Pools[0].Hosts {
			if host.State != pool.HostWriter && host.State != pool.HostReader {
				return false
			}
		}
		return true
	})
	require.NoError(t, v.Ping(h.Context(t)))
	return svc, v
}

// refreshing is the topology of a pool that needs no call to learn of a change.
var refreshing = topology.Config{Refresh: 50 * time.Millisecond}

func probes(svc *h.Service) int64 { return svc.Stats().Pools[0].Probes }

// awaitProbes lets the monitors ask n more times.
func awaitProbes(t *testing.T, svc *h.Service, n int64) {
	t.Helper()
	goal := probes(svc) + n
	h.Eventually(t, "the hosts have been probed", func() bool { return probes(svc) >= goal })
}

func awaitWaiting(t *testing.T, svc *h.Service, n int) {
	t.Helper()
	h.Eventually(t, "the callers wait for a host", func() bool { return svc.HeldBack("Slow") == n })
}

func awaitEvent(t *testing.T, svc *h.Service, kind pool.EventKind) pool.Event {
	t.Helper()
	h.Eventually(t, "there is an event "+string(kind), func() bool { return len(svc.Events(kind)) > 0 })
	return svc.Events(kind)[0]
}

// ask runs a query for one number as the superuser.
func ask(t *testing.T, n *testdb.Node, format string, args ...any) (value int) {
	t.Helper()
	require.NoError(t, n.Observer().QueryRowContext(h.Context(t), fmt.Sprintf(format, args...)).Scan(&value))
	return value
}

func admin(t *testing.T, n *testdb.Node, statement string) {
	t.Helper()
	_, err := n.Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
}

func has(t *testing.T, n *testdb.Node, id int64) bool {
	t.Helper()
	return ask(t, n, "select count(*) from items where id = %d", id) > 0
}

func awaitConnections(t *testing.T, n *testdb.Node, want int) {
	t.Helper()
	h.Eventually(t, fmt.Sprintf("%s has %d connections", n, want), func() bool {
		count, err := n.Connections(h.Context(t))
		require.NoError(t, err)
		return count == want
	})
}

// awaitSleepers waits until n calls of Sleep are running on the first node.
func (r *rig) awaitSleepers(t *testing.T, n int) {
	t.Helper()
	h.Eventually(t, "the slow calls are running", func() bool {
		return n == ask(t, r.Nodes[0], "%s", r.Pick(
			"select count(*) from pg_stat_activity where wait_event = 'PgSleep'",
			"select count(*) from information_schema.processlist where state = 'User sleep'"))
	})
}

// writesTo checks that a write succeeds, and lands on n.
func (r *rig) writesTo(t *testing.T, c h.Caller, n *testdb.Node) {
	t.Helper()
	id := r.id()
	require.NoError(t, c.Insert(h.Context(t), id))
	require.True(t, has(t, n, id), "the write is not on %s", n)
	port, err := c.Port(h.Context(t))
	require.NoError(t, err)
	require.Equal(t, n.Addr.Port, port)
}

func (r *rig) promote(t *testing.T, n *testdb.Node) {
	t.Helper()
	require.NoError(t, n.Promote(h.Context(t)))
}

// crash kills a node once its standbys have all that it has committed.
func (r *rig) crash(t *testing.T, n *testdb.Node) {
	t.Helper()
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	n.Kill()
}

func pin(t *testing.T, v h.View) h.Pinned {
	t.Helper()
	c, err := v.Pin(t.Context())
	require.NoError(t, err)
	t.Cleanup(c.Release)
	return c
}

// begin starts a transaction that has no deadline, and ends with the test at the latest.
func begin(t *testing.T, on func(context.Context) (h.Tx, error)) h.Tx {
	t.Helper()
	tx, err := on(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { _ = tx.Rollback() })
	return tx
}

var states = map[error]string{failover.ErrReconnected: "08S02", failover.ErrTxUnknown: "08007", failover.ErrFailed: "08001"}

// is checks that err is the failover errors given and no other, and has the
// SQLSTATE of the first.
func is(t *testing.T, err error, want ...error) {
	t.Helper()
	require.Error(t, err)
	for kind := range states {
		require.Equal(t, errors.Is(errors.Join(want...), kind), errors.Is(err, kind), "whether it matches %q: %v", kind, err)
	}
	assert.Equal(t, states[want[0]], h.SQLState(err), "%v", err)
	assert.NotErrorIs(t, err, failfast.ErrTripped)
	assert.NotErrorIs(t, err, driver.ErrBadConn, "database/sql would make the call again")
	assert.NotContains(t, err.Error(), testdb.Password[:8])
	if errors.Is(err, failover.ErrTxUnknown) {
		assert.False(t, pool.SafeToRetry(err), "%v", err)
	}
}

// tap is a proxy to the first node that breaks connections at a chosen word.
type tap struct {
	*testdb.Proxy
	url string
}

func (r *rig) tap(t *testing.T) tap {
	t.Helper()
	p := h.Proxy(t, r.Nodes[0])
	return tap{p, r.URLFor(p.Addr)}
}

func says(chunk testdb.Chunk, word string) bool {
	return chunk.ToServer && strings.Contains(strings.ToLower(string(chunk.Data)), word)
}

// onRequest judges the next request that holds word.
func (p tap) onRequest(word string, verdict testdb.Verdict) {
	var done atomic.Bool
	p.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if says(chunk, word) && !done.Swap(true) {
			return verdict
		}
		return testdb.Pass
	})
}

// onReply judges the reply to the next request that holds word, and closes the
// channel when it does.
func (p tap) onReply(word string, verdict testdb.Verdict) <-chan struct{} {
	var conn atomic.Int64
	judged := make(chan struct{})
	p.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if says(chunk, word) {
			conn.CompareAndSwap(0, int64(chunk.Conn))
		}
		if !chunk.ToServer && conn.CompareAndSwap(int64(chunk.Conn), -1) {
			close(judged)
			return verdict
		}
		return testdb.Pass
	})
	return judged
}

func await(t *testing.T, done <-chan struct{}) {
	t.Helper()
	select {
	case <-done:
	case <-time.After(h.Patience):
		require.FailNow(t, "waited in vain")
	}
}

func sqlConn(t *testing.T, v h.View) *sql.Conn {
	t.Helper()
	c, err := v.DB.Conn(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}
