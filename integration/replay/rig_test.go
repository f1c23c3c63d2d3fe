// Package replay loses open transactions on real servers, and compares what their callers have seen
// with what is stored. The session's own logic is tested on the model, in package pool.
package replay

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a server behind a proxy.
type rig struct {
	h.Suite
	*testdb.Cluster
	proxy *testdb.Proxy
}

func start(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	r := &rig{Suite: s, Cluster: s.Start(t, opts)}
	r.proxy = h.Proxy(t, r.Nodes[0])
	return r
}

func (r *rig) postgres() bool { return r.Suite.Engine == dsn.Postgres }

func (r *rig) url() string { return r.URLFor(r.proxy.Addr) + "?sslmode=disable" }

// open returns a service with the aliases Replay, Once and Plain.
func (r *rig) open(t *testing.T, url string, opts ...pool.Option) *h.Service {
	p := alias.Pool{URL: url, ConnectTimeout: h.Patience / 3}
	p.Failover.ReconnectInterval = 10 * time.Millisecond
	p.Topology.StallAfter = h.Patience // or on a busy machine a cut could pass for a kill
	return r.Open(t, alias.Config{Pools: map[string]alias.Pool{"main": p}, Aliases: map[string]alias.Alias{
		"Replay": {Pool: "main", TransactionReplay: true}, "Once": {Pool: "main", ExactlyOnce: true}, "Plain": {Pool: "main"},
	}}, opts...)
}

func (r *rig) admin(t *testing.T, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := r.Nodes[0].Admin().ExecContext(h.Context(t), statement)
		require.NoError(t, err, statement)
	}
}

// cut loses each open transaction. The server has rolled them back when it returns.
func (r *rig) cut(t *testing.T) {
	r.proxy.CutAll()
	require.NoError(t, r.Nodes[0].KillConnections(h.Context(t)))
}

// begin starts a transaction that ends with the test at the latest.
func begin(t *testing.T, v h.View) (context.Context, h.Tx) {
	ctx := h.Context(t)
	tx, err := v.Begin(ctx)
	require.NoError(t, err)
	t.Cleanup(func() { _ = tx.Rollback() })
	return ctx, tx
}

func assertRefused(t *testing.T, svc *h.Service, err error, says string, want pool.ReplayRefusals) {
	t.Helper()
	require.ErrorIs(t, err, failover.ErrRolledBack)
	assert.ErrorContains(t, err, says)
	assert.Equal(t, want, svc.Alias("Replay").NotReplayed)
}
