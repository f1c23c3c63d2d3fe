package exactlyonce

import (
	"database/sql"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/topology"
)

// commitAcrossAMove has move lead the alias to a copy while a transaction is open in the
// original, whose commit then loses its reply. The caller must be left in doubt.
func (r *rig) commitAcrossAMove(t *testing.T, v h.View, move func()) {
	t.Helper()
	ctx, id, runs := h.Context(t), r.id(), 0
	answered, cut := r.holdCommitReply(t)
	wait := h.Go(t, func() error {
		return v.InTx(ctx, func(tx h.Caller) error { runs++; return tx.Exec(ctx, addHit, id) })
	})
	await(t, "the commit is answered", answered)
	move()
	cut()
	err := wait()
	require.ErrorIs(t, err, failover.ErrTxUnknown)
	assert.NotErrorIs(t, err, failover.ErrRolledBack)
	assert.ErrorContains(t, err, "or to a copy")
	assert.Equal(t, 1, runs)
	assert.Equal(t, 1, r.hits(t, 0, id))
}

const countTombstones = "select count(*) from standfast_commits where applied = 0 and format_version is null"

// restoreOn gives the first node of another cluster the tables, as a dump would.
func (r *rig) restoreOn(t *testing.T, other *rig) {
	var tableID string
	query := "select " + r.Pick("table_id::text", "hex(table_id)") + " from standfast_commits where format_version = 1"
	require.NoError(t, r.Nodes[0].Admin().QueryRowContext(h.Context(t), query).Scan(&tableID))
	other.serve(t, alias.Pool{})
	other.admin(t, 0, "update standfast_commits set table_id = "+r.Pick("'", "x'")+tableID+"' where format_version = 1")
}

func TestReloadToACopyOnTheSameServer(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		first, _ := r.serve(t, alias.Pool{})
		require.NoError(t, first.Close(h.Context(t)))
		if r.postgres() {
			r.admin(t, 0, "create database copy template shop")
		} else {
			for _, statement := range []string{
				"create database copy", "grant all on copy.* to app", "create table copy.hits like hits",
				"create table copy.standfast_commits like standfast_commits", "insert into copy.standfast_commits select * from standfast_commits",
			} {
				r.admin(t, 0, statement)
			}
		}
		svc, v := r.serve(t, alias.Pool{})
		r.commitAcrossAMove(t, v, func() {
			require.NoError(t, svc.Reload(r.config(alias.Pool{URL: strings.Replace(r.url(), "/shop", "/copy", 1)})))
		})
		assert.NoError(t, expect(0)(v.Int(h.Context(t), countTombstones)))
		assert.NoError(t, v.Exec(h.Context(t), addHit, r.id()), "new writes work there")
	})
}

// The copy is a standby that was promoted some time ago. Only the reload tells that from a failover.
func TestReloadToAPhysicalCopy(t *testing.T) {
	onEngines(t, twoNodes, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{URL: r.URLFor(r.proxy.Addr) + "?sslmode=disable"})
		require.NoError(t, r.Nodes[1].Promote(h.Context(t)))
		r.commitAcrossAMove(t, v, func() { require.NoError(t, svc.Reload(r.config(alias.Pool{URL: r.URL(r.Nodes[1])}))) })
		assert.Zero(t, r.count(t, 1, countTombstones))
	})
}

func TestReloadToAStandbyThatHasTheCommit(t *testing.T) {
	onEngines(t, twoNodes, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{URL: r.URLFor(r.proxy.Addr) + "?sslmode=disable"})
		ctx, id := h.Context(t), r.id()
		answered, cut := r.holdCommitReply(t)
		wait := h.Go(t, func() error { return v.Exec(ctx, addHit, id) })
		await(t, "the commit is answered", answered)
		require.NoError(t, r.WaitReplicated(ctx))
		require.NoError(t, r.Nodes[1].Promote(ctx))
		require.NoError(t, svc.Reload(r.config(alias.Pool{URL: r.URL(r.Nodes[1])})))
		cut()
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 1, id))
	})
}

// There the marker does not show that a standby has the commit.
func TestReloadToAnotherNameOfTheRestartedServer(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{})
		r.commitAcrossAMove(t, v, func() {
			require.NoError(t, r.Nodes[0].Stop(h.Context(t)))
			require.NoError(t, r.Nodes[0].Start(h.Context(t)))
			require.NoError(t, svc.Reload(r.config(alias.Pool{URL: r.URL()})))
		})
	})
}

