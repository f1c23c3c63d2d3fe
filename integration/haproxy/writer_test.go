package haproxy

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestWritersPort(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		bothSettings(t, func(t *testing.T, shutdownSessions bool) {
			t.Parallel()
			c := startCluster(t, s)
			admin(t, c.primary, createHits)
			c.run(t, "no server is up", shutdownSessions, noServerIsUp)
			c.run(t, "switchover", shutdownSessions, switchover)
			c.run(t, "primary is killed and returns", shutdownSessions, primaryIsKilledAndReturns)
			c.run(t, "primary freezes", shutdownSessions, primaryFreezes)
		})
	})
}

// With no server, HAProxy accepts each connection and hangs up.
func noServerIsUp(t *testing.T, r *rig) {
	svc, ctx := r.open(alias.Pool{}), h.Context(t)
	fast := svc.View("Fast")
	r.writes(fast, 1)

	r.Writer.Route()
	if !r.shutdownSessions {
		r.writes(fast, 2) // on the connection that is still open
		require.NoError(t, r.primary.KillConnections(ctx))
	}
	h.Eventually(t, "the alias trips", func() bool { return errors.Is(fast.Ping(ctx), failfast.ErrTripped) })
	written := r.startWaitingWrite(svc, 3)
	require.ErrorIs(t, fast.Ping(ctx), failfast.ErrTripped)

	r.Writer.Route(r.primary)
	written()
	h.Eventually(t, "the alias clears", func() bool { return !fast.DB.Tripped() })
	r.writes(fast, 4)
}

func switchover(t *testing.T, r *rig) {
	svc, ctx := r.open(alias.Pool{}), h.Context(t)
	load := r.startLoad(svc)

	require.NoError(t, r.primary.SetReadOnly(ctx, true))
	if r.Suite.Engine == dsn.Postgres { // it lets open transactions finish
		h.Eventually(t, "no transaction writes", func() bool {
			return len(h.Column[int64](t, r.primary, "select pid from pg_stat_activity where backend_xid is not null")) == 0
		})
	}
	require.NoError(t, r.WaitReplicated(ctx))
	// HAProxy has not noticed yet, and still leads to the read-only server.
	written := r.startWaitingWrite(svc, 10)

	r.failOver()
	written()
	load.finish()
}

func primaryIsKilledAndReturns(t *testing.T, r *rig) {
	svc, ctx := r.open(alias.Pool{}), h.Context(t)
	load, old := r.startLoad(svc), r.primary

	old.Kill()
	r.Writer.Route()
	written := r.startWaitingWrite(svc, 20)
	r.failOver()
	written()
	load.awaitProgress()

	// Nothing has fenced the old primary. It would even commit without a standby.
	require.NoError(t, old.Start(ctx))
	if r.Suite.Engine == dsn.Postgres {
		admin(t, old, "alter system set synchronous_standby_names = ''", "select pg_reload_conf()")
	} else {
		admin(t, old, h.Reword("set global rpl_semi_sync_master_enabled = off"))
	}
	const countHits = "select count(*) from hits"
	hits := h.Column[int64](t, old, countHits)
	defer func() {
		assert.Equal(t, hits, h.Column[int64](t, old, countHits), "writes have reached the old primary")
	}()

	// Each round makes the callers and the monitor connect again, to whichever is next in turn.
	r.Writer.Route(old, r.primary)
	for range 3 {
		sent := r.Writer.Sent(old)
		require.NoError(t, r.primary.KillConnections(ctx))
		h.Eventually(t, "the old primary gets connections", func() bool { return r.Writer.Sent(old) > sent })
		// Every other connection leads to the true writer, so the callers need not stop.
		load.awaitProgress()
	}
	load.finish()
}

func primaryFreezes(t *testing.T, r *rig) {
	svc := r.open(alias.Pool{})
	load, plain := r.startLoad(svc), svc.View("Plain")
	conn, err := plain.Pin(h.Context(t))
	require.NoError(t, err)
	defer conn.Release()
	require.NoError(t, conn.Insert(h.Context(t), 30))

	require.NoError(t, r.primary.Freeze())
	hung := h.Go(t, func() error { return conn.Insert(t.Context(), 31) })
	r.failOver()
	require.ErrorIs(t, hung(), failover.ErrReconnected)
	r.writes(plain, 32)
	load.finish()
}

// failOver does what Patroni would. It promotes the standby that has received most, lets the
// other follow it, and changes the health checks. It leaves the old primary as it is.
func (r *rig) failOver() {
	t, ctx := r.t, h.Context(r.t)
	t.Helper()
	received := func(n *testdb.Node) uint64 {
		require.NoError(t, n.PauseReplication(ctx))
		position, err := n.Received(ctx)
		require.NoError(t, err)
		return position
	}
	next, other := r.standbys()[0], r.standbys()[1]
	if received(next) < received(other) {
		next, other = other, next
	}
	require.NoError(t, next.Promote(ctx))
	r.former, r.primary = r.primary, next
	require.NoError(t, other.Follow(ctx, next))
	r.Writer.Route(next)
	r.Readers.Route(other)
}

// writes checks that an insert succeeds, and is on the primary.
func (r *rig) writes(v h.View, id int64) {
	r.t.Helper()
	require.NoError(r.t, v.Insert(h.Context(r.t), id))
	require.Contains(r.t, h.Column[int64](r.t, r.primary, "select id from items"), id)
}

// startWaitingWrite makes an insert that nothing would repeat, once the pool knows that it has no
// writer. The result checks that it has succeeded, on the node that is the primary by then.
func (r *rig) startWaitingWrite(svc *h.Service, id int64) (written func()) {
	t, plain := r.t, svc.View("Plain")
	t.Helper()
	h.Eventually(t, "the pool has no writer", func() bool { return !svc.Alias("Plain").Ready })
	wait := h.Go(t, func() error { return plain.Insert(t.Context(), id) })
	h.Eventually(t, "the write waits", func() bool { return svc.HeldBack("Plain") == 1 })
	return func() {
		t.Helper()
		require.NoError(t, wait())
		require.Contains(t, h.Column[int64](t, r.primary, "select id from items"), id)
	}
}
