package exactlyonce

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// keyAt returns the literal of the nth key of a time.
func (r *rig) keyAt(at time.Time, n int) string {
	return fmt.Sprintf("%s%012x%020x'", r.Pick("'", "x'"), at.UnixMilli(), n)
}

// makeTable leaves a commit table with no row but its header, and no process at work on it.
func (r *rig) makeTable(t *testing.T) {
	svc, _ := r.serve(t, alias.Pool{})
	require.NoError(t, svc.Close(h.Context(t)))
	r.admin(t, 0, "delete from standfast_commits where format_version is null")
}

func (r *rig) writeAtOnce(t *testing.T, v h.View, callers, each int) {
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for range each {
				assert.NoError(t, v.Exec(h.Context(t), addHit, r.id()))
			}
		})
	}
	wg.Wait()
}

func TestUpkeepThatWaitsHoldsNobodyUp(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		r.makeTable(t)
		ctx, old := h.Context(t), r.keyAt(time.Now().Add(-2*time.Hour), 1)
		r.admin(t, 0, "insert into standfast_commits (id, applied) values ("+old+", 1)")
		blocker, err := r.Nodes[0].Admin().BeginTx(ctx, nil)
		require.NoError(t, err)
		defer func() { _ = blocker.Rollback() }()
		_, err = blocker.ExecContext(ctx, "update standfast_commits set asked = 1 where id = "+old)
		require.NoError(t, err)
		sweeps := func() int {
			return r.count(t, 0, "%s", r.Pick("select count(*) from pg_stat_activity where wait_event_type = 'Lock'",
				"select count(*) from information_schema.processlist where user = 'app' and info like '%DELETE%'"))
		}

		svc, v := r.serve(t, alias.Pool{MaxConns: 1})
		h.Eventually(t, "the sweep waits for the row", func() bool { return sweeps() == 1 })
		r.writeAtOnce(t, v, 1, 150)
		assert.Equal(t, 1, sweeps(), "it still waits, and no other has begun")
		require.NoError(t, svc.Close(ctx))
		assert.Empty(t, svc.Events(pool.EventWarning), "Close has not waited for the sweep to time out")

		require.NoError(t, blocker.Rollback())
		r.serve(t, alias.Pool{})
		h.Eventually(t, "the old row is gone", func() bool {
			return r.count(t, 0, "select count(*) from standfast_commits where id = %s", old) == 0
		})
	})
}

func TestUpkeepOnAServerWithNoRoom(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		// One more is for the monitor.
		r.admin(t, 0, r.Pick("alter role app connection limit 3", "alter user app with max_user_connections 3"))
		svc, v := r.open(t, alias.Pool{MinConns: 2, MaxConns: 2})
		h.Eventually(t, "the pool has its connections", func() bool { return svc.Host(r.proxy.Addr).Idle == 2 })
		pinned, err := v.Pin(h.Context(t))
		require.NoError(t, err)
		defer pinned.Release()
		r.writeAtOnce(t, v, 4, 100)
		h.Eventually(t, "markers are removed", func() bool { return r.markers(t) < 128 })
		assert.Empty(t, svc.Events(pool.EventWarning))
	})
}

func TestUpkeepBehindAPooler(t *testing.T) {
	r := onPgx(t)
	svc, v := r.open(t, alias.Pool{URL: r.URLFor(h.PgBouncer(t, r.Nodes[0])) + "?sslmode=disable&default_query_exec_mode=exec", MaxConns: 2})
	r.writeAtOnce(t, v, 4, 100)
	h.Eventually(t, "markers are removed", func() bool { return r.markers(t) < 128 })
	assert.Empty(t, svc.Events(pool.EventWarning))
	for range 4 {
		assert.NoError(t, expect(0)(v.Int(h.Context(t), "select count(*) from pg_settings where source = 'session' and name in ('statement_timeout', 'synchronous_commit')")))
	}
}

// leaveClockJump leaves what a process does that has swept while the server's clock was a year ahead.
func (r *rig) leaveClockJump(t *testing.T) (future time.Time) {
	r.makeTable(t)
	future = time.Now().AddDate(1, 0, 0)
	r.admin(t, 0, fmt.Sprintf("update standfast_commits set swept_before = %d", future.Add(-time.Hour).UnixMilli()))
	r.admin(t, 0, fmt.Sprintf("insert into standfast_commits (id, applied) values (%s, 1), (%s, 0)", r.keyAt(future, 1), r.keyAt(future, 2)))
	return future
}

func (r *rig) futureMarkers(t *testing.T) int {
	return r.count(t, 0, "select count(*) from standfast_commits where applied = 1 and id > %s", r.keyAt(time.Now().AddDate(0, 0, 1), 0))
}

func TestTableAfterAClockJump(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		future := r.leaveClockJump(t)
		_, v := r.serve(t, alias.Pool{})
		h.Eventually(t, "the markers from the future are gone", func() bool { return r.futureMarkers(t) == 0 })
		assert.Equal(t, 1, r.count(t, 0, "select count(*) from standfast_commits where id = %s", r.keyAt(future, 2)), "a tombstone may still be needed")

		id, cut := r.id(), cutAt(r.proxy, isCommit)
		require.NoError(t, v.Exec(h.Context(t), addHit, id), "a missing marker is evidence again")
		assert.True(t, cut())
		assert.Equal(t, 1, r.hits(t, 0, id))
		assert.Zero(t, r.futureMarkers(t), "new keys have the present time")
	})
}

func TestSettlingWhileAnotherProcessCleansUpAClockJump(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		r.leaveClockJump(t)
		_, v := r.open(t, alias.Pool{})
		committed, cleaned := make(chan struct{}), make(chan struct{})
		finish := sync.OnceFunc(func() { close(cleaned) })
		defer finish()
		loseReply(r.proxy, isCommit, func() {
			close(committed)
			<-cleaned
		})
		wait := h.Go(t, func() error { return v.Exec(h.Context(t), addHit, 0) })
		await(t, "the write has committed", committed)
		_, other := r.open(t, alias.Pool{URL: r.URLFor(r.Nodes[0].Addr)})
		require.NoError(t, other.Exec(h.Context(t), addHit, r.id()))
		h.Eventually(t, "its marker is gone", func() bool { return r.futureMarkers(t) == 0 })
		finish()

		err := wait()
		require.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, 1, r.hits(t, 0, 0))
	})
}
