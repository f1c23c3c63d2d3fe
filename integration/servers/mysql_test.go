package servers

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// startMySQL starts a cluster for a test of something that MariaDB does not have.
func startMySQL(t *testing.T, opts testdb.Options) *testdb.Cluster {
	t.Helper()
	if !mariadb.OnMySQL() {
		t.Skip("only for MySQL itself: see make test-versions")
	}
	t.Parallel()
	return mariadb.Start(t, opts)
}

func TestOfflineModeOfMySQL(t *testing.T) {
	c := startMySQL(t, testdb.Options{})
	ctx, node := h.Context(t), c.Nodes[0]
	svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URL(), Topology: quick}))
	require.NoError(t, svc.View("Slow").Insert(ctx, 1))

	admin(t, node, "set global offline_mode = on")
	h.Eventually(t, "the host is down for that reason", func() bool {
		host := svc.Host(node.Addr)
		return host.State == pool.HostDown && strings.Contains(host.Problem, "offline mode")
	})
	waiting := h.Go(t, func() error { return svc.View("Slow").Insert(ctx, 2) })
	h.Eventually(t, "a call waits", func() bool { return svc.HeldBack("Slow") == 1 })

	admin(t, node, "set global offline_mode = off")
	require.NoError(t, waiting())
	assert.Equal(t, 2, h.Count(t, node))
}

func TestSwitchoverBySuperReadOnly(t *testing.T) {
	c := startMySQL(t, testdb.Options{Nodes: 2})
	ctx, old, next := h.Context(t), c.Nodes[0], c.Nodes[1]
	admin(t, old, "grant super on *.* to "+testdb.User) // whom read_only would not stop
	svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URL()}))
	require.NoError(t, svc.View("Slow").Insert(ctx, 1))
	require.NoError(t, c.WaitReplicated(ctx))

	admin(t, old, "set global super_read_only = on")
	require.NoError(t, next.Promote(ctx))
	require.NoError(t, svc.View("Slow").InTx(ctx, func(tx h.Caller) error { return tx.Insert(ctx, 2) }))
	assert.Equal(t, []int{1, 2}, []int{h.Count(t, old), h.Count(t, next)})
}

// A server that has not cached the password asks for it, over TLS or under its RSA key.
func TestLoginByCachingSHA2Password(t *testing.T) {
	if testdb.MySQLVersion().Before(8, 0, 0) {
		t.Skip("MySQL 5.7 has no caching_sha2_password")
	}
	c := startMySQL(t, testdb.Options{TLS: true})
	ctx, node := h.Context(t), c.Nodes[0]
	var method string
	require.NoError(t, node.Admin().QueryRowContext(ctx, "select plugin from mysql.user where user = ?", testdb.User).Scan(&method))
	require.Equal(t, "caching_sha2_password", method)

	withoutTLS, _, _ := strings.Cut(c.URL(), "?")
	for _, url := range []string{c.URL(), withoutTLS} {
		admin(t, node, "flush privileges") // empties the cache
		for range 2 {
			conn := connect(t, url)
			assert.True(t, probe(t, conn).Writer)
			assert.NotZero(t, conn.Session().ID, "a kill could find the session")
		}
	}
}
