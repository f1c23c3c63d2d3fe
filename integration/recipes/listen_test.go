package recipes

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

var postgres = h.Suite{Engine: dsn.Postgres}

// never is a time to renew that no test reaches, so that a renewal cannot hide a missed job.
const never = time.Hour

// startQueue starts a cluster with the page's tables. The table done has no key, so it
// would show a job that was handled twice.
func startQueue(t *testing.T, nodes int) *testdb.Cluster {
	c := postgres.Start(t, testdb.Options{Nodes: nodes})
	exec(t, c.Nodes[0], blocks(t, "sql")+"create table done (id bigserial, payload text)")
	return c
}

// listener is the recipe at work. It copies each job to the table done.
type listener struct {
	renew time.Duration
	// afterWrite runs in the handler, and afterDrain between a catch-up and the next wait. Each may be nil.
	afterWrite, afterDrain func() error

	idle atomic.Bool // it has caught up, and has not begun again
}

func (l *listener) start(t *testing.T, url string) (stop func()) {
	p, err := openAlias(t, postgres, url+patient).Pgxpool()
	require.NoError(t, err)
	return background(t, func(ctx context.Context) {
		handle := func(tx pgx.Tx, payload string) error {
			_, err := tx.Exec(ctx, "insert into done (payload) values ($1)", payload)
			if err == nil && l.afterWrite != nil {
				return l.afterWrite()
			}
			return err
		}
		catchUp := func() error {
			l.idle.Store(false)
			err := drain(ctx, p, handle)
			if err == nil && l.afterDrain != nil {
				err = l.afterDrain()
			}
			l.idle.Store(err == nil)
			return err
		}
		keepRunning(ctx, func() error { return listen(ctx, p, l.renew, catchUp) })
	})
}

// awaitDone waits until the listener is idle, and has handled just these jobs on n, in this order.
func (l *listener) awaitDone(t *testing.T, n *testdb.Node, want ...string) {
	t.Helper()
	var done []string
	h.Eventually(t, "the listener has caught up", func() bool {
		done = h.Column[string](t, n, "select payload from done order by id")
		return len(done) >= len(want) && l.idle.Load()
	})
	require.Equal(t, want, done)
}

const addJob = "insert into jobs (payload) values ($1)"

func TestListenFollowsTheWriter(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(context.Context, *testdb.Node) error{
		"killed":    func(_ context.Context, n *testdb.Node) error { n.Kill(); return nil },
		"frozen":    func(_ context.Context, n *testdb.Node) error { return n.Freeze() },
		"read-only": func(ctx context.Context, n *testdb.Node) error { return n.SetReadOnly(ctx, true) },
		"unfenced":  func(context.Context, *testdb.Node) error { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, c := h.Context(t), startQueue(t, 2)
			old, next := c.Nodes[0], c.Nodes[1]
			l := &listener{renew: never}
			l.start(t, c.URL())
			l.awaitDone(t, old)

			// With its trigger off, this is a job whose notification the listener never gets.
			exec(t, old, "set session_replication_role = replica; insert into jobs (payload) values ('missed')")
			require.NoError(t, c.WaitReplicated(ctx))
			require.NoError(t, fault(ctx, old))
			require.NoError(t, next.Promote(ctx))
			l.awaitDone(t, next, "missed")

			exec(t, next, addJob, "notified")
			l.awaitDone(t, next, "missed", "notified")
		})
	}
}

func TestListenMissesNoJob(t *testing.T) {
	t.Parallel()
	c := startQueue(t, 1)
	n := c.Nodes[0]
	run := func(name string, test func(*testing.T)) {
		t.Run(name, func(t *testing.T) {
			exec(t, n, "truncate jobs, done")
			test(t)
		})
	}

	run("one that commits after a higher id, while nobody listens", func(t *testing.T) {
		l := &listener{renew: never}
		l.start(t, c.URL())
		slow, err := n.Admin().BeginTx(h.Context(t), nil)
		require.NoError(t, err)
		_, err = slow.Exec(addJob, "low id")
		require.NoError(t, err)
		exec(t, n, addJob, "high id")
		l.awaitDone(t, n, "high id")
		require.NoError(t, n.KillConnections(h.Context(t)))
		require.NoError(t, slow.Commit())
		l.awaitDone(t, n, "high id", "low id")
	})

	run("one that commits just after the catch-up", func(t *testing.T) {
		var added atomic.Bool
		l := &listener{renew: never, afterDrain: func() (err error) {
			if !added.Swap(true) {
				_, err = n.Admin().ExecContext(t.Context(), addJob, "late")
			}
			return err
		}}
		l.start(t, c.URL())
		l.awaitDone(t, n, "late")
	})

	run("one whose handler fails after its write", func(t *testing.T) {
		exec(t, n, addJob, "again")
		var runs atomic.Int64
		l := &listener{renew: never, afterWrite: func() error {
			if runs.Add(1) == 1 {
				return errors.New("not now")
			}
			return nil
		}}
		l.start(t, c.URL())
		l.awaitDone(t, n, "again")
		assert.EqualValues(t, 2, runs.Load())
	})

	run("one whose notification a firewall drops", func(t *testing.T) {
		proxy := h.Proxy(t, n)
		var subscribed, dropped atomic.Int64 // numbers of connections
		proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
			if bytes.Contains(chunk.Data, []byte("listen jobs")) {
				subscribed.Store(int64(chunk.Conn))
			}
			if int64(chunk.Conn) == dropped.Load() {
				return testdb.Swallow
			}
			return testdb.Pass
		})
		l := &listener{renew: 2 * time.Second, afterDrain: func() (err error) {
			if dropped.CompareAndSwap(0, subscribed.Load()) {
				_, err = n.Admin().ExecContext(t.Context(), addJob, "unheard")
			}
			return err
		}}
		l.start(t, c.URLFor(proxy.Addr))
		l.awaitDone(t, n, "unheard")
	})

	run("two listeners share the jobs, and leave no subscription", func(t *testing.T) {
		first, second := &listener{renew: never}, &listener{renew: never}
		stopFirst, stopSecond := first.start(t, c.URL()), second.start(t, c.URL())
		first.awaitDone(t, n)
		second.awaitDone(t, n)
		exec(t, n, "insert into jobs (payload) select generate_series(1, 200)")
		h.Eventually(t, "no job is left", func() bool { return h.Column[int](t, n, "select id from jobs") == nil })
		done := h.Column[int](t, n, "select payload::int from done order by 1")
		assert.Len(t, done, 200)
		assert.Len(t, slices.Compact(done), 200)

		stopFirst()
		stopSecond()
		h.Eventually(t, "no session listens", func() bool {
			return h.Column[int](t, n, "select pid from pg_stat_activity where query = 'listen jobs'") == nil
		})
	})
}
