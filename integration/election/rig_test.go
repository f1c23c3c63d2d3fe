package election

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// pause outlasts the 250 ms after which the pool counts a host as silent. A
// wrong choice is made within it, and a busy machine can only hide one.
const pause = 400 * time.Millisecond

var (
	postgres = h.Suite{Engine: dsn.Postgres}
	mariadb  = h.Suite{Engine: dsn.MySQL}
)

// rig is a cluster in one suite.
type rig struct {
	h.Suite
	*testdb.Cluster
	t      *testing.T
	lastID int64
}

func start(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	t.Helper()
	r := &rig{Suite: s, Cluster: s.Start(t, opts), t: t}
	return r
}

// on runs test on a cluster of its own.
func on(t *testing.T, s h.Suite, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	test(t, start(t, s, testdb.Options{Nodes: nodes}))
}

func onEngines(t *testing.T, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { on(t, s, nodes, test) })
}

func onViews(t *testing.T, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) { on(t, s, nodes, test) })
}

func onPostgresViews(t *testing.T, nodes int, test func(*testing.T, *rig)) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) { on(t, postgres, nodes, test) })
	t.Run("pgx", func(t *testing.T) { on(t, h.Suite{Engine: dsn.Postgres, Native: true}, nodes, test) })
}

func (r *rig) id() int64 {
	r.lastID++
	return r.lastID
}

func (r *rig) admin(n *testdb.Node, statement string) {
	r.t.Helper()
	_, err := n.Admin().ExecContext(h.Context(r.t), statement)
	require.NoError(r.t, err)
}

func (r *rig) replicate() {
	r.t.Helper()
	require.NoError(r.t, r.WaitReplicated(h.Context(r.t)))
}

// showReplication lets the pool see whether a writable host replicates. Only MySQL needs a privilege for that.
func (r *rig) showReplication() {
	r.t.Helper()
	if r.OnMySQL() {
		r.admin(r.Nodes[0], h.GrantReplicaStatus())
		r.replicate()
	}
}

// crash kills a node once its standbys have all that it has committed.
func (r *rig) crash(n *testdb.Node) {
	r.t.Helper()
	r.replicate()
	n.Kill()
}

func (r *rig) boot(n *testdb.Node) {
	r.t.Helper()
	require.NoError(r.t, n.Start(h.Context(r.t)))
}

func (r *rig) demote(n *testdb.Node) {
	r.t.Helper()
	require.NoError(r.t, n.SetReadOnly(h.Context(r.t), true))
	r.replicate()
}

// promote makes n a primary, and the followers its standbys.
func (r *rig) promote(n *testdb.Node, followers ...*testdb.Node) {
	r.t.Helper()
	require.NoError(r.t, n.Promote(h.Context(r.t)))
	for _, f := range followers {
		r.follow(f, n)
	}
}

func (r *rig) follow(n, primary *testdb.Node) {
	r.t.Helper()
	require.NoError(r.t, n.Follow(h.Context(r.t), primary))
}

// name is an address that leads to a node of the test's choice, as a virtual IP does.
type name struct {
	*testdb.Proxy
	nowhere dsn.Addr
}

func (r *rig) name(n *testdb.Node) name {
	r.t.Helper()
	port, err := testdb.ClaimPort()
	require.NoError(r.t, err)
	r.t.Cleanup(port.Release)
	return name{h.Proxy(r.t, n), dsn.Addr{Host: n.Addr.Host, Port: port.Number}}
}

func (a name) moveTo(n *testdb.Node) {
	a.Retarget(n.Addr)
	a.CutAll()
}

// unplug makes the address lead to no server.
func (a name) unplug() {
	a.Retarget(a.nowhere)
	a.CutAll()
}

// holdConnects makes new connections wait until release is called.
func (a name) holdConnects(t *testing.T) (release func()) {
	released, open := make(chan struct{}), a.Accepted()
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	a.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if chunk.Conn > open {
			<-released
		}
		return testdb.Pass
	})
	return release
}

// client is a registry with the pool "main".
type client struct {
	*h.Service
	r      *rig
	config alias.Pool
	writer h.View
}

