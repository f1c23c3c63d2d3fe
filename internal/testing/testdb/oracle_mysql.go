package testdb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"
)

// oracleMySQL runs MySQL itself, 5.7 or later. User logs in by the server's default
// method, which from 8.0 on is caching_sha2_password.
type oracleMySQL struct{ mysqlFamily }

// The only account that exists beforehand is the superuser's, which has no password and
// is for localhost. With skip_name_resolve that means the socket, in a private folder.
var oracleSetup = slices.Concat([]string{"CREATE DATABASE " + Database + " CHARACTER SET utf8mb4"}, mysqlAccounts)

// files keep the data folder small, since each node copies it.
func (m oracleMySQL) files() []string {
	redoLog := "--innodb-redo-log-capacity=16M"
	if m.version.Before(8, 0, 30) {
		redoLog = "--innodb-log-file-size=8M"
	}
	options := []string{redoLog, "--innodb-autoextend-increment=4", "--innodb-doublewrite=0", "--innodb-use-native-aio=0"}
	// conda-forge's 5.7 does not find these folders by itself.
	base := filepath.Dir(filepath.Dir(m.daemon))
	for _, folder := range []struct{ option, path, holds string }{
		{"--lc-messages-dir=", "share/mysql", "english"},
		{"--plugin-dir=", "lib/plugin", m.version.Reword("semisync_master.so")},
	} {
		if _, err := os.Stat(filepath.Join(base, folder.path, folder.holds)); err == nil {
			options = append(options, folder.option+filepath.Join(base, folder.path))
		}
	}
	return options
}

func (m oracleMySQL) recipe() (string, []string) {
	return m.daemon, slices.Concat(m.files(), oracleSetup)
}

func (m oracleMySQL) initialise(ctx context.Context, n *Node) error {
	box := n.cluster.box
	setup, err := box.WriteFile("setup.sql", []byte(strings.Join(oracleSetup, ";\n")+";\n"))
	if err != nil {
		return err
	}
	err = box.Run(ctx, Command{Path: m.daemon, Args: append([]string{
		"--no-defaults", "--initialize-insecure", "--init-file=" + setup, "--datadir=" + n.dataDir(), "--tmpdir=" + n.dir,
		"--skip-log-bin", "--innodb-flush-method=nosync",
	}, m.files()...)})
	if err != nil {
		return err
	}
	return forgetUUID(n)
}

// forgetUUID makes the server choose a new one when it starts. Each copy of a data folder needs its own.
func forgetUUID(n *Node) error { return os.Remove(filepath.Join(n.dataDir(), "auto.cnf")) }

func (m oracleMySQL) command(n *Node) (Command, error) {
	settings := map[string]string{
		"gtid_mode":                "ON",
		"enforce_gtid_consistency": "ON",
		"relay_log_recovery":       "ON",
		"plugin_load":              m.version.Reword("semisync_master.so;semisync_slave.so"),
		"loose_mysqlx":             "OFF", // a second port, the same for every node
		"secure_file_priv":         "NULL",
		// As on MariaDB, which lets User create functions and triggers.
		"log_bin_trust_function_creators": "ON",

		// These take most of the memory of a server that is idle.
		"performance_schema_digests_size":                        "100",
		"performance_schema_events_statements_history_long_size": "100",
		"loose_performance_schema_error_size":                    "0",
	}
	switch {
	case n.cluster.opts.TLS:
	case m.version.Before(8, 0, 21):
		settings["ssl"] = "OFF"
	default:
		settings["tls_version"] = ""
	}
	return m.commandWith(n, m.files(), settings), nil
}

// limitConnections has no way to say none, since a limit of 0 means no limit. It allows
// one login an hour instead, which has the same error, and uses that up on each node.
func (m oracleMySQL) limitConnections(ctx context.Context, n *Node, limit int) error {
	set := func(atOnce, perHour int) error {
		steps := []string{fmt.Sprintf("ALTER USER %s WITH MAX_USER_CONNECTIONS %d MAX_CONNECTIONS_PER_HOUR %d", mysqlAccount, atOnce, perHour)}
		if m.version.Before(8, 0, 0) { // or it would not reach a user who has logged in before
			steps = append(steps, "FLUSH PRIVILEGES")
		}
		return execAll(ctx, n.admin, steps...)
	}
	if limit < 0 {
		limit = mysqlNoLimit
	}
	if limit > 0 {
		return set(limit, 0)
	}
	if err := set(mysqlNoLimit, 1); err != nil {
		return err
	}
	return each(n.cluster.Nodes, func(other *Node) error {
		if other != n && (other.state().upstream != n || !other.state().replicates()) {
			return nil
		}
		return other.await(ctx, func(ctx context.Context) error { return refusesLogin(ctx, other) })
	})
}

// refusesLogin returns nil if User has reached a limit.
func refusesLogin(ctx context.Context, n *Node) error {
	const limitReached = 1226
	db, err := sql.Open("mysql", n.DriverDSN())
	if err != nil {
		return err
	}
	defer db.Close()
	if err = db.PingContext(ctx); errors.Is(err, &mysql.MySQLError{Number: limitReached}) {
		return nil
	}
	return errors.Join(fmt.Errorf("%s does not say that it is full", n), err)
}
