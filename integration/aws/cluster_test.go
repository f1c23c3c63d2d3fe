package aws

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

type scenario struct {
	name string
	run  func(*testing.T, *cloud)
}

// play runs the scenarios of every dialect, then those given, and last the
// failover, which uses the servers up.
func play(t *testing.T, dialect topology.Dialect, own ...scenario) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		c := startCloud(t, s, dialect)
		scenarios := append([]scenario{
			{"every endpoint leads to the whole cluster", everyEndpoint},
			{"a wrapper's URL", wrapperURL},
			{"a pattern of addresses", addressPattern},
			{"members come and go", comeAndGo},
			{"traffic stays on a custom endpoint or proxy", stayOnEndpoint},
			{"connect_failover off", connectFailoverOff},
			{"green names", greenNames},
			{"instances are renamed", renamed},
		}, own...)
		for _, sc := range append(scenarios, scenario{"failover behind stale DNS", failOver}) {
			t.Run(sc.name, func(t *testing.T) {
				c.reset(t)
				sc.run(t, c)
			})
		}
	})
}

func everyEndpoint(t *testing.T, c *cloud) {
	for name, main := range map[string][]int{writerEndpoint: {0}, readerEndpoint: {1, 2}, c.instance(0): {0}, c.instance(2): {0}} {
		svc := c.open(t, name, alias.Pool{})
		if name != readerEndpoint {
			assert.Equal(t, 0, c.node(t, svc.View("Main")), "the first call through %s", name)
		}
		c.awaitReached(t, svc.View("Main"), main...)
		c.awaitReached(t, svc.View("Reports"), 1, 2)
		assert.Equal(t, []string{"db-a", "db-b", "db-c"}, members(svc), name)
		assert.NotRegexp(t, "level=(WARN|ERROR)", svc.Log())
	}
	static := c.open(t, writerEndpoint, alias.Pool{Topology: topology.Config{Dialect: topology.Static}})
	assert.Equal(t, 0, c.node(t, static.View("Main")))
	assert.Equal(t, []string{"shop"}, members(static))
}

func wrapperURL(t *testing.T, c *cloud) {
	svc := c.open(t, "", alias.Pool{URL: "jdbc:aws-wrapper:" + c.suite.Pick("postgresql", "mysql") + "://" + c.addr(writerEndpoint).String() +
		"/shop?user=app&password=" + strings.ReplaceAll(url.QueryEscape(testdb.Password), "+", "%20") +
		"&wrapperPlugins=failover2,efm2&failoverMode=strict-reader&failoverReaderHostSelectorStrategy=roundRobin" +
		"&failoverTimeoutMs=60000&failureDetectionTime=5000&monitoring-connectTimeout=9000&monitoring-socketTimeout=10"})
	c.awaitReached(t, svc.View("Main"), 1, 2)
}

func addressPattern(t *testing.T, c *cloud) {
	c.reset(t, "1", "2", "3")
	svc := c.open(t, "127.0.0.3", alias.Pool{Topology: topology.Config{Dialect: c.dialect, HostPattern: "127.0.0.?"}})
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	c.awaitReached(t, svc.View("Reports"), 1, 2)
	assert.Equal(t, []string{"127.0.0.1", "127.0.0.2", "127.0.0.3"}, c.dialledNames())
}

func comeAndGo(t *testing.T, c *cloud) {
	c.tellAll(t, row{node: 0, leads: true}, row{node: 1})
	svc := c.open(t, writerEndpoint, alias.Pool{Topology: quick})
	reports := svc.View("Reports")
	tx, err := reports.Begin(h.Context(t))
	require.NoError(t, err)
	assert.Equal(t, []int{1}, c.reached(t, reports))

	c.tellAll(t, row{node: 0, leads: true}, row{node: 1}, row{node: 2})
	c.awaitReached(t, reports, 1, 2)

	c.tell(t, 0, row{node: 0, leads: true}, row{node: 2})
	awaitMembers(t, svc, "db-a", "db-c")
	assert.Equal(t, []int{2}, c.reached(t, reports))
	require.NoError(t, tx.Exec(h.Context(t), "select 1"), "work on a member that has left may finish")
	require.NoError(t, tx.Commit())
	h.Eventually(t, "it has no connection left", func() bool {
		n, err := c.Nodes[1].Connections(h.Context(t))
		return err == nil && n == 0
	})
}

func stayOnEndpoint(t *testing.T, c *cloud) {
	for _, name := range []string{customEndpoint, proxyEndpoint} {
		c.reset(t)
		c.point(name, 2)
		svc := c.open(t, name, alias.Pool{Topology: topology.Config{HostPattern: "?." + suffix}})
		assert.Equal(t, []int{2}, c.reached(t, svc.View("Main")))
		assert.Equal(t, []int{2}, c.reached(t, svc.View("Reports")))
		assert.Equal(t, []string{name}, c.dialledNames())
		if name == proxyEndpoint {
			h.Eventually(t, "it warns", func() bool { return strings.Contains(svc.Log(), "EFM sees only the endpoint") })
		}
		require.NoError(t, svc.Close(h.Context(t)))
	}
}

