// Package ownwrites tests ReadYourWrites and bookmarks on a real primary with two replicas.
package ownwrites

import (
	"cmp"
	"context"
	"flag"
	"log"
	"slices"
	"sync/atomic"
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
)

func TestMain(m *testing.M) {
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "3"); err != nil {
		log.Fatal(err)
	}
	goleak.VerifyTestMain(m)
}

type rig struct {
	h.Suite
	*testdb.Cluster
	ids atomic.Int64
}

var threeNodes = testdb.Options{Nodes: 3}

func start(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	r := &rig{Suite: s, Cluster: s.Start(t, opts)}
	require.NoError(t, r.WaitReplicated(h.Context(t)))
	return r
}

func onEngines(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { test(t, start(t, s, threeNodes)) })
}

func (r *rig) postgres() bool { return r.Suite.Engine == dsn.Postgres }
func (r *rig) id() int64      { return r.ids.Add(1) }

// longWait keeps a busy machine from sending a read to the writer.
const longWait = h.Patience / 2

func config(p alias.Pool) alias.Config {
	p.ConnectTimeout = h.Patience / 3
	return alias.Config{Pools: map[string]alias.Pool{"main": p}, Aliases: map[string]alias.Alias{
		"Write": {Pool: "main", Mode: failover.StrictWriter}, "Once": {Pool: "main", Mode: failover.StrictWriter, ExactlyOnce: true},
		"Read": {Pool: "main", Mode: failover.ReaderOrWriter}, "Strict": {Pool: "main", Mode: failover.StrictReader},
	}}
}

// serve opens a pool, by default on all nodes, and waits until it knows them.
func (r *rig) serve(t *testing.T, catchUp time.Duration, p alias.Pool) *h.Service {
	p.URL, p.Failover.CatchUp = cmp.Or(p.URL, r.URL()), catchUp
	return r.open(t, config(p))
}

func (r *rig) open(t *testing.T, cfg alias.Config) *h.Service {
	svc := r.Open(t, cfg)
	h.Eventually(t, "every host has answered", func() bool {
		return !slices.ContainsFunc(svc.Stats().Pools, func(p pool.PoolStats) bool {
			return slices.ContainsFunc(p.Hosts, func(host pool.HostStats) bool { return host.State == pool.HostUnknown })
		})
	})
	return svc
}

// read returns whether v has the item, and the index of the node that has answered.
func (r *rig) read(ctx context.Context, v h.View, id int64) (found bool, node int, err error) {
	n, err := v.Int(ctx, "select count(*) + 10 * "+r.Pick("current_setting('port')::bigint", "@@port")+" from items where id = ?", id)
	return n%10 == 1, slices.IndexFunc(r.Nodes, func(node *testdb.Node) bool { return int64(node.Addr.Port) == n/10 }), err
}

// sees requires a read to find the item, and returns the node that has answered.
func (r *rig) sees(ctx context.Context, t *testing.T, v h.View, id int64) int {
	t.Helper()
	found, node, err := r.read(ctx, v, id)
	require.NoError(t, err)
	require.True(t, found, "a stale read on node %d", node)
	return node
}

// wrote returns a new request that has written an item.
func (r *rig) wrote(t *testing.T, svc *h.Service) (context.Context, int64) {
	t.Helper()
	ctx, id := pool.ReadYourWrites(h.Context(t)), r.id()
	require.NoError(t, svc.View("Write").Insert(ctx, id))
	return ctx, id
}

func bookmarkOf(ctx context.Context, t *testing.T) string {
	t.Helper()
	mark, err := pool.Bookmark(ctx)
	require.NoError(t, err)
	return mark
}

func after(t *testing.T, mark string) context.Context {
	t.Helper()
	ctx, err := pool.ReadAfter(h.Context(t), mark)
	require.NoError(t, err)
	return ctx
}

// each does something to some nodes.
func (r *rig) each(t *testing.T, do func(*testdb.Node, context.Context) error, nodes ...int) {
	t.Helper()
	for _, i := range nodes {
		require.NoError(t, do(r.Nodes[i], h.Context(t)))
	}
}

func (r *rig) admin(t *testing.T, node int, statement string) {
	t.Helper()
	_, err := r.Nodes[node].Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
}

var (
	pauseApply  = (*testdb.Node).PauseApply
	resumeApply = (*testdb.Node).ResumeApply
	disconnect  = (*testdb.Node).PauseReplication
)
