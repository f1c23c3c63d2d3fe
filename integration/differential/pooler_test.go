package differential

import (
	"context"
	"fmt"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// openPooled opens a client that keeps nothing in a server's session, as a pooler needs.
func (r *run) openPooled(pooler dsn.Addr, settings alias.Pool) *client {
	return r.openWith(setup{hosts: []dsn.Addr{pooler}, pgOptions: url.Values{"default_query_exec_mode": {"exec"}}, pool: settings})
}

func TestSwitchoverBehindAPausedPgBouncer(t *testing.T) {
	t.Parallel()
	for pause, settings := range map[time.Duration]alias.Pool{
		2 * time.Second: {Failover: failover.Config{Mode: failover.StrictWriter}},
		6 * time.Second: {EFM: efm.Config{DetectionTime: time.Second, Interval: time.Second, Count: 2}},
	} {
		t.Run(pause.String(), func(t *testing.T) {
			compareOnPostgres(t, func(t *testing.T, r *run) {
				cluster := r.ownCluster(2)
				pooler := harness.StartPooler(t, cluster.Nodes[0], "default_pool_size = 10")
				c := r.openPooled(pooler.Addr, settings)
				c.session()

				load, stop := context.WithCancel(t.Context())
				var callers sync.WaitGroup
				for i := range 8 {
					caller := c.through([]string{"Slow", "Fast"}[i%2])
					callers.Go(func() {
						// The call that was queued is still running when the monitor finds the new server.
						for load.Err() == nil && assert.NoError(t, caller.exec(r.ctx(), insertItem()+" returning pg_sleep(0.2)")) {
							time.Sleep(time.Duration(i) * 50 * time.Millisecond)
						}
					})
				}
				defer callers.Wait()
				defer stop()
				harness.Eventually(t, "the callers are at work", func() bool { return harness.Count(t, cluster.Nodes[0]) > 8 })

				pooler.Tell("pause")
				resumeAt := time.Now().Add(pause)
				require.NoError(t, cluster.Nodes[0].Stop(r.ctx()))
				require.NoError(t, cluster.Nodes[1].Promote(r.ctx()))
				pooler.Retarget(cluster.Nodes[1].Addr)
				before := harness.Count(t, cluster.Nodes[1])
				time.Sleep(time.Until(resumeAt))
				pooler.Tell("resume")

				harness.Eventually(t, "the callers go on", func() bool { return t.Failed() || harness.Count(t, cluster.Nodes[1]) > before+24 })
				c.assertNoAlarm()
			})
		})
	}
}

func TestFirstCallMeetsAPausedPgBouncer(t *testing.T) {
	compareOnPostgres(t, func(t *testing.T, r *run) {
		pooler := harness.StartPooler(t, r.trio().Nodes[0])
		require.NoError(t, r.openPooled(pooler.Addr, alias.Pool{}).read(r.ctx())) // or it would take no login
		pooler.Tell("pause")
		c := r.openPooled(pooler.Addr, alias.Pool{})
		result := harness.Go(t, func() error { return c.through("Fast").write(r.ctx()) })
		time.Sleep(alarmTime)
		pooler.Tell("resume")
		require.NoError(t, result())
		c.assertNoAlarm()
	})
}

func TestOtherClientsKeepPgBouncerBusy(t *testing.T) {
	compareOnPostgres(t, func(t *testing.T, r *run) {
		pooler := harness.PgBouncer(t, r.trio().Nodes[0])
		c := r.openPooled(pooler, alias.Pool{})
		c.session()
		for range 2 {
			other := r.otherClient(pooler, "begin")
			time.AfterFunc(alarmTime, func() { _ = other.Conn().Close() })
		}
		var callers sync.WaitGroup
		for range 3 {
			callers.Go(func() { assert.NoError(t, c.through("Fast").write(r.ctx())) })
		}
		callers.Wait()
		c.assertNoAlarm()
	})
}

func TestAnotherClientLeavesASessionOfPgBouncerReadOnly(t *testing.T) {
	compareOnPostgres(t, func(t *testing.T, r *run) {
		pooler := harness.PgBouncer(t, r.trio().Nodes[0], "default_pool_size = 4", "server_round_robin = 1")
		var others []*pgconn.PgConn
		for i := range 4 {
			others = append(others, r.otherClient(pooler, fmt.Sprintf("begin; set default_transaction_read_only = %t", i == 0)))
		}
		for _, other := range others {
			require.NoError(t, other.Exec(r.ctx(), "commit").Close())
		}
		settings := alias.Pool{Failover: failover.Config{Mode: failover.StrictWriter}}
		settings.Topology.Refresh = 20 * time.Millisecond
		c := r.openPooled(pooler, settings)

		refused := 0
		for range 200 {
			require.NoError(t, c.through("Fast").read(r.ctx()))
			if err := c.write(r.ctx()); err != nil {
				require.True(t, isReadOnlyError(err), err)
				require.NotErrorIs(t, err, failover.ErrReconnected, "no host has changed")
				refused++
			}
		}
		assert.Positive(t, refused, "no call has met that session")
		c.assertNoAlarm()
	})
}

// otherClient connects to a pooler as another program would, and runs statements.
func (r *run) otherClient(pooler dsn.Addr, statements string) *pgconn.PgConn {
	conn, err := pgconn.Connect(r.ctx(), (&testdb.Cluster{Engine: dsn.Postgres}).URLFor(pooler))
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Conn().Close() })
	require.NoError(r.t, conn.Exec(r.ctx(), statements).Close())
	return conn
}
