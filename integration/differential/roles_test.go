package differential

import (
	"context"
	"database/sql"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// With every connection in use, no connect of the pool can find the successor.
func TestNameMovesFromAFrozenServerWhileThePoolIsFull(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		nodes := r.ownCluster(2).Nodes
		h := r.host(nodes[0].Addr, nodes[1].Addr)
		h.leadTo(0)
		c := r.open(h.Addr)
		if db, ok := c.db.(*sql.DB); ok {
			db.SetMaxOpenConns(maxConns)
		}
		stuck := c.startSleeps(h.Proxies[0], maxConns, time.Hour)

		require.NoError(t, nodes[0].Freeze())
		require.NoError(t, nodes[1].Promote(r.ctx()))
		h.leadTo(1)

		if r.plain {
			assert.ErrorIs(t, c.write(harness.Within(t, 2*time.Second)), context.DeadlineExceeded)
			return
		}
		require.NoError(t, c.write(r.ctx()))
		assert.Equal(t, 1, harness.Count(t, nodes[1]))
		for _, result := range stuck {
			assert.ErrorIs(t, result(), failover.ErrReconnected)
		}
		assert.Empty(t, c.svc.Events(pool.EventEFMAbort), "the calls had to wait for EFM")
	})
}

func TestSwitchoverBesideAHostThatRefusesTheLogin(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		nodes := r.ownCluster(2).Nodes
		third := r.host(nodes[1].Addr)
		loginsRefused.begin(third)
		// MySQL 8.4 gives an unknown user a random plugin, which may be one that it has not loaded.
		require.Regexp(t, unknownUser+"|is not loaded", r.open(third.Addr).read(r.ctx()))
		c := r.openForWrites(nodes[0].Addr, nodes[1].Addr, third.Addr)
		require.NoError(t, c.write(r.ctx()))

		require.NoError(t, nodes[0].SetReadOnly(r.ctx(), true))
		if r.plain {
			err := c.write(r.ctx())
			assert.True(t, isReadOnlyError(err), "%v", err)
			return
		}
		// This write shows the pool that its writer is gone.
		rejected := harness.Go(t, func() error { return c.through("Fast").write(t.Context()) })
		c.svc.AwaitHost(nodes[0].Addr, pool.HostReader)
		var returned atomic.Bool
		waiting := harness.Go(t, func() error { defer returned.Store(true); return c.write(t.Context()) })
		harness.Eventually(t, "the write waits", func() bool { return returned.Load() || c.svc.HeldBack("Slow") > 0 })
		require.NoError(t, nodes[1].Promote(r.ctx()))

		require.NoError(t, waiting())
		if err := rejected(); err != nil {
			assert.True(t, pool.SafeToRetry(err), "%v", err)
		}
	})
}

// Managed services set a primary read-only when its disk is full.
func TestPrimaryIsSetReadOnly(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		cluster := r.ownCluster(2)
		nodes := cluster.Nodes
		if r.OnMySQL() { // read_only_primary needs it there
			_, err := nodes[0].Admin().ExecContext(r.ctx(), harness.GrantReplicaStatus())
			require.NoError(t, err)
			require.NoError(t, cluster.WaitReplicated(r.ctx()))
		}
		open := func(hosts ...dsn.Addr) *client {
			s := setup{hosts: hosts, pgOptions: sessionAttrs("primary")}
			if r.Engine == dsn.MySQL {
				s.pool.Failover = failover.Config{Mode: failover.StrictWriter, ReadOnlyPrimary: true}
			}
			return r.openWith(s)
		}
		alone, both := []dsn.Addr{nodes[0].Addr}, []dsn.Addr{nodes[0].Addr, nodes[1].Addr}
		clients := map[string]*client{"one host, opened before": open(alone...), "two hosts, opened before": open(both...)}
		for _, c := range clients {
			require.NoError(t, c.write(r.ctx()))
		}

		require.NoError(t, nodes[0].SetReadOnly(r.ctx(), true))
		clients["one host, opened after"], clients["two hosts, opened after"] = open(alone...), open(both...)
		for which, c := range clients {
			err := c.write(r.ctx())
			assert.True(t, isReadOnlyError(err), "%s: %v", which, err)
			if assert.NoError(t, c.read(r.ctx()), which) {
				c.assertAllOn(nodes[0])
				c.assertNoAlarm()
			}
		}

		require.NoError(t, nodes[0].SetReadOnly(r.ctx(), false))
		for which, c := range clients {
			harness.Eventually(t, which+": writes work again", func() bool { return c.write(r.ctx()) == nil })
		}
	})
}
