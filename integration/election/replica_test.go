package election

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// withWritableReplica turns read_only off on the second node, which goes on
// replicating. The first node is behind the name.
func (r *rig) withWritableReplica() (*client, name) {
	r.t.Helper()
	primary, replica := r.Nodes[0], r.Nodes[1]
	front := r.name(primary)
	c := r.serve(alias.Pool{URL: r.URLFor(front.Addr, replica.Addr, r.Nodes[2].Addr)})
	r.admin(replica, "set global read_only = off")
	c.AwaitHost(replica.Addr, pool.HostBarred)
	c.awaitProbes()
	c.writes(primary)
	r.replicate()
	c.awaitProbes()
	return c, front
}

func TestWritableReplicaIsNotTakenWhileThePrimaryIsSlowToConnect(t *testing.T) {
	t.Parallel()
	for how, replace := range map[string]func(*client){"Restart": (*client).restart, "Reload": (*client).reload} {
		t.Run(how, func(t *testing.T) {
			on(t, mariadb, 3, func(t *testing.T, r *rig) {
				primary, replica := r.Nodes[0], r.Nodes[1]
				c, front := r.withWritableReplica()

				release := front.holdConnects(t)
				replace(c)
				ctx, id := h.Context(t), r.id()
				write := h.Go(t, func() error { return c.writer.Insert(ctx, id) })
				c.awaitAnswer(replica.Addr)
				time.Sleep(pause)
				release()
				require.NoError(t, write())
				r.requireItem(primary, id)
				c.AwaitHost(replica.Addr, pool.HostBarred)
				c.writes(primary)
			})
		})
	}
}

func TestWritableReplicaIsNotTakenWhileThePrimaryRestarts(t *testing.T) {
	on(t, mariadb, 3, func(t *testing.T, r *rig) {
		primary, replica := r.Nodes[0], r.Nodes[1]
		c, front := r.withWritableReplica()

		r.crash(primary)
		c.AwaitHost(front.Addr, pool.HostDown)
		_ = c.refuses()
		r.boot(primary)
		c.writes(primary)
		assert.Equal(t, pool.HostBarred, c.Host(replica.Addr).State)
	})
}

func TestWritableReplicaIsNotTakenInASwitchover(t *testing.T) {
	on(t, mariadb, 3, func(t *testing.T, r *rig) {
		primary, replica, next := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		c, front := r.withWritableReplica()

		r.demote(primary)
		c.AwaitHost(front.Addr, pool.HostReader)
		_ = c.refuses()
		r.promote(next)
		c.writes(next)
		assert.Equal(t, pool.HostBarred, c.Host(replica.Addr).State)
	})
}

// A switchover in the wrong order: the old primary is fenced last.
func TestReplicaPromotedBeforeThePrimaryIsDemoted(t *testing.T) {
	on(t, mariadb, 2, func(t *testing.T, r *rig) {
		primary, next := r.Nodes[0], r.Nodes[1]
		c := r.serve(alias.Pool{})
		c.writes(primary)
		r.replicate()
		r.promote(next)
		c.AwaitHost(next.Addr, pool.HostBarred)
		c.awaitProbes()

		r.demote(primary)
		c.writesTo(next.Addr, next)
	})
}
