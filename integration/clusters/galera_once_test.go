//go:build clusters

package clusters

import (
	"bytes"
	"context"
	"database/sql"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// The table hits has no key on id, so a write made twice shows as two rows.
const addHit = "INSERT INTO hits (id) VALUES (?)"

// onceCluster is a Galera cluster for aliases with exactly_once. Every write has an id of its own.
type onceCluster struct {
	*galera
	ids atomic.Int64
}

func TestGaleraExactlyOnce(t *testing.T) {
	t.Parallel()
	g := &onceCluster{galera: startGalera(t)}
	g.nodes[0].exec(t, "CREATE TABLE hits (n serial PRIMARY KEY, id bigint NOT NULL)", "CREATE TABLE gate (n serial PRIMARY KEY)")
	t.Run("a commit is lost", g.testLostCommits)
	t.Run("a commit is settled on a node that lags", g.testSettlingOnALaggingNode)
	t.Run("a commit comes late", g.testLateCommits)
	t.Run("a commit is cut off from the peers", g.testCommitCutOff)
	t.Run("under load", g.testFaultsUnderLoad)
}

// writeFunc is a way to add a hit.
type writeFunc func(ctx context.Context, db *pool.DB, id int64) error

func byStatement(ctx context.Context, db *pool.DB, id int64) error {
	_, err := db.ExecContext(ctx, addHit, id)
	return err
}

func byInTx(ctx context.Context, db *pool.DB, id int64) error {
	return db.InTx(ctx, nil, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, addHit, id)
		return err
	})
}

func byOwnTx(ctx context.Context, db *pool.DB, id int64) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if _, err := tx.ExecContext(ctx, addHit, id); err != nil {
		return err
	}
	return tx.Commit()
}

// eachWrite runs test for each way to write. runsAgain is false for the way in which a
// transaction that did not commit is left to the caller.
func eachWrite(t *testing.T, name string, test func(t *testing.T, write writeFunc, runsAgain bool)) {
	t.Run(name+", one statement", func(t *testing.T) { test(t, byStatement, true) })
	t.Run(name+", InTx", func(t *testing.T) { test(t, byInTx, true) })
	t.Run(name+", own transaction", func(t *testing.T) { test(t, byOwnTx, false) })
}

func (g *onceCluster) testLostCommits(t *testing.T) {
	for name, tc := range map[string]struct {
		lose     commitPart
		nodeGone bool
	}{
		"the reply":                {commitReply, false},
		"the reply and the node":   {commitReply, true},
		"the request":              {commitRequest, false},
		"the request and the node": {commitRequest, true},
	} {
		eachWrite(t, name, func(t *testing.T, write writeFunc, runsAgain bool) {
			svc, proxy := g.openProxied(t)
			db, ctx, id := svc.DB("Once"), harness.Context(t), g.ids.Add(1)
			held := holdCommit(t, proxy, tc.lose, testdb.Cut)
			wait := harness.Go(t, func() error { return write(ctx, db, id) })
			held.await(t)
			if tc.nodeGone {
				loseNode(proxy)
			}
			held.release()
			g.assertOutcome(t, id, wait(), tc.lose == commitReply || runsAgain)
			assert.EqualValues(t, 1, svc.Alias("Once").Settled)
			assert.Equal(t, tc.nodeGone, svc.Host(g.nodes[1].addr).State == pool.HostWriter, "whether the pool has moved")
		})
	}
}

// The second node shows no marker, though the commit has happened. Galera must refuse the tombstone.
func (g *onceCluster) testSettlingOnALaggingNode(t *testing.T) {
	svc, proxy := g.openProxied(t)
	db, ctx, id := svc.DB("Once"), harness.Context(t), g.ids.Add(1)
	catchUp := g.lag(t, g.nodes[1])
	held := holdCommit(t, proxy, commitReply, testdb.Cut)
	wait := harness.Go(t, func() error { return byOwnTx(ctx, db, id) })
	held.await(t)
	loseNode(proxy)
	g.nodes[1].awaitSession(t, "info LIKE 'INSERT INTO%standfast_commits%'")
	catchUp()
	g.assertOutcome(t, id, wait(), true)
	assert.EqualValues(t, 1, svc.Alias("Once").Settled)
}

