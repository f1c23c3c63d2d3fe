package harness

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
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
	return StartPooler(t, n, settings...).Addr
}

// Pooler is a PgBouncer that a test can give orders to.
type Pooler struct {
	*testdb.Daemon
	Addr dsn.Addr
	t    testing.TB
	// configure writes its file, and returns the path.
	configure func(server dsn.Addr) string
}

// Tell runs a command on its console, such as "pause", and returns the rows.
func (p *Pooler) Tell(command string) [][][]byte {
	p.t.Helper()
	ctx := Context(p.t)
	console, err := pgconn.Connect(ctx, fmt.Sprintf("postgres://%s@%s/pgbouncer?sslmode=disable", url.UserPassword(testdb.User, testdb.Password), p.Addr))
	require.NoError(p.t, err)
	defer console.Close(ctx)
	results, err := console.Exec(ctx, command).ReadAll()
	require.NoError(p.t, err)
	return results[0].Rows
}

// Retarget sends new transactions to another server.
func (p *Pooler) Retarget(server dsn.Addr) {
	p.t.Helper()
	p.configure(server)
	p.Tell("reload")
}

// StartPooler is PgBouncer for a test that gives it orders.
func StartPooler(t testing.TB, n *testdb.Node, settings ...string) *Pooler {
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
	configure := func(server dsn.Addr) string {
		ini, err := box.WriteFile("pgbouncer.ini", fmt.Appendf(nil, `[databases]
%s = host=%s port=%d
[pgbouncer]
listen_addr = %s
listen_port = %d
unix_socket_dir =
auth_type = plain
auth_file = %s
pool_mode = transaction
admin_users = %s
default_pool_size = 2
%s
`, testdb.Database, server.Host, server.Port, addr.Host, addr.Port, users, testdb.User, strings.Join(settings, "\n")))
		require.NoError(t, err)
		return ini
	}
	bouncer, err := box.Start(testdb.Command{Path: program, Args: []string{configure(n.Addr)}})
	require.NoError(t, err)
	require.NoError(t, bouncer.Await(Context(t), func(ctx context.Context) error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr.String())
		if err != nil {
			return err
		}
		return conn.Close()
	}))
	return &Pooler{Daemon: bouncer, Addr: addr, t: t, configure: configure}
}
