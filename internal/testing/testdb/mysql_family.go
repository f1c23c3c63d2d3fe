package testdb

import (
	"context"
	"crypto/tls"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/go-sql-driver/mysql"
)

// mysqlFamily is what MariaDB and Oracle's MySQL have in common. Its statements and
// settings say "master" and "slave", and [Version.Reword] brings them up to date.
type mysqlFamily struct {
	daemon  string
	version Version
}

// mysqlNoLimit stands in for no limit on connections. The server counts only
// the sessions that began under a limit, so User always has one.
const mysqlNoLimit = 100000

const mysqlAccount = "'" + User + "'@'%'"

var mysqlAccounts = []string{
	fmt.Sprintf("CREATE USER %s IDENTIFIED BY %s WITH MAX_USER_CONNECTIONS %d", mysqlAccount, mysqlQuote(Password), mysqlNoLimit),
	"GRANT ALL ON " + Database + ".* TO " + mysqlAccount,
	"CREATE USER " + replicationUser + " IDENTIFIED BY " + mysqlQuote(replicationPassword),
	"GRANT REPLICATION SLAVE ON *.* TO " + replicationUser,
}

// findMySQLFamily prefers the user's choice to the system's MariaDB.
func findMySQLFamily() (server, error) {
	daemon, err := chosenProgram(mysqlBinVariable, "mariadbd", "mysqld")
	if err != nil {
		return nil, err
	}
	if daemon == "" {
		if daemon, err = FindProgram("mariadbd", "mariadb-server"); err != nil {
			return nil, err
		}
		installer, err := FindProgram("mariadb-install-db", "mariadb-server")
		return mariadb{mysqlFamily{daemon: daemon}, installer}, err
	}
	version, err := readVersion(daemon)
	if err != nil {
		return nil, err
	}
	family := mysqlFamily{daemon, version}
	if version.Oracle {
		return oracleMySQL{family}, nil
	}
	// MariaDB's own archives keep the installer in scripts, and Debian has the server in sbin.
	installer, err := chosenProgram(mysqlBinVariable, "mariadb-install-db", "../scripts/mariadb-install-db", "../bin/mariadb-install-db")
	return mariadb{family, installer}, err
}

// commandWith adds the flavour's options for its files, and its own settings, to the common ones.
func (m mysqlFamily) commandWith(n *Node, files []string, own map[string]string) Command {
	c, s := n.cluster, n.state()
	settings := map[string]string{
		"datadir":                 n.dataDir(),
		"tmpdir":                  n.dir,
		"socket":                  m.socketPath(n),
		"pid_file":                filepath.Join(n.dir, "mysql.pid"),
		"bind_address":            n.Addr.Host,
		"port":                    strconv.Itoa(n.Addr.Port),
		"skip_name_resolve":       "ON",
		"max_connections":         "200",
		"max_connect_errors":      "4294967295",
		"character_set_server":    "utf8mb4",
		"innodb_buffer_pool_size": "32M",
		"innodb_log_buffer_size":  "2M",
		"key_buffer_size":         "1M",

		"innodb_buffer_pool_load_at_startup":  "OFF",
		"innodb_buffer_pool_dump_at_shutdown": "OFF",

		// Every node logs all that it applies, so any can lead the others.
		"server_id":         fmt.Sprint(s.serverID),
		"log_bin":           "binlog",
		"relay_log":         "relaylog",
		"binlog_format":     "ROW",
		"log_slave_updates": "ON",
		"skip_slave_start":  "ON",
		"sync_binlog":       "1",
	}
	if !c.opts.Durable {
		// Each commit still reaches the kernel, which outlives the server.
		maps.Copy(settings, map[string]string{
			"innodb_flush_log_at_trx_commit": "2", "sync_binlog": "0", "loose_innodb_flush_method": "nosync",
		})
	}
	if c.opts.TLS {
		settings["ssl_cert"], settings["ssl_key"] = n.certFile(), n.keyFile()
	}
	if c.opts.Sync {
		// The standby's half is turned on in attach: at start-up it would make
		// MariaDB's crash recovery discard the end of the log.
		maps.Copy(settings, map[string]string{
			"rpl_semi_sync_master_enabled":       strconv.FormatBool(s.upstream == nil),
			"rpl_semi_sync_master_wait_point":    "AFTER_SYNC",
			"rpl_semi_sync_master_timeout":       "4294967295",
			"rpl_semi_sync_master_wait_no_slave": "ON",
		})
	}
	maps.Copy(settings, own)
	for key, value := range c.opts.Settings {
		settings[strings.ReplaceAll(key, "-", "_")] = value
	}
	if s.readOnly || s.upstream != nil {
		settings["read_only"] = "ON"
	}
	args := append([]string{"--no-defaults"}, files...)
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		args = append(args, "--"+strings.ReplaceAll(m.version.Reword(key), "_", "-")+"="+settings[key])
	}
	return Command{Path: m.daemon, Args: args}
}

