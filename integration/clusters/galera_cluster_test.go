//go:build clusters

package clusters

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// galeraConfig names every address, because Galera would otherwise listen on
// all interfaces and guess its own. Its failure detection keeps the defaults.
const galeraConfig = `[mysqld]
datadir = %[1]s/data
tmpdir = %[1]s
socket = %[1]s/socket
pid_file = %[1]s/pid
bind_address = %[2]s
port = %[3]d
skip_name_resolve
binlog_format = ROW
innodb_autoinc_lock_mode = 2
innodb_buffer_pool_size = 32M
innodb_log_file_size = 8M
innodb_flush_log_at_trx_commit = 2
innodb_use_native_aio = 0
loose_debug_no_sync
wsrep_on = ON
wsrep_provider = %[4]s
wsrep_cluster_address = gcomm://%[5]s
wsrep_node_name = %[6]s
wsrep_node_address = %[7]s
wsrep_node_incoming_address = %[2]s:%[3]d
wsrep_sst_method = rsync
wsrep_sst_receive_address = %[8]s
wsrep_provider_options = "gmcast.listen_addr=tcp://%[7]s;ist.recv_addr=%[9]s;ist.recv_bind=%[2]s;gcache.size=32M"
`

type galera struct {
	*site
	nodes []*galeraNode
}

type galeraNode struct {
	*testdb.Daemon
	site        *site
	name        string
	addr, group dsn.Addr
	dir, config string
	admin       *sql.DB // root, through the socket
}

// startGalera returns three synced nodes.
func startGalera(t *testing.T) *galera {
	g := &galera{site: newSite(t)}
	providers, _ := filepath.Glob("/usr/lib*/galera*/libgalera_smm.so")
	require.NotEmpty(t, providers, "Galera was not found: install it (on Debian: apt-get install galera-4)")
	g.program("rsync", "rsync")

	var group []string
	for _, name := range []string{"a", "b", "c"} {
		n := &galeraNode{site: g.site, name: name, addr: g.claim("MariaDB"), group: g.claim("group")}
		g.nodes, group = append(g.nodes, n), append(group, n.group.String())
	}
	for _, n := range g.nodes {
		var err error
		n.dir, err = g.Mkdir(n.name)
		require.NoError(t, err)
		_, err = g.Mkdir(n.name + "/data")
		require.NoError(t, err)
		n.config = g.file(n.name+"/my.cnf", galeraConfig, n.dir, loopback, n.addr.Port, providers[0],
			strings.Join(group, ","), n.name, n.group, g.claim("SST"), g.claim("IST"))
		cfg := mysql.NewConfig()
		cfg.Net, cfg.Addr, cfg.User, cfg.Logger = "unix", n.dir+"/socket", "root", &mysql.NopLogger{}
		cfg.DBName = testdb.Database
		connector, err := mysql.NewConnector(cfg)
		require.NoError(t, err)
		n.admin = sql.OpenDB(connector)
		n.admin.SetMaxIdleConns(0)
		t.Cleanup(func() { _ = n.admin.Close() })
	}

	first := g.nodes[0]
	require.NoError(t, g.Run(harness.Within(t, 2*harness.Patience), testdb.Command{
		Path: g.program("mariadb-install-db", "mariadb-server"),
		Args: []string{
			"--defaults-file=" + first.config, "--wsrep-on=OFF", "--auth-root-authentication-method=normal",
			"--skip-test-db", "--skip-name-resolve",
		},
	}))
	_, err := g.Mkdir(first.name + "/data/" + testdb.Database) // a folder is a database
	require.NoError(t, err)
	first.start(t, "--wsrep-new-cluster")
	first.awaitSynced(t)
	// Root has no password, so it is admitted only through the private socket.
	first.exec(t, "DELETE FROM mysql.global_priv WHERE host <> 'localhost' OR user = ''", "FLUSH PRIVILEGES",
		"DROP DATABASE IF EXISTS sys",
		fmt.Sprintf("CREATE USER %s IDENTIFIED BY '%s'", testdb.User, testdb.Password),
		fmt.Sprintf("GRANT ALL ON %s.* TO %s", testdb.Database, testdb.User))
	for _, n := range g.nodes[1:] {
		n.start(t)
	}
	g.awaitWhole(t)
	var server string
	require.NoError(t, first.admin.QueryRowContext(harness.Context(t), "SELECT version()").Scan(&server))
	provider, err := first.status(harness.Context(t), "wsrep_provider_version")
	require.NoError(t, err)
	t.Logf("%s, Galera %s", server, provider)
	return g
}

func (g *galera) addrs() (addrs []dsn.Addr) {
	for _, n := range g.nodes {
		addrs = append(addrs, n.addr)
	}
	return addrs
}

// others returns the nodes but n.
func (g *galera) others(n *galeraNode) (others []*galeraNode) {
	for _, other := range g.nodes {
		if other != n {
			others = append(others, other)
		}
	}
	return others
}

// awaitWhole waits until all the nodes are synced in one primary component.
func (g *galera) awaitWhole(t *testing.T) {
	t.Helper()
	for _, n := range g.nodes {
		n.awaitStatus(t, "wsrep_cluster_size", fmt.Sprint(len(g.nodes)))
		n.awaitSynced(t)
	}
}

func (n *galeraNode) start(t *testing.T, args ...string) {
	var err error
	n.Daemon, err = n.site.Start(testdb.Command{
		Path: n.site.program("mariadbd", "mariadb-server"),
		Args: append([]string{"--defaults-file=" + n.config}, args...),
	})
	require.NoError(t, err)
}

// forget makes a node that is down ask for a full copy at its next start.
func (n *galeraNode) forget(t *testing.T) {
	require.NoError(t, os.Remove(filepath.Join(n.dir, "data", "grastate.dat")))
}

// isolate has the node drop all traffic with its peers, or take it up again.
// Its clients still reach it.
func (n *galeraNode) isolate(t *testing.T, on bool) {
	n.exec(t, fmt.Sprintf("SET GLOBAL wsrep_provider_options = 'gmcast.isolate=%d'", map[bool]int{true: 1}[on]))
}

func (n *galeraNode) exec(t *testing.T, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := n.admin.ExecContext(harness.Context(t), statement)
		require.NoError(t, err, statement)
	}
}

func (n *galeraNode) status(ctx context.Context, name string) (value string, err error) {
	err = n.admin.QueryRowContext(ctx, "SHOW GLOBAL STATUS LIKE '"+name+"'").Scan(&name, &value)
	return value, err
}

func (n *galeraNode) awaitStatus(t *testing.T, name, want string) {
	t.Helper()
	await(t, n.Daemon, func(ctx context.Context) error {
		got, err := n.status(ctx, name)
		if err == nil && got != want {
			err = fmt.Errorf("%s of node %s is %s, not %s", name, n.name, got, want)
		}
		return err
	})
}

func (n *galeraNode) awaitSynced(t *testing.T) {
	t.Helper()
	n.awaitStatus(t, "wsrep_local_state_comment", "Synced")
	n.awaitStatus(t, "wsrep_ready", "ON")
}
