package aws

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

func TestMultiAZ(t *testing.T) {
	t.Parallel()
	play(t, topology.MultiAZ,
		scenario{"no pattern is needed", noPattern},
		scenario{"the tables alone prove nothing", emptyTables},
		scenario{"a missing privilege", missingPrivilege},
		scenario{"the wrong dialect", wrongDialect},
		scenario{"a refused login", refusedLogin},
	)
}

func noPattern(t *testing.T, c *cloud) {
	svc := c.open(t, "127.0.0.2", alias.Pool{})
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	assert.Equal(t, []string{"db-a", "db-b", "db-c"}, members(svc))
}

func emptyTables(t *testing.T, c *cloud) {
	c.tellAll(t)
	svc := c.open(t, c.instance(1), alias.Pool{})
	assert.Equal(t, 1, c.node(t, svc.View("Main")))
	assert.Equal(t, []string{"db-b"}, members(svc))

	told := c.open(t, c.instance(1), alias.Pool{Topology: topology.Config{Dialect: topology.MultiAZ}})
	require.ErrorContains(t, told.View("Main").Ping(h.Context(t)), "lists no members")
}

func missingPrivilege(t *testing.T, c *cloud) {
	c.admin(t, c.suite.Pick("revoke usage on schema rds_tools from public", "revoke select on mysql.rds_topology from app"))
	defer c.admin(t, c.suite.Pick("grant usage on schema rds_tools to public", "grant select on mysql.rds_topology to app"))
	svc := c.open(t, writerEndpoint, alias.Pool{})
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	assert.Equal(t, []string{"shop"}, members(svc))
	h.Eventually(t, "it warns", func() bool { return strings.Contains(svc.Log(), "a failover must wait for DNS") })
}

func wrongDialect(t *testing.T, c *cloud) {
	svc := c.open(t, writerEndpoint, alias.Pool{Topology: topology.Config{Dialect: topology.Aurora}})
	require.ErrorContains(t, svc.View("Main").Ping(h.Context(t)), "listing the members of the aurora cluster")
}

// refusedLogin meets SQLSTATE 28000, which PostgreSQL gives while it reboots and
// MySQL for a wrong password.
func refusedLogin(t *testing.T, c *cloud) {
	ctx := h.Context(t)
	svc := c.open(t, writerEndpoint, alias.Pool{Topology: quick})
	svc.AwaitHost(c.addr(c.instance(0)), pool.HostWriter)
	if c.Engine == dsn.MySQL {
		c.admin(t, "alter user app identified by 'another'")
		defer c.restorePassword(t)
		require.ErrorContains(t, svc.View("Main").Ping(ctx), "Access denied")
		return
	}
	c.admin(t, "alter role app nologin")
	static := c.open(t, writerEndpoint, alias.Pool{Topology: topology.Config{Dialect: topology.Static}})
	assert.Equal(t, "28000", h.SQLState(static.View("Main").Ping(ctx)), "elsewhere it is final")

	require.NoError(t, c.Nodes[0].KillConnections(ctx))
	waiting := h.Go(t, func() error { return svc.View("Main").Ping(ctx) })
	svc.AwaitHost(c.addr(c.instance(0)), pool.HostDown)
	h.Eventually(t, "a call waits", func() bool { return svc.HeldBack("Main") == 1 })
	c.admin(t, "alter role app login")
	require.NoError(t, waiting())
}

func (c *cloud) restorePassword(t *testing.T) {
	require.NoError(t, c.Nodes[0].SetPassword(h.Context(t), testdb.Password))
	require.NoError(t, c.WaitReplicated(h.Context(t)))
}