func connectFailoverOff(t *testing.T, c *cloud) {
	off := alias.Pool{Failover: failover.Config{ConnectFailover: new(false)}, Topology: quick}
	assert.Equal(t, 0, c.node(t, c.open(t, c.instance(0), off).View("Main")))
	err := c.open(t, c.instance(1), off).View("Main").Ping(h.Context(t))
	require.ErrorIs(t, err, failover.ErrFailed)
	require.ErrorContains(t, err, "connect_failover is off")
	c.awaitReached(t, c.open(t, readerEndpoint, off).View("Main"), 1, 2)

	c.point(writerEndpoint, 1)
	svc := c.open(t, writerEndpoint, off)
	require.ErrorIs(t, svc.View("Main").Ping(h.Context(t)), failover.ErrFailed)
	c.point(writerEndpoint, 0)
	h.Eventually(t, "DNS has caught up", func() bool { return svc.Alias("Main").Ready })
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
}

func greenNames(t *testing.T, c *cloud) {
	c.reset(t, "db-a-green-x1y2z3", "db-b-green-q7r8s9", "db-c")
	c.point("db-a."+suffix, 2) // a blue instance, which must be left alone
	assert.Equal(t, 0, c.node(t, c.open(t, writerEndpoint, alias.Pool{}).View("Main")))
	assert.NotContains(t, c.dialledNames(), "db-a."+suffix)

	for node, id := range []string{"db-a", "db-b"} {
		c.unregister(c.instance(node))
		c.point(id+"."+suffix, node)
	}
	svc := c.open(t, writerEndpoint, alias.Pool{})
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	c.awaitReached(t, svc.View("Reports"), 1, 2)

	off := c.open(t, writerEndpoint, alias.Pool{Topology: topology.Config{GreenNodeReplacement: new(false)}})
	require.ErrorContains(t, off.View("Main").Ping(h.Context(t)), "no such host")
}

// renamed is the end of a blue/green switchover: the lists drop the green names,
// while the monitor's connections stay open.
func renamed(t *testing.T, c *cloud) {
	c.reset(t, "db-a-green-x1y2z3", "db-b-green-q7r8s9", "db-c")
	svc := c.open(t, writerEndpoint, alias.Pool{Topology: quick})
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	c.reset(t)
	awaitMembers(t, svc, "db-a", "db-b", "db-c")
	assert.Equal(t, 0, c.node(t, svc.View("Main")))
	c.awaitReached(t, svc.View("Reports"), 1, 2)
	assert.Empty(t, svc.Events(pool.EventTwoWriters))
}

func failOver(t *testing.T, c *cloud) {
	ctx := h.Context(t)
	svc := c.open(t, writerEndpoint, alias.Pool{})
	main, reports := svc.View("Main"), svc.View("Reports")
	require.NoError(t, main.Insert(ctx, 1))
	require.NoError(t, c.WaitReplicated(ctx))
	tx, err := main.Begin(ctx)
	require.NoError(t, err)
	require.NoError(t, tx.Insert(ctx, 2))

	// There is no writer. One reader still names the old one, and one lists only itself.
	c.Nodes[0].Kill()
	c.tell(t, 1, row{node: 1})
	lost := h.Go(t, func() error { return tx.Insert(ctx, 3) })
	svc.AwaitHost(c.addr(c.instance(0)), pool.HostDown)
	waiting := h.Go(t, func() error { return main.Insert(ctx, 4) })
	awaitProbes(t, svc)
	assert.False(t, svc.Alias("Main").Ready)
	c.awaitReached(t, reports, 1, 2)

	require.NoError(t, c.Nodes[1].Promote(ctx))
	c.tell(t, 1, row{node: 1, leads: true})
	require.NoError(t, waiting())
	require.ErrorIs(t, lost(), failover.ErrTxUnknown)
	require.NoError(t, tx.Rollback())
	assert.Equal(t, 2, h.Count(t, c.Nodes[1]))
	assert.Equal(t, []int{2}, c.reached(t, reports))
	require.Len(t, svc.Events(pool.EventWriterChanged), 1)

	// A new pool meets DNS that leads to a reader with a stale list.
	c.tell(t, 1, row{node: 0}, row{node: 1, leads: true}, row{node: 2})
	c.point(writerEndpoint, 2)
	assert.Equal(t, 1, c.node(t, c.open(t, writerEndpoint, alias.Pool{}).View("Main")))

	// Two writers: the old one returns, believes that it leads, and has the DNS name.
	c.point(writerEndpoint, 0)
	require.NoError(t, c.Nodes[0].Start(ctx))
	svc.AwaitHost(c.addr(c.instance(0)), pool.HostBarred)
	require.NoError(t, main.Insert(ctx, 5))
	assert.Equal(t, []int{1, 3}, []int{h.Count(t, c.Nodes[0]), h.Count(t, c.Nodes[1])})
	if c.Engine == dsn.Postgres && c.dialect == topology.MultiAZ {
		c.awaitReached(t, c.open(t, writerEndpoint, alias.Pool{}).View("Main"), 1) // the higher timeline
	} else {
		// A start gives the second writer only a short grace, which a busy machine can miss.
		h.Eventually(t, "a new pool refuses both", func() bool {
			fresh := c.open(t, writerEndpoint, alias.Pool{})
			defer func() { assert.NoError(t, fresh.Close(ctx)) }()
			err := fresh.View("Main").Ping(ctx)
			return err != nil && strings.Contains(err.Error(), "accepts writes, and so does "+c.instance(1))
		})
	}
	if c.dialect == topology.Aurora {
		disowned(t, c, svc)
	}
}
