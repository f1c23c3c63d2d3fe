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

// mariadb runs MariaDB with these programs.
type mariadb struct{ daemon, installer string }

// mariadbNoLimit stands in for no limit on connections. The server counts only
// the sessions that began under a limit, so User always has one.
const mariadbNoLimit = 100000

const mariadbAccount = "'" + User + "'@'%'"

var (
	// mariadbFiles keep the data folder small, since each node copies it.
	mariadbFiles = []string{
		"--innodb-data-file-path=ibdata1:4M:autoextend", "--innodb-autoextend-increment=4",
		"--innodb-temp-data-file-path=ibtmp1:4M:autoextend", "--innodb-log-file-size=8M",
		"--innodb-undo-tablespaces=0", "--innodb-doublewrite=0", "--innodb-use-native-aio=0",
	}

	// The superuser needs no password, so it is admitted only through the socket,
	// which lies in a private folder.
	mariadbSetup = []string{
		"SET sql_log_bin = 0",
		"DELETE FROM mysql.global_priv WHERE host <> 'localhost' OR user = ''",
		"FLUSH PRIVILEGES",
		"DROP DATABASE IF EXISTS sys",
		"ALTER DATABASE " + Database + " CHARACTER SET utf8mb4",
		fmt.Sprintf("CREATE USER %s IDENTIFIED BY %s WITH MAX_USER_CONNECTIONS %d", mariadbAccount, mariadbQuote(Password), mariadbNoLimit),
		"GRANT ALL ON " + Database + ".* TO " + mariadbAccount,
		"CREATE USER " + replicationUser + " IDENTIFIED BY " + mariadbQuote(replicationPassword),
		"GRANT REPLICATION SLAVE ON *.* TO " + replicationUser,
		"RESET MASTER",
	}
)

func findMariaDB() (server, error) {
	daemon, err := FindProgram("mariadbd", "mariadb-server")
	if err != nil {
		return nil, err
	}
	installer, err := FindProgram("mariadb-install-db", "mariadb-server")
	return mariadb{daemon, installer}, err
}

func (m mariadb) recipe() (string, []string) {
	return m.daemon, slices.Concat(mariadbFiles, mariadbSetup)
}

func (m mariadb) initialise(ctx context.Context, n *Node) error {
	box := n.cluster.box
	err := box.Run(ctx, Command{Path: m.installer, Args: append([]string{
		"--no-defaults", "--datadir=" + n.dataDir(), "--tmpdir=" + n.dir, "--auth-root-authentication-method=normal",
		"--skip-test-db", "--skip-name-resolve", "--loose-debug-no-sync",
	}, mariadbFiles...)})
	if err != nil {
		return err
	}
	// A folder is a database, and Admin cannot connect without its own.
	if err := box.mkdir(filepath.Join(n.dataDir(), Database)); err != nil {
		return err
	}
	if err := n.launch(ctx); err != nil {
		return err
	}
	return errors.Join(execAll(ctx, n.admin, mariadbSetup...), n.Stop(ctx))
}

// personalise only registers the TLS settings that DriverDSN names.
func (mariadb) personalise(c *Cluster) error {
	if !c.opts.TLS {
		return nil
	}
	return each(c.Nodes, func(n *Node) error {
		return mysql.RegisterTLSConfig(n.dir, &tls.Config{RootCAs: c.roots, ServerName: n.Addr.Host})
	})
}

func (mariadb) release(n *Node) { mysql.DeregisterTLSConfig(n.dir) }

