package haproxy

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// cluster is a primary and two synchronous standbys, on which several cases run in turn.
type cluster struct {
	h.Suite
	*testdb.Cluster
	primary *testdb.Node
	// former is a replaced primary, which the next case must first make a standby.
	former *testdb.Node
}

func startCluster(t *testing.T, s h.Suite) *cluster {
	c := s.Start(t, testdb.Options{Nodes: 3, Sync: true})
	return &cluster{Suite: s, Cluster: c, primary: c.Nodes[0]}
}

func (c *cluster) standbys() []*testdb.Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *testdb.Node) bool { return n == c.primary || n == c.former })
}

// bothSettings runs test with and without shutdown-sessions.
func bothSettings(t *testing.T, test func(t *testing.T, shutdownSessions bool)) {
	t.Run("shutdown-sessions", func(t *testing.T) { test(t, true) })
	t.Run("sessions kept", func(t *testing.T) { test(t, false) })
}

// rig is what one case has: the shared cluster, and an HAProxy of its own.
type rig struct {
	*cluster
	h.HAProxy
	t                *testing.T
	shutdownSessions bool
}

// run runs a case on a whole cluster, behind an HAProxy that knows the true roles.
func (c *cluster) run(t *testing.T, name string, shutdownSessions bool, test func(*testing.T, *rig)) {
	t.Run(name, func(t *testing.T) {
		if c.former != nil {
			require.NoError(t, c.former.Follow(h.Context(t), c.primary))
			c.former = nil
		}
		require.NoError(t, c.WaitReplicated(h.Context(t)))
		r := &rig{cluster: c, HAProxy: h.StartHAProxy(t, c.Cluster, shutdownSessions), t: t, shutdownSessions: shutdownSessions}
		r.Writer.Route(c.primary)
		r.Readers.Route(c.standbys()...)
		test(t, r)
	})
}

// open opens a pool on each port, with the settings of p. It returns when both have a server.
func (r *rig) open(p alias.Pool) *h.Service {
	r.t.Helper()
	writer, readers := p, p
	// These servers offer no TLS. By default pgx would try that first, and so take two turns of the
	// round robin for each login. Of two servers it would then always get the same.
	const noTLS = "?sslmode=disable"
	writer.URL, readers.URL = r.URLFor(r.Writer.Addr)+noTLS, r.URLFor(r.Readers.Addr)+noTLS
	svc := r.Open(r.t, alias.Config{
		Pools: map[string]alias.Pool{"main": writer, "replicas": readers},
		Aliases: map[string]alias.Alias{
			"Plain":   {Pool: "main", Mode: failover.StrictWriter},
			"Once":    {Pool: "main", Mode: failover.StrictWriter, ExactlyOnce: true},
			"Fast":    {Pool: "main", Mode: failover.StrictWriter, FailFast: true},
			"Reports": {Pool: "replicas", RetryReads: new(true)},
		},
	})
	h.Eventually(r.t, "both ports answer", func() bool { return svc.Alias("Plain").Ready && svc.Alias("Reports").Ready })
	return svc
}

func admin(t *testing.T, n *testdb.Node, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := n.Admin().ExecContext(h.Context(t), statement)
		require.NoError(t, err)
	}
}
