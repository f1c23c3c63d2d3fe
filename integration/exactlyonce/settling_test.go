package exactlyonce

import (
	"cmp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestOrphanOfARestartedPoolIsEnded(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		var network halfOpen
		svc, v := r.serve(t, alias.Pool{}, network.option())
		ctx := h.Context(t)
		restart := sync.OnceValue(func() error { return svc.Restart("Once") })
		network.breakAt(t, isCommit, false)
		require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
			if err := tx.Exec(ctx, increment); err != nil {
				return err
			}
			return restart()
		}))
		assert.Equal(t, 1, r.increments(t))
	})
}

// The tombstone waits for the orphan's marker for longer than a statement may take.
func TestSettlingOutlastsAStatementTimeout(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.MySQL}
	s.SkipOnMySQL(t, "its max_execution_time does not limit a write")
	r := start(t, s, oneNode)
	var network halfOpen
	r.serve(t, alias.Pool{}) // makes the table with no limit
	_, v := r.open(t, alias.Pool{URL: r.url() + "&max_statement_time=0.5"}, network.option())
	ctx := h.Context(t)
	var tombstones atomic.Int64
	r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if isTombstone(c) {
			tombstones.Add(1)
		} else if isRecovery(c) && tombstones.Load() < 2 {
			return testdb.Cut
		}
		return testdb.Pass
	})
	network.breakAt(t, isCommit, false)
	require.NoError(t, v.Exec(ctx, increment))
	assert.Equal(t, 1, r.increments(t))
}

// loseHostAtTheCommit lets the next commit through, loses its answer, and leaves the host out of reach.
func (r *rig) loseHostAtTheCommit(t *testing.T, svc *h.Service, id int64) (wait func() error) {
	nowhere := h.Proxy(t, r.Nodes[0])
	nowhere.Intercept(func(testdb.Chunk) testdb.Verdict { return testdb.Cut })
	answered, cut := r.holdCommitReply(t)
	wait = h.Go(t, func() error { return svc.View("Once").Exec(h.Context(t), addHit, id) })
	await(t, "the commit is answered", answered)
	r.proxy.Retarget(nowhere.Addr)
	r.proxy.CutAll()
	cut()
	svc.AwaitHost(r.proxy.Addr, pool.HostDown)
	return wait
}

// comeBackFull brings the host back in reach, with no room for a connection at first.
func (r *rig) comeBackFull(t *testing.T, svc *h.Service) {
	ctx := h.Context(t)
	require.NoError(t, r.Nodes[0].LimitConnections(ctx, 0))
	r.proxy.Retarget(r.Nodes[0].Addr)
	svc.AwaitHost(r.proxy.Addr, pool.HostRefusing)
	refused := r.proxy.Accepted()
	h.Eventually(t, "it has refused some more", func() bool { return r.proxy.Accepted() > refused+2 })
	require.NoError(t, r.Nodes[0].LimitConnections(ctx, -1))
}

func TestSettlingWaitsForAHostThatComesBackFull(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, _ := r.serve(t, alias.Pool{})
		id := r.id()
		wait := r.loseHostAtTheCommit(t, svc, id)
		r.comeBackFull(t, svc)
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}

func TestTransactionRunsAgainOnAHostThatComesBackFull(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{})
		ctx, id := h.Context(t), r.id()
		nowhere := h.Proxy(t, r.Nodes[0])
		nowhere.Intercept(func(testdb.Chunk) testdb.Verdict { return testdb.Cut })
		var cut atomic.Bool
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if !isCommit(c) || cut.Swap(true) {
				return testdb.Pass
			}
			r.proxy.Retarget(nowhere.Addr)
			r.proxy.CutAll()
			return testdb.Cut
		})
		wait := h.Go(t, func() error { return v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, addHit, id) }) })
		svc.AwaitHost(r.proxy.Addr, pool.HostDown)
		r.comeBackFull(t, svc)
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}

func TestSettlingOutlastsAReloadThatSetsAMode(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, _ := r.serve(t, alias.Pool{})
		id := r.id()
		wait := r.loseHostAtTheCommit(t, svc, id)
		cfg := r.config(alias.Pool{})
		cfg.Aliases["Once"] = alias.Alias{Pool: "main", ExactlyOnce: true, Mode: failover.StrictWriter}
		require.NoError(t, svc.Reload(cfg))
		tried := r.proxy.Accepted()
		h.Eventually(t, "the outage has gone on", func() bool { return r.proxy.Accepted() > tried+2 })
		r.proxy.Retarget(r.Nodes[0].Addr)
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}

// PgBouncer keeps the client's connection, so the tombstone and the question after it go to two servers.
func TestFailoverBehindPgBouncerDuringTheSettling(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres, Native: true}, twoNodes)
	behind := h.Proxy(t, r.Nodes[0])
	r.proxy.Retarget(h.PgBouncer(t, &testdb.Node{Addr: behind.Addr}, "default_pool_size = 4"))
	_, v := r.serve(t, alias.Pool{URL: r.URLFor(r.proxy.Addr) + "?sslmode=disable&default_query_exec_mode=exec"})
	ctx, id := h.Context(t), r.id()
	require.NoError(t, r.Nodes[1].PauseReplication(ctx))
	var cut atomic.Bool
	failOver := sync.OnceFunc(func() {
		behind.Retarget(r.Nodes[1].Addr)
		r.Nodes[0].Kill()
		assert.NoError(t, r.Nodes[1].Promote(ctx))
	})
	r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		switch {
		case isCommit(c) && !cut.Swap(true):
			return testdb.Cut
		case sends(c, "select applied from"):
			failOver()
		}
		return testdb.Pass
	})
	require.NoError(t, v.Exec(ctx, addHit, id))
	assert.Equal(t, 1, r.hits(t, 1, id))
}

