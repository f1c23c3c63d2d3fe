package differential

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
)

func TestSmartShutdownEndsWithTheConnectionsLifetime(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		setup
		busy bool
	}{
		"idle":            {setup: setup{noFailFast: true}},
		"idle, watched":   {setup: setup{pool: alias.Pool{MinConns: 2}}},
		"busy":            {setup: setup{noFailFast: true}, busy: true},
		"busy, in a mode": {setup: setup{pool: alias.Pool{Failover: failover.Config{Mode: failover.StrictWriter}}}, busy: true},
	} {
		t.Run(name, func(t *testing.T) {
			compareOnPostgres(t, func(t *testing.T, r *run) {
				node, s := r.ownCluster(1).Nodes[0], c.setup
				s.hosts, s.pool.MaxLifetime = []dsn.Addr{node.Addr}, 2*time.Second
				client := r.openWith(s)
				client.sessions(3)

				load, stop := context.WithCancel(t.Context())
				var callers sync.WaitGroup
				defer callers.Wait()
				defer stop()
				callers.Go(func() {
					for ; c.busy && load.Err() == nil; time.Sleep(10 * time.Millisecond) {
						_ = client.read(load) // it fails once the server has gone
					}
				})
				require.NoError(t, node.StopWhenUnused(r.ctx()))
			})
		})
	}
}

// The plain driver would keep its sessions, and hold the switchover up for good.
func TestPoolWithAModeLetsGoOfAServerThatShutsDown(t *testing.T) {
	t.Parallel()
	r := &run{Suite: harness.Suite{Engine: dsn.Postgres}, t: t}
	nodes := r.ownCluster(2).Nodes
	c := r.open(nodes[0].Addr, nodes[1].Addr)
	held, err := c.db.Conn(r.ctx())
	require.NoError(t, err)
	c.session()

	stopped := harness.Go(t, func() error { return nodes[0].StopWhenUnused(r.ctx()) })
	harness.Eventually(t, "it takes no new session", func() bool { return nodes[0].Admin().PingContext(r.ctx()) != nil })
	second, err := c.db.Conn(r.ctx())
	require.NoError(t, err)
	waiting := harness.Go(t, func() error { return c.write(r.ctx()) }) // its connect hears of the shutdown
	harness.Eventually(t, "the alias leaves the host", func() bool { return !c.svc.Alias("Slow").Ready })
	require.NoError(t, held.PingContext(r.ctx()), "work that has begun may finish")
	require.NoError(t, held.Close())
	require.NoError(t, second.Close())

	require.NoError(t, stopped())
	require.NoError(t, nodes[1].Promote(r.ctx()))
	require.NoError(t, waiting())
}
