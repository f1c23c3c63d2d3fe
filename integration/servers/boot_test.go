package servers

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestBootIDLastsAsLongAsTheRun(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{Nodes: 2})
	node := c.Nodes[0]
	door := imitate(t, node)
	conn := connect(t, c.URLFor(door.Addr))
	first := probe(t, conn).BootID
	assert.NotEqual(t, first, probe(t, connect(t, c.URL(c.Nodes[1]))).BootID, "another server")

	// A user who may not read the status table must see the same run.
	denied := imitate(t, node, h.Flavour("information_schema", "performance_schema")+".global_status", "mysql.db")
	assert.Equal(t, first, probe(t, connect(t, c.URLFor(denied.Addr))).BootID)

	admin(t, node, "do benchmark(1 << 24, uuid_short())")
	assert.Equal(t, first, probe(t, conn).BootID, "the open connection")
	assert.Equal(t, first, probe(t, connect(t, c.URL(node))).BootID, "a new connection")
	for _, clock := range []string{"1", "2000000000.999999"} {
		assert.Equal(t, first, probe(t, connect(t, c.URL(node)+"?timestamp="+clock)).BootID, "with the clock at %s", clock)
	}

	door.sent()
	probe(t, conn)
	queries := door.sent()
	assert.Len(t, queries, h.Flavour(2, 1), "the role, and on MariaDB whether it replicates")
	for _, query := range queries {
		assert.NotContains(t, query, "Uptime")
	}

	h.Eventually(t, "the second of the start is over", func() bool { return counter(t, node, "Uptime") > 0 })
	require.NoError(t, node.Stop(ctx))
	require.NoError(t, node.Start(ctx))
	assert.NotEqual(t, first, probe(t, connect(t, c.URL(node))).BootID, "another run")
}

func TestRestartBehindAProxyThatKeepsTheConnection(t *testing.T) {
	t.Parallel()
	c := mariadb.Start(t, testdb.Options{})
	door := imitate(t, c.Nodes[0])
	conn := connect(t, c.URLFor(door.Addr))
	before := probe(t, conn)
	later := strconv.Itoa(int(time.Hour.Seconds()))
	door.replace("UUID_SHORT()", "(UUID_SHORT() + ("+later+" << 24))", "UNIX_TIMESTAMP()", "UNIX_TIMESTAMP() + "+later)
	after := probe(t, conn)
	assert.True(t, after.SameServer(before))
	assert.False(t, after.SameRun(before))
}

// TiDB has no UUID_SHORT.
func TestServerWithoutUUIDShort(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{})
	for id, function := range []string{"no_such_function()", "mysql.not_for_this_user()"} {
		door := imitate(t, c.Nodes[0], "UUID_SHORT()", function)
		svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URLFor(door.Addr), Topology: quick}))
		require.NoError(t, svc.View("Fast").Insert(ctx, int64(id)))
		h.Eventually(t, "it warns", func() bool { return len(svc.Events(pool.EventWarning)) > 0 })
		assert.Contains(t, svc.Log(), "a restart cannot be seen")
	}

	door := imitate(t, c.Nodes[0], "UUID_SHORT()", "no_such_function()")
	conn := connect(t, c.URLFor(door.Addr))
	first := probe(t, conn)
	door.sent()
	assert.True(t, probe(t, conn).SameRun(first))
	for _, query := range door.sent() {
		assert.NotContains(t, query, "UUID_SHORT", "it does not fail again at each probe")
	}
}