func (g *onceCluster) testLateCommits(t *testing.T) {
	node := g.nodes[0]
	// commitLate holds a commit on its way to the first node, which the pool then cannot reach.
	// The commit arrives after the caller has had its answer. A node that lags has not applied the
	// tombstone by then, so only Galera's check for conflicts can stop the commit.
	commitLate := func(t *testing.T, aliasName string, write writeFunc, lags bool) (id int64, err error) {
		svc, proxy := g.openProxied(t)
		db, ctx, id := svc.DB(aliasName), harness.Context(t), g.ids.Add(1)
		catchUp := func() {}
		if lags {
			catchUp = g.lag(t, node)
		}
		held := holdCommit(t, proxy, commitRequest, testdb.Pass)
		wait := harness.Go(t, func() error { return write(ctx, db, id) })
		held.await(t)
		loseNode(proxy)
		err = wait()
		svc.AwaitHost(g.nodes[1].addr, pool.HostWriter)
		harness.Eventually(t, "only the session of the commit is left", func() bool { return node.clients(t) == 1 })
		held.release()
		if lags {
			node.awaitSession(t, "info = 'COMMIT'")
		}
		catchUp()
		harness.Eventually(t, "the session of the commit has ended", func() bool { return node.clients(t) == 0 })
		return id, err
	}

	t.Run("without exactly_once it takes effect", func(t *testing.T) {
		id, err := commitLate(t, "Plain", byOwnTx, false)
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, 1, node.hits(t)[id])
	})
	for name, lags := range map[string]bool{"to a node that has the tombstone": false, "to a node that lags": true} {
		eachWrite(t, name, func(t *testing.T, write writeFunc, runsAgain bool) {
			id, err := commitLate(t, "Once", write, lags)
			g.assertOutcome(t, id, err, runsAgain)
		})
	}
}

// The node tells its client that the commit has failed, and its peers make it.
func (g *onceCluster) testCommitCutOff(t *testing.T) {
	svc := g.open(t, g.addrs()...)
	db, ctx, id := svc.DB("Once"), harness.Context(t), g.ids.Add(1)
	err := g.cutOff(t, func() {}, func() error { return byOwnTx(ctx, db, id) })
	g.assertOutcome(t, id, err, true)
	assert.EqualValues(t, 1, svc.Alias("Once").Settled)
}

func (g *onceCluster) testFaultsUnderLoad(t *testing.T) {
	node := g.nodes[0]
	for _, tc := range []struct {
		name        string
		fault, mend func(*testing.T)
	}{
		{"the node in use is cut off", func(t *testing.T) { node.isolate(t, true) }, func(t *testing.T) { node.isolate(t, false) }},
		{"the node in use is killed", func(*testing.T) { node.Kill() }, func(t *testing.T) { node.start(t) }},
	} {
		t.Run(tc.name, func(t *testing.T) {
			svc := g.open(t, g.addrs()...)
			progress, stop := g.startWriters(t, svc.DB("Once"))
			progress()
			tc.fault(t)
			svc.AwaitHost(node.addr, pool.HostDown)
			progress()
			told := stop()
			tc.mend(t)
			g.awaitWhole(t)

			for _, n := range g.nodes {
				stored := n.hits(t)
				for id, want := range told {
					assert.Equal(t, want, stored[id], "rows of write %d on node %s", id, n.name)
				}
			}
			stats := svc.Alias("Once")
			t.Logf("%d writes, %d lost connections, %d commits settled", len(told), stats.Lost, stats.Settled)
			assert.Positive(t, stats.Lost, "the fault met no call")
			assert.Zero(t, stats.Unsettled)
		})
	}
}

// startWriters writes in all three ways, without a pause. progress waits until each writer has
// made more calls. stop returns how many rows each id must have, by what its caller was told.
func (g *onceCluster) startWriters(t *testing.T, db *pool.DB) (progress func(), stop func() map[int64]int) {
	var (
		wg    sync.WaitGroup
		done  atomic.Bool
		calls [9]atomic.Int64
		mu    sync.Mutex
		told  = map[int64]int{}
	)
	ctx := harness.Within(t, 3*harness.Patience)
	for i := range calls {
		write, ownTx := []writeFunc{byOwnTx, byInTx, byStatement}[i%3], i%3 == 0
		wg.Go(func() {
			for ; !done.Load() && !t.Failed(); calls[i].Add(1) {
				id, rows := g.ids.Add(1), 1
				if err := write(ctx, db, id); err != nil && ownTx {
					assert.ErrorIs(t, err, failover.ErrRolledBack)
					rows = 0
				} else {
					assert.NoError(t, err)
				}
				mu.Lock()
				told[id] = rows
				mu.Unlock()
			}
		})
	}
	stop = func() map[int64]int { done.Store(true); wg.Wait(); return told }
	t.Cleanup(func() { stop() })
	return func() {
		for i := range calls {
			goal := calls[i].Load() + 5
			harness.Eventually(t, "every writer gets on", func() bool { return calls[i].Load() >= goal || t.Failed() })
		}
	}, stop
}

