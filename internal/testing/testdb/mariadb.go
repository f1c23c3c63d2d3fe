package testdb

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
)

// mariadb runs MariaDB.
type mariadb struct {
	mysqlFamily
	installer string
}

var (
	// mariadbFiles keep the data folder small, since each node copies it.
	mariadbFiles = []string{
		"--innodb-data-file-path=ibdata1:4M:autoextend", "--innodb-autoextend-increment=4",
		"--innodb-temp-data-file-path=ibtmp1:4M:autoextend", "--innodb-log-file-size=8M",
		"--innodb-undo-tablespaces=0", "--innodb-doublewrite=0", "--innodb-use-native-aio=0",
	}

	// The superuser needs no password, so it is admitted only through the socket,
	// which lies in a private folder.
	mariadbSetup = slices.Concat([]string{
		"SET sql_log_bin = 0",
		"DELETE FROM mysql.global_priv WHERE host <> 'localhost' OR user = ''",
		"FLUSH PRIVILEGES",
		"DROP DATABASE IF EXISTS sys",
		"ALTER DATABASE " + Database + " CHARACTER SET utf8mb4",
	}, mysqlAccounts, []string{"RESET MASTER"})
)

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

func (m mariadb) command(n *Node) (Command, error) {
	opts := n.cluster.opts
	settings := map[string]string{"aria_pagecache_buffer_size": "4M", "gtid_strict_mode": "ON", "ssl": "OFF"}
	if !opts.Durable {
		settings["loose_debug_no_sync"], settings["loose_innodb_log_file_buffering"] = "ON", "ON"
	}
	if opts.TLS {
		settings["ssl"] = "ON"
	}
	if opts.Sync {
		settings["rpl_semi_sync_slave_kill_conn_timeout"] = "1"
	}
	return m.commandWith(n, mariadbFiles, settings), nil
}

func (mariadb) limitConnections(ctx context.Context, n *Node, limit int) error {
	switch {
	case limit < 0:
		limit = mysqlNoLimit
	case limit == 0:
		limit = -1 // the server's way to say none
	}
	return execAll(ctx, n.admin, fmt.Sprintf("ALTER USER %s WITH MAX_USER_CONNECTIONS %d", mysqlAccount, limit))
}