func TestMoveToALogicalSubscriber(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.Postgres}
	r, subscriber := start(t, s, testdb.Options{Settings: map[string]string{"wal_level": "logical"}}), start(t, s, oneNode)
	r.serve(t, alias.Pool{})
	r.restoreOn(t, subscriber)
	r.admin(t, 0, "create publication everything for table hits, standfast_commits")
	node := r.Nodes[0]
	subscriber.admin(t, 0, fmt.Sprintf("create subscription copy connection 'host=%s port=%d user=postgres dbname=shop' "+
		"publication everything with (copy_data = false, enabled = false)", node.SocketPath(), node.Addr.Port))

	// Behind PgBouncer a client's connection outlasts the move. The pooler's own pass this proxy.
	behindPooler := h.Proxy(t, node)
	pooler := h.PgBouncer(t, &testdb.Node{Addr: behindPooler.Addr}, "default_pool_size = 4")
	pointPooler := func(to *rig) {
		behindPooler.Retarget(to.Nodes[0].Addr)
		behindPooler.CutAll()
	}
	servePooled := func(t *testing.T) h.View {
		pointPooler(r)
		r.proxy.Retarget(pooler)
		_, v := r.serve(t, alias.Pool{URL: r.url() + "&default_query_exec_mode=exec"})
		return v
	}

	t.Run("by a reload", func(t *testing.T) {
		svc, v := r.serve(t, alias.Pool{})
		r.commitAcrossAMove(t, v, func() { require.NoError(t, svc.Reload(r.config(alias.Pool{URL: subscriber.url()}))) })
	})
	t.Run("by a name", func(t *testing.T) {
		_, v := r.serve(t, alias.Pool{})
		r.commitAcrossAMove(t, v, func() { r.proxy.Retarget(subscriber.Nodes[0].Addr); r.proxy.CutAll() })
	})
	t.Run("by a pooler", func(t *testing.T) {
		r.commitAcrossAMove(t, servePooled(t), func() { pointPooler(subscriber) })
	})
	t.Run("by a pooler, just before the tombstone", func(t *testing.T) {
		v := servePooled(t)
		var once sync.Once
		loseReply(r.proxy, func(c testdb.Chunk) bool {
			if isTombstone(c) {
				once.Do(func() { pointPooler(subscriber); awaitPooler(t, pooler, subscriber) })
			}
			return isCommit(c)
		}, nil)
		assert.ErrorContains(t, v.Exec(h.Context(t), addHit, r.id()), "or to a copy")
	})
	assert.Zero(t, subscriber.count(t, 0, countTombstones))

	subscriber.admin(t, 0, "alter subscription copy enable")
	h.Eventually(t, "replication has brought the last row", func() bool { return subscriber.hits(t, 0, r.ids.Load()) == 1 })
	assert.Zero(t, subscriber.count(t, 0, "select count(*) from (select from hits where id > 1 group by id having count(*) > 1) doubled"))
}

func TestNameMovesToACopyOnAnotherServer(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.MySQL}
	r := start(t, s, twoNodes)
	r.admin(t, 0, h.GrantReplicaStatus())
	moveTo := func(t *testing.T, n *testdb.Node, prepare func()) {
		r.proxy.Retarget(r.Nodes[0].Addr)
		// Without multi_writer the election itself would refuse a writer that replicates.
		_, v := r.serve(t, alias.Pool{URL: r.URLFor(r.proxy.Addr), Topology: topology.Config{MultiWriter: true}})
		prepare()
		r.commitAcrossAMove(t, v, func() { r.proxy.Retarget(n.Addr); r.proxy.CutAll() })
	}

	t.Run("a dump", func(t *testing.T) {
		other := start(t, s, testdb.Options{Settings: map[string]string{"server_id": "77"}})
		moveTo(t, other.Nodes[0], func() { r.restoreOn(t, other) })
		assert.Zero(t, other.count(t, 0, countTombstones))
	})
	t.Run("a writable replica that lags", func(t *testing.T) {
		moveTo(t, r.Nodes[1], func() {
			require.NoError(t, r.Nodes[1].PauseReplication(h.Context(t)))
			r.admin(t, 1, "set global read_only = off")
		})
		require.NoError(t, r.Nodes[1].ResumeReplication(h.Context(t)))
		require.NoError(t, r.WaitReplicated(h.Context(t)))
		assert.Equal(t, 1, r.hits(t, 1, r.ids.Load()))
	})
}

// awaitPooler waits until the pooler leads to the first node of a rig.
func awaitPooler(t *testing.T, pooler dsn.Addr, to *rig) {
	db, err := sql.Open("pgx", to.URLFor(pooler)+"?sslmode=disable&default_query_exec_mode=exec")
	if !assert.NoError(t, err) {
		return
	}
	defer db.Close()
	assert.Eventually(t, func() bool {
		var port int
		return db.QueryRowContext(t.Context(), "select current_setting('port')::int").Scan(&port) == nil && port == to.Nodes[0].Addr.Port
	}, h.Patience, 5*time.Millisecond)
}
