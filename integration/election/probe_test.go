package election

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// makeRoleSerializable sets a default under which a standby refuses every query.
func (r *rig) makeRoleSerializable() {
	r.t.Helper()
	r.admin(r.Nodes[0], "alter role "+testdb.User+" set default_transaction_isolation = 'serializable'")
	r.replicate()
}

func TestTimelinesUnderASerializableRole(t *testing.T) {
	onPostgresViews(t, 2, func(t *testing.T, r *rig) {
		old, next := r.Nodes[0], r.Nodes[1]
		r.makeRoleSerializable()
		c := r.open(alias.Pool{})
		c.AwaitHost(old.Addr, pool.HostWriter)
		h.Eventually(t, "the standby has answered", func() bool { return c.Host(next.Addr).State != pool.HostUnknown })
		assert.Equal(t, pool.HostReader, c.Host(next.Addr).State)
		assert.Empty(t, c.RecentEvents())

		r.promote(next)
		c.writesTo(next.Addr, next)
		c.AwaitHost(old.Addr, pool.HostBarred)
		serializable, err := c.writer.Int(h.Context(t), "select (current_setting('transaction_isolation') = 'serializable')::int")
		require.NoError(t, err)
		assert.EqualValues(t, 1, serializable, "callers keep the role's default")
	})
}

func TestHostThatDeniesItsTimeline(t *testing.T) {
	on(t, postgres, 3, func(t *testing.T, r *rig) {
		denying, second, third := r.Nodes[0], r.Nodes[1], r.Nodes[2]
		require.NoError(t, second.PauseReplication(h.Context(t)))
		require.NoError(t, third.PauseReplication(h.Context(t)))
		r.admin(denying, "revoke execute on function pg_walfile_name from public")
		c := r.serve(alias.Pool{})
		c.writes(denying)
		c.awaitProbes()
		events := c.RecentEvents()
		if assert.Len(t, events, 1, "one warning") {
			assert.Equal(t, denying.Addr.String(), events[0].Host)
			assert.Regexp(t, "level=WARN .*"+denying.Addr.String(), c.Log())
		}

		denying.Kill()
		r.promote(second, third)
		c.writesTo(second.Addr, second)
		// Only their timelines show that the third has replaced the second.
		r.promote(third)
		c.writesTo(third.Addr, third)
	})
}

func TestFailoverWhereSelectsReturnNoRows(t *testing.T) {
	t.Parallel()
	// Replication would fail under the limit too.
	const setLimit = "set sql_select_limit = if(user() like '" + testdb.User + "@%', 0, 1000)"
	r := start(t, mariadb, testdb.Options{Nodes: 2, Settings: map[string]string{"init_connect": setLimit}})
	c := r.serve(alias.Pool{})
	limit, err := c.writer.Int(h.Context(t), "select @@sql_select_limit limit 1")
	require.NoError(t, err)
	assert.Zero(t, limit, "callers keep the setting")
	assert.Empty(t, c.RecentEvents())

	c.leaveStale()
	c.writes(r.Nodes[1])
}