func (m mariadb) command(n *Node) (Command, error) {
	c, s := n.cluster, n.state()
	settings := map[string]string{
		"datadir":                 n.dataDir(),
		"tmpdir":                  n.dir,
		"socket":                  m.socketPath(n),
		"pid_file":                filepath.Join(n.dir, "mariadb.pid"),
		"bind_address":            n.Addr.Host,
		"port":                    strconv.Itoa(n.Addr.Port),
		"skip_name_resolve":       "ON",
		"max_connections":         "200",
		"max_connect_errors":      "4294967295",
		"character_set_server":    "utf8mb4",
		"innodb_buffer_pool_size": "32M",
		"innodb_log_buffer_size":  "2M",
		"key_buffer_size":         "1M",

		"aria_pagecache_buffer_size":          "4M",
		"innodb_buffer_pool_load_at_startup":  "OFF",
		"innodb_buffer_pool_dump_at_shutdown": "OFF",

		// Every node logs all that it applies, so any can lead the others.
		"server_id":         fmt.Sprint(s.serverID),
		"log_bin":           "binlog",
		"relay_log":         "relaylog",
		"binlog_format":     "ROW",
		"log_slave_updates": "ON",
		"gtid_strict_mode":  "ON",
		"skip_slave_start":  "ON",
		"sync_binlog":       "1",
		"ssl":               "OFF",
	}
	if !c.opts.Durable {
		// Each commit still reaches the kernel, which outlives the server.
		maps.Copy(settings, map[string]string{
			"innodb_flush_log_at_trx_commit": "2", "sync_binlog": "0", "loose_debug_no_sync": "ON",
			"loose_innodb_flush_method": "nosync", "loose_innodb_log_file_buffering": "ON",
		})
	}
	if c.opts.TLS {
		settings["ssl"], settings["ssl_cert"], settings["ssl_key"] = "ON", n.certFile(), n.keyFile()
	}
	if c.opts.Sync {
		// The standby's half is turned on in attach: at start-up it would make
		// crash recovery discard the end of the log.
		maps.Copy(settings, map[string]string{
			"rpl_semi_sync_master_enabled":          strconv.FormatBool(s.upstream == nil),
			"rpl_semi_sync_master_wait_point":       "AFTER_SYNC",
			"rpl_semi_sync_master_timeout":          "4294967295",
			"rpl_semi_sync_master_wait_no_slave":    "ON",
			"rpl_semi_sync_slave_kill_conn_timeout": "1",
		})
	}
	for key, value := range c.opts.Settings {
		settings[strings.ReplaceAll(key, "-", "_")] = value
	}
	if s.readOnly || s.upstream != nil {
		settings["read_only"] = "ON"
	}
	args := append([]string{"--no-defaults"}, mariadbFiles...)
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		args = append(args, "--"+strings.ReplaceAll(key, "_", "-")+"="+settings[key])
	}
	return Command{Path: m.daemon, Args: args}, nil
}

func (mariadb) stopSignal() syscall.Signal { return syscall.SIGTERM }

func (mariadb) socketPath(n *Node) string { return filepath.Join(n.dir, "mariadb.sock") }

func (m mariadb) openAdmin(n *Node) (*sql.DB, error) {
	cfg := mysql.NewConfig()
	cfg.Net, cfg.Addr, cfg.User, cfg.DBName = "unix", m.socketPath(n), "root", Database
	cfg.Logger = &mysql.NopLogger{}
	connector, err := mysql.NewConnector(cfg)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

func (mariadb) driverDSN(n *Node) string {
	cfg := mysql.NewConfig()
	cfg.Net, cfg.Addr, cfg.User, cfg.Passwd, cfg.DBName = "tcp", n.Addr.String(), User, Password, Database
	if n.cluster.opts.TLS {
		cfg.TLSConfig = n.dir
	}
	return cfg.FormatDSN()
}

func (mariadb) sessions(ctx context.Context, n *Node) ([]int64, error) {
	return queryIDs(ctx, n.admin, "SELECT id FROM information_schema.processlist WHERE user = "+mariadbQuote(User))
}

func (mariadb) endSession(ctx context.Context, n *Node, id int64) error {
	const noSuchThread = 1094
	err := execAll(ctx, n.admin, fmt.Sprint("KILL CONNECTION ", id))
	if errors.Is(err, &mysql.MySQLError{Number: noSuchThread}) {
		return nil
	}
	return err
}

func (mariadb) setPassword(ctx context.Context, n *Node, password string) error {
	return execAll(ctx, n.admin, "SET sql_mode = ''", "ALTER USER "+mariadbAccount+" IDENTIFIED BY "+mariadbQuote(password))
}

func (mariadb) limitConnections(ctx context.Context, n *Node, limit int) error {
	switch {
	case limit < 0:
		limit = mariadbNoLimit
	case limit == 0:
		limit = -1 // the server's way to say none
	}
	return execAll(ctx, n.admin, fmt.Sprintf("ALTER USER %s WITH MAX_USER_CONNECTIONS %d", mariadbAccount, limit))
}

func (mariadb) applyReadOnly(ctx context.Context, n *Node) error {
	s := n.state()
	return execAll(ctx, n.admin, fmt.Sprint("SET GLOBAL read_only = ", s.readOnly || s.upstream != nil))
}

func mariadbQuote(s string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(s) + "'"
}
