package differential

import (
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestPasswordChangesUnderAnIdleService(t *testing.T) {
	const lockAfter = 10
	compare(t, func(t *testing.T, r *run) {
		node := r.ownCluster(1).Nodes[0]
		if r.Engine == dsn.MySQL && (!r.OnMySQL() || !testdb.MySQLVersion().Before(8, 0, 19)) {
			r.admin(node, harness.Flavour("set global max_password_errors = 10", "alter user app failed_login_attempts 10 password_lock_time 1"))
		}
		h := r.host(node.Addr)
		settings := alias.Pool{MinConns: 2, MaxLifetime: time.Second}
		settings.Topology.Refresh = 100 * time.Millisecond
		c := r.openWith(setup{hosts: []dsn.Addr{h.Addr}, pool: settings, pgOptions: noTLS})
		c.sessions(2)

		require.NoError(t, node.SetPassword(r.ctx(), "another"))
		before := h.Proxies[0].Accepted()
		require.NoError(t, node.KillConnections(r.ctx()))
		time.Sleep(alarmTime)
		assert.Less(t, h.Proxies[0].Accepted()-before, lockAfter/2+1, "logins that nobody has asked for")

		require.ErrorContains(t, c.read(r.ctx()), r.Pick("28P01", "1045"))

		require.NoError(t, node.SetPassword(r.ctx(), testdb.Password))
		time.Sleep(pingAfter) // callers share one try in reconnect_interval
		require.NoError(t, c.read(r.ctx()), "the account is not locked, and a call tries at once")
	})
}

func TestMonitorsUserIsAtItsLimit(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		node := r.ownCluster(1).Nodes[0]
		r.admin(node, r.Pick("create user watcher password 'w' connection limit 0", "create user watcher identified by 'w' with max_user_connections 1"))
		if r.Engine == dsn.MySQL {
			r.admin(node, "grant select on "+testdb.Database+".* to watcher")
			first := r.Open(t, harness.Config(alias.Pool{URL: r.url(setup{hosts: []dsn.Addr{node.Addr}}), Monitoring: watcher}))
			first.AwaitHost(node.Addr, pool.HostWriter) // another process has the one connection
		}
		c := r.openWith(setup{hosts: []dsn.Addr{node.Addr}, pool: alias.Pool{Monitoring: watcher}})
		require.NoError(t, c.through("Fast").write(r.ctx()))
		if !r.plain {
			harness.Eventually(t, "a warning says so", func() bool { return len(c.svc.Events(pool.EventWarning)) == 1 })
		}
	})
}

var watcher = alias.Monitoring{Options: map[string]string{"user": "watcher", "password": "w"}}

func TestServiceNeedsAllTheConnectionsOfItsUser(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		limit      int
		noFailFast bool
	}{"one": {1, false}, "three": {3, true}} {
		t.Run(name, func(t *testing.T) {
			compare(t, func(t *testing.T, r *run) {
				node := r.ownCluster(1).Nodes[0]
				require.NoError(t, node.LimitConnections(r.ctx(), c.limit))
				client := r.openWith(setup{hosts: []dsn.Addr{node.Addr}, noFailFast: c.noFailFast})
				client.sessions(c.limit)
				require.NoError(t, client.write(r.ctx()))
				client.assertNoAlarm()
			})
		})
	}
}

func TestServersRefusalHasTheDriversOwnType(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		for _, c := range []struct {
			database, options string
			number            uint16
		}{{"missing", "", 1049}, {testdb.Database, r.Pick("", "no_such_variable=1"), 1193}} {
			if c.options == "" && c.database == testdb.Database {
				continue
			}
			node := r.ownCluster(1).Nodes[0]
			if r.Engine == dsn.MySQL {
				r.admin(node, "grant all on missing.* to "+testdb.User) // or it would say that access is denied
			}
			err := r.openByName(node.Addr, c.database, c.options).PingContext(r.ctx())
			if r.Engine == dsn.Postgres {
				assert.IsType(t, &pgconn.ConnectError{}, err)
				assert.Equal(t, "3D000", harness.SQLState(err))
			} else if server, ok := err.(*mysql.MySQLError); assert.True(t, ok, "%T: %v", err, err) { //nolint:errorlint // as programs do
				assert.Equal(t, c.number, server.Number)
			}
			assert.True(t, r.plain || pool.SafeToRetry(err))
		}
	})
}

func (r *run) admin(node *testdb.Node, statement string) {
	_, err := node.Admin().ExecContext(r.ctx(), statement)
	require.NoError(r.t, err)
}