// open returns the aliases Once and Plain, on a pool that has written to the first address.
func (g *onceCluster) open(t *testing.T, addrs ...dsn.Addr) *harness.Service {
	g.awaitWhole(t)
	p := g.pool()
	p.URL = url(dsn.MySQL, addrs...) + "?sslmode=disable" // so that a proxy can read along
	svc := harness.Suite{Engine: dsn.MySQL}.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{"main": p},
		Aliases: map[string]alias.Alias{"Once": {Pool: "main", ExactlyOnce: true}, "Plain": {Pool: "main"}},
	})
	svc.AwaitHost(addrs[0], pool.HostWriter)
	id := g.ids.Add(1)
	g.assertOutcome(t, id, byStatement(harness.Context(t), svc.DB("Once"), id), true)
	return svc
}

// openProxied is open with a proxy before the first node, and only the second node to move to.
func (g *onceCluster) openProxied(t *testing.T) (*harness.Service, *testdb.Proxy) {
	proxy, err := testdb.NewProxy(g.nodes[0].addr)
	require.NoError(t, err)
	t.Cleanup(proxy.Close)
	return g.open(t, proxy.Addr, g.nodes[1].addr), proxy
}

// assertOutcome checks that the caller's error and the rows on every node both say that the
// write has happened once, or both say that it has not happened.
func (g *onceCluster) assertOutcome(t *testing.T, id int64, err error, committed bool) {
	t.Helper()
	rows := 0
	if committed {
		assert.NoError(t, err)
		rows = 1
	} else {
		assert.ErrorIs(t, err, failover.ErrRolledBack)
	}
	for _, n := range g.nodes {
		assert.Equal(t, rows, n.hits(t)[id], "rows on node %s", n.name)
	}
}

// lag keeps n from applying the writes of other nodes, until catchUp is called. It locks a table
// on n, and writes to that table on the last node. All later writes queue behind that one.
func (g *onceCluster) lag(t *testing.T, n *galeraNode) (catchUp func()) {
	holder, err := n.admin.Conn(harness.Context(t))
	require.NoError(t, err)
	catchUp = func() { _ = holder.Close() } // the lock ends with the session
	t.Cleanup(catchUp)
	_, err = holder.ExecContext(harness.Context(t), "FLUSH TABLES gate FOR EXPORT")
	require.NoError(t, err)
	g.nodes[2].exec(t, "INSERT INTO gate VALUES ()")
	n.awaitSession(t, "state = 'Waiting for table metadata lock'")
	return catchUp
}

// hits counts the rows of each id, once n has applied all that the cluster has committed.
func (n *galeraNode) hits(t *testing.T) map[int64]int {
	rows, err := n.admin.QueryContext(harness.Context(t), "SET STATEMENT wsrep_sync_wait = 1 FOR SELECT id FROM hits")
	require.NoError(t, err)
	defer rows.Close()
	found := map[int64]int{}
	for rows.Next() {
		var id int64
		require.NoError(t, rows.Scan(&id))
		found[id]++
	}
	require.NoError(t, rows.Err())
	return found
}

// clients counts the sessions of the pool's user.
func (n *galeraNode) clients(t *testing.T) (count int) {
	require.NoError(t, n.admin.QueryRowContext(harness.Context(t),
		"SELECT count(*) FROM information_schema.processlist WHERE user = ?", testdb.User).Scan(&count))
	return count
}

// loseNode makes the node behind a proxy unreachable for the pool. It stays in the cluster.
func loseNode(proxy *testdb.Proxy) {
	proxy.StopListening()
	proxy.CutAll()
}

type commitPart int

const (
	commitRequest commitPart = iota
	commitReply
)

// heldCommit is a part of a commit that waits in a proxy. While a request waits there, the
// node's side of its connection stays open, even if the client's side is cut.
type heldCommit struct {
	reached atomic.Bool
	release func()
}

// holdCommit holds a part of the next commit, and gives it the verdict on release.
func holdCommit(t *testing.T, proxy *testdb.Proxy, part commitPart, verdict testdb.Verdict) *heldCommit {
	released := make(chan struct{})
	held := &heldCommit{release: sync.OnceFunc(func() { close(released) })}
	t.Cleanup(held.release)
	var conn atomic.Int64
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if c.ToServer && bytes.HasSuffix(c.Data, []byte("COMMIT")) {
			conn.CompareAndSwap(0, int64(c.Conn))
		}
		isPart := conn.Load() == int64(c.Conn) && c.ToServer == (part == commitRequest)
		if !isPart || held.reached.Swap(true) {
			return testdb.Pass
		}
		<-released
		return verdict
	})
	return held
}

func (h *heldCommit) await(t *testing.T) {
	t.Helper()
	harness.Eventually(t, "the commit has reached the proxy", h.reached.Load)
}