// open opens a pool, by default on all nodes and with frequent probes. No
// connect times out on a busy machine.
func (r *rig) open(p alias.Pool) *client {
	r.t.Helper()
	p.URL = cmp.Or(p.URL, r.URL())
	p.ConnectTimeout = h.Patience / 3
	p.Monitoring.ConnectTimeout = h.Patience / 3
	p.Topology.Refresh = cmp.Or(p.Topology.Refresh, 100*time.Millisecond)
	svc := r.Open(r.t, h.Config(p))
	return &client{Service: svc, r: r, config: p, writer: svc.View("Slow")}
}

// serve is open for a healthy cluster. It returns when every host has answered.
func (r *rig) serve(p alias.Pool) *client {
	r.t.Helper()
	c := r.open(p)
	h.Eventually(r.t, "every host has answered", func() bool {
		return !slices.ContainsFunc(c.Stats().Pools[0].Hosts, func(host pool.HostStats) bool {
			return host.State != pool.HostWriter && host.State != pool.HostReader
		})
	})
	return c
}

func (c *client) restart() {
	c.r.t.Helper()
	require.NoError(c.r.t, c.Restart("Slow"))
}

// reload changes a setting for which the pool is replaced.
func (c *client) reload() {
	c.r.t.Helper()
	c.config.ConnectTimeout += time.Second
	require.NoError(c.r.t, c.Reload(h.Config(c.config)))
}

// awaitAnswer waits until a host has answered, whatever the pool makes of it.
func (c *client) awaitAnswer(addr dsn.Addr) {
	c.r.t.Helper()
	h.Eventually(c.r.t, addr.String()+" answers", func() bool {
		state := c.Host(addr).State
		return state != pool.HostUnknown && state != pool.HostDown
	})
}

// awaitProbes waits until each host that is up has answered a probe that began
// after this call. An answer shows as a change in its mean response time.
func (c *client) awaitProbes() {
	c.r.t.Helper()
	for range 2 {
		before := c.Stats().Pools[0].Hosts
		h.Eventually(c.r.t, "the hosts have been probed", func() bool {
			for i, host := range c.Stats().Pools[0].Hosts {
				if host.State != pool.HostDown && host.Response == before[i].Response {
					return false
				}
			}
			return true
		})
	}
}

// writesTo waits until addr is the writer, and checks that a write lands on n.
func (c *client) writesTo(addr dsn.Addr, n *testdb.Node) {
	c.r.t.Helper()
	c.AwaitHost(addr, pool.HostWriter)
	c.writes(n)
}

// writes checks that the next write succeeds, and lands on the primary n.
func (c *client) writes(n *testdb.Node) {
	c.r.t.Helper()
	id := c.r.id()
	require.NoError(c.r.t, c.writer.Insert(h.Context(c.r.t), id))
	c.r.requireItem(n, id)
}

func (r *rig) requireItem(n *testdb.Node, id int64) {
	r.t.Helper()
	var found bool
	query := r.Pick("select count(*) > 0 from items where id = $1", "select count(*) > 0 from items where id = ?")
	require.NoError(r.t, n.Observer().QueryRowContext(h.Context(r.t), query, id).Scan(&found))
	require.True(r.t, found, "the write is not on %s", n)
}

// refuses checks that a write finds no writer, and returns its error. Until every host has
// answered, which a slow login delays, writes must fail too, but the pool is only "still connecting".
func (c *client) refuses() (err error) {
	t := c.r.t
	t.Helper()
	h.Eventually(t, "a write finds no writer", func() bool {
		err = c.writer.Insert(h.Within(t, pause), c.r.id())
		require.Error(t, err)
		require.True(t, pool.SafeToRetry(err), "%v", err)
		if !errors.Is(err, failover.ErrFailed) {
			require.ErrorContains(t, err, "still connecting")
			return false
		}
		return true
	})
	return err
}

// leaveStale fails over from the first node to the second, which takes a write,
// and starts the first again unfenced. Any others follow the second.
func (c *client) leaveStale() {
	c.r.t.Helper()
	r := c.r
	old, next := r.Nodes[0], r.Nodes[1]
	r.crash(old)
	r.promote(next, r.Nodes[2:]...)
	c.writesTo(next.Addr, next)
	r.boot(old)
	c.AwaitHost(old.Addr, pool.HostBarred)
}