// The transaction asks for more than the connection's default, and its wait is cut short.
func TestYesIsAsDurableAsTheTransactionAskedFor(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres, Native: true}, testdb.Options{Nodes: 2, Sync: true})
	var network halfOpen
	_, v := r.serve(t, alias.Pool{URL: r.url() + "&synchronous_commit=local"}, network.option())
	ctx, id := h.Context(t), r.id()
	require.NoError(t, r.Nodes[1].PauseReplication(ctx))
	waits := func(query string) bool {
		return r.count(t, 0, "select count(*) from pg_stat_activity where wait_event = 'SyncRep' and query like '%s'", query) == 1
	}
	proceed := make(chan struct{})
	r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if isRecovery(c) {
			select {
			case <-proceed:
			case <-ctx.Done():
			}
		}
		return testdb.Pass
	})
	network.breakAt(t, isCommit, true)
	var told atomic.Bool
	wait := h.Go(t, func() error {
		defer told.Store(true)
		return v.InTx(ctx, func(tx h.Caller) error {
			return cmp.Or(tx.Exec(ctx, "set local synchronous_commit = on"), tx.Exec(ctx, addHit, id))
		})
	})
	h.Eventually(t, "the commit waits", func() bool { return waits("%commit") })
	r.admin(t, 0, "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'")
	close(proceed)
	h.Eventually(t, "the settling waits", func() bool { return waits("%asked%") || told.Load() })
	assert.False(t, told.Load(), "the standby does not have it")
	require.NoError(t, r.Nodes[1].ResumeReplication(ctx))
	require.NoError(t, wait())
}

func TestRestartDoesNotExplainANewTableThatWasEmptied(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, _ := r.serve(t, alias.Pool{})
		ctx, id := h.Context(t), r.id()
		wait := r.loseHostAtTheCommit(t, svc, id)
		r.admin(t, 0, "delete from standfast_commits")
		require.NoError(t, r.Nodes[0].Stop(ctx))
		require.NoError(t, r.Nodes[0].Start(ctx))
		r.proxy.Retarget(r.Nodes[0].Addr)
		assert.ErrorIs(t, wait(), failover.ErrTxUnknown)
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}

// The idle connection has session state, so the settling opens one beside it.
func TestWriterHangsDuringASettlingBesideThePool(t *testing.T) {
	onEngines(t, twoNodes, func(t *testing.T, r *rig) {
		p := alias.Pool{MaxConns: 2}
		p.Topology.StallAfter = 100 * time.Millisecond
		_, v := r.serve(t, p)
		ctx, id := h.Context(t), r.id()
		settling := make(chan struct{})
		var cut, hangs atomic.Bool
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			switch {
			case isCommit(c) && !cut.Swap(true):
				return testdb.Cut
			case isTombstone(c) && !hangs.Swap(true):
				close(settling)
				return testdb.Swallow
			}
			return testdb.Pass
		})
		setState := sync.OnceValue(func() error { return v.Exec(ctx, r.Pick("set timezone = 'UTC'", "set @a = 1")) })
		wait := h.Go(t, func() error {
			return v.InTx(ctx, func(tx h.Caller) error { return cmp.Or(tx.Exec(ctx, addHit, id), setState()) })
		})
		await(t, "the settling has begun", settling)
		require.NoError(t, r.Nodes[0].Freeze())
		require.NoError(t, r.Nodes[1].Promote(ctx))
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 1, id))
	})
}

// The idle connection would not wait for the standby, and the server has no room for another.
func TestSessionStateDoesNotWeakenTheYesOfAFullServer(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres, Native: true}, testdb.Options{Nodes: 2, Sync: true})
	var network halfOpen
	svc, v := r.serve(t, alias.Pool{}, network.option())
	ctx, id := h.Context(t), r.id()
	waits := func(query string) bool {
		return r.count(t, 0, "select count(*) from pg_stat_activity where wait_event = 'SyncRep' and query like '%s'", query) == 1
	}
	tx, err := v.Begin(ctx)
	require.NoError(t, err)
	require.NoError(t, tx.Exec(ctx, addHit, id))
	require.NoError(t, v.Exec(ctx, "set synchronous_commit = off"))
	require.NoError(t, r.Nodes[0].LimitConnections(ctx, 0))
	require.NoError(t, r.Nodes[1].PauseReplication(ctx))
	before := svc.Alias("Once").Acquired
	network.breakAt(t, isCommit, true)
	var told atomic.Bool
	wait := h.Go(t, func() error { defer told.Store(true); return tx.Commit() })
	h.Eventually(t, "the commit waits", func() bool { return waits("%commit") })
	r.admin(t, 0, "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'")
	h.Eventually(t, "the settling has begun", func() bool { return svc.Alias("Once").Acquired > before })
	h.Eventually(t, "the pool has been refused", func() bool { return svc.Host(r.proxy.Addr).DialErrors > 0 || told.Load() })
	require.False(t, told.Load(), "the standby does not have it")
	require.NoError(t, r.Nodes[1].ResumeReplication(ctx))
	require.NoError(t, r.Nodes[0].LimitConnections(ctx, -1))
	require.NoError(t, wait())
}