// personalise only registers the TLS settings that DriverDSN names.
func (mysqlFamily) personalise(c *Cluster) error {
	if !c.opts.TLS {
		return nil
	}
	return each(c.Nodes, func(n *Node) error {
		return mysql.RegisterTLSConfig(n.dir, &tls.Config{RootCAs: c.roots, ServerName: n.Addr.Host})
	})
}

func (mysqlFamily) release(n *Node) { mysql.DeregisterTLSConfig(n.dir) }

func (mysqlFamily) stopSignal() syscall.Signal { return syscall.SIGTERM }

func (mysqlFamily) socketPath(n *Node) string { return filepath.Join(n.dir, "mysql.sock") }

func (m mysqlFamily) openAdmin(n *Node) (admin, observer *sql.DB, err error) {
	cfg := mysql.NewConfig()
	cfg.Net, cfg.Addr, cfg.User, cfg.DBName = "unix", m.socketPath(n), "root", Database
	cfg.Logger = &mysql.NopLogger{}
	connector, err := mysql.NewConnector(cfg)
	if err != nil {
		return nil, nil, err
	}
	admin = sql.OpenDB(connector)
	return admin, admin, nil
}

func (mysqlFamily) driverDSN(n *Node) string {
	cfg := mysql.NewConfig()
	cfg.Net, cfg.Addr, cfg.User, cfg.Passwd, cfg.DBName = "tcp", n.Addr.String(), User, Password, Database
	if n.cluster.opts.TLS {
		cfg.TLSConfig = n.dir
	}
	return cfg.FormatDSN()
}

func (m mysqlFamily) sessions(ctx context.Context, n *Node) ([]int64, error) {
	query := "SELECT id FROM information_schema.processlist WHERE user = " + mysqlQuote(User)
	if m.version.Before(8, 0, 0) { // under load it can go on listing an idle session that it has killed
		query += " AND (command <> 'Killed' OR info IS NOT NULL)"
	}
	return queryIDs(ctx, n.admin, query)
}

func (mysqlFamily) endSession(ctx context.Context, n *Node, id int64) error {
	const noSuchThread = 1094
	err := execAll(ctx, n.admin, fmt.Sprint("KILL CONNECTION ", id))
	if errors.Is(err, &mysql.MySQLError{Number: noSuchThread}) {
		return nil
	}
	return err
}

func (mysqlFamily) setPassword(ctx context.Context, n *Node, password string) error {
	return execAll(ctx, n.admin, "SET sql_mode = ''", "ALTER USER "+mysqlAccount+" IDENTIFIED BY "+mysqlQuote(password))
}

func (mysqlFamily) applyReadOnly(ctx context.Context, n *Node) error {
	s := n.state()
	return execAll(ctx, n.admin, fmt.Sprint("SET GLOBAL read_only = ", s.readOnly || s.upstream != nil))
}

func mysqlQuote(s string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(s) + "'"
}
