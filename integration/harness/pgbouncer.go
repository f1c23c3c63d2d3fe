package harness

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// PgBouncer starts a pooler in transaction mode, with two connections to a
// PostgreSQL node, and returns its address. Each setting is a line of its
// [pgbouncer] section.
func PgBouncer(t testing.TB, n *testdb.Node, settings ...string) dsn.Addr {
	t.Helper()
	program, err := testdb.FindProgram("pgbouncer", "pgbouncer")
	require.NoError(t, err)
	port, err := testdb.ClaimPort()
	require.NoError(t, err)
	t.Cleanup(port.Release)
	box, err := testdb.NewSandbox()
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, box.Close()) })

	addr := dsn.Addr{Host: "127.0.0.1", Port: port.Number}
	users, err := box.WriteFile("users", fmt.Appendf(nil, "%q %q\n", testdb.User, testdb.Password))
	require.NoError(t, err)
	ini, err := box.WriteFile("pgbouncer.ini", fmt.Appendf(nil, `[databases]
%s = host=%s port=%d
[pgbouncer]
listen_addr = %s
listen_port = %d
unix_socket_dir =
auth_type = plain
auth_file = %s
pool_mode = transaction
default_pool_size = 2
%s
`, testdb.Database, n.Addr.Host, n.Addr.Port, addr.Host, addr.Port, users, strings.Join(settings, "\n")))
	require.NoError(t, err)
	bouncer, err := box.Start(testdb.Command{Path: program, Args: []string{ini}})
	require.NoError(t, err)
	require.NoError(t, bouncer.Await(Context(t), func(ctx context.Context) error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr.String())
		if err != nil {
			return err
		}
		return conn.Close()
	}))
	return addr
}
