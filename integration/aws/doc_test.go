// Package aws tests Aurora and Multi-AZ discovery against real local servers
// that imitate their functions and tables. Nothing here talks to AWS: the pools
// get a dialer that maps names to loopback addresses, so no name is resolved.
package aws

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	suffix         = "abc123.eu-west-1.rds.amazonaws.com"
	writerEndpoint = "shop.cluster-" + suffix
	readerEndpoint = "shop.cluster-ro-" + suffix
	customEndpoint = "reports.cluster-custom-" + suffix
	proxyEndpoint  = "shop.proxy-" + suffix
)

// quick has the members listed often.
var quick = topology.Config{Refresh: 100 * time.Millisecond}

// cloud is three servers that pass for one RDS cluster, and the DNS around them.
type cloud struct {
	*testdb.Cluster
	suite   h.Suite
	dialect topology.Dialect
	ids     []string // of the instances, by node
	files   *testdb.Sandbox
	doors   []dsn.Addr // where the dialer goes for each node

	mu      sync.Mutex // guards the fields below
	names   map[string]int
	dialled map[string]int
}

// reset makes node 0 the writer of a whole cluster whose instances have these ids.
func (c *cloud) reset(t *testing.T, ids ...string) {
	t.Helper()
	if c.ids = ids; ids == nil {
		c.ids = []string{"db-a", "db-b", "db-c"}
	}
	c.mu.Lock()
	c.names = map[string]int{writerEndpoint: 0, readerEndpoint: 1}
	c.dialled = map[string]int{}
	for i, n := range c.Nodes {
		c.names[c.instance(i)], c.names[n.Addr.Host] = i, i
	}
	c.mu.Unlock()
	c.tellAll(t, row{node: 0, leads: true}, row{node: 1}, row{node: 2})
}

func (c *cloud) instance(node int) string { return c.ids[node] + "." + suffix }

func (c *cloud) addr(name string) dsn.Addr { return dsn.Addr{Host: name, Port: c.Nodes[0].Addr.Port} }

func (c *cloud) point(name string, node int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.names[name] = node
}

func (c *cloud) unregister(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.names, name)
}

func (c *cloud) dialledNames() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.dialled))
}

func (c *cloud) dial(ctx context.Context, _, address string) (net.Conn, error) {
	name := strings.TrimSuffix(address, c.addr("").String())
	c.mu.Lock()
	c.dialled[name]++
	node, ok := c.names[name]
	c.mu.Unlock()
	if !ok {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: &net.DNSError{Err: "no such host", Name: name, IsNotFound: true}}
	}
	return new(net.Dialer).DialContext(ctx, "tcp", c.doors[node].String())
}

// open opens a pool on one name. Main has the default mode, and Reports strict-reader.
func (c *cloud) open(t *testing.T, name string, p alias.Pool) *h.Service {
	t.Helper()
	if p.URL == "" {
		p.URL = c.URLFor(c.addr(name))
	}
	return c.suite.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{"main": p},
		Aliases: map[string]alias.Alias{"Main": {Pool: "main"}, "Reports": {Pool: "main", Mode: failover.StrictReader}},
	}, pool.WithDialer(c.dial))
}

// node returns the number of the node that answers a call, which must succeed.
func (c *cloud) node(t *testing.T, v h.View) int {
	t.Helper()
	octet, err := v.Int(h.Context(t), c.suite.Pick(
		"select split_part(host(inet_server_addr()), '.', 4)::bigint", "select substring_index(@@bind_address, '.', -1)"))
	require.NoError(t, err)
	return int(octet) - 1
}

// reached returns the nodes that a few calls reach.
func (c *cloud) reached(t *testing.T, v h.View) (nodes []int) {
	t.Helper()
	for range 6 {
		nodes = append(nodes, c.node(t, v))
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

func (c *cloud) awaitReached(t *testing.T, v h.View, nodes ...int) {
	t.Helper()
	h.Eventually(t, "calls reach the expected nodes", func() bool { return slices.Equal(nodes, c.reached(t, v)) })
}

// members returns the first labels of the pool's hosts.
func members(svc *h.Service) (ids []string) {
	for _, host := range svc.Stats().Pools[0].Hosts {
		id, _, _ := strings.Cut(host.Addr, ".")
		ids = append(ids, id)
	}
	slices.Sort(ids)
	return ids
}

func awaitMembers(t *testing.T, svc *h.Service, ids ...string) {
	t.Helper()
	h.Eventually(t, "the members are "+strings.Join(ids, ", "), func() bool { return slices.Equal(ids, members(svc)) })
}

// awaitProbes lets the monitor hear its hosts many times over.
func awaitProbes(t *testing.T, svc *h.Service) {
	t.Helper()
	enough := svc.Stats().Pools[0].Probes + 15
	h.Eventually(t, "the hosts have been probed", func() bool { return svc.Stats().Pools[0].Probes >= enough })
}
