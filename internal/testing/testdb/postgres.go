package testdb

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// postgres runs the PostgreSQL whose programs are in bin.
type postgres struct{ bin string }

const postgresAdmin = "postgres"

// The superuser needs no password, so it is admitted only through the socket,
// which lies in a private folder.
const postgresHBA = `local all ` + postgresAdmin + ` trust
local replication ` + postgresAdmin + ` trust
local all all scram-sha-256
host all all all scram-sha-256
host replication ` + replicationUser + ` all scram-sha-256
`

var (
	postgresInit = []string{"--username=" + postgresAdmin, "--auth=trust", "--encoding=UTF8", "--locale=C", "--wal-segsize=1", "--no-sync"}

	// A standby refuses lower limits than its files last ran with.
	postgresTemplateSettings = map[string]string{"max_connections": "4"}

	postgresSetup = []string{
		"CREATE ROLE " + User + " LOGIN PASSWORD " + postgresQuote(postgresPassword()),
		"CREATE ROLE " + replicationUser + " LOGIN REPLICATION PASSWORD " + postgresQuote(replicationPassword),
		"GRANT CREATE ON DATABASE " + Database + " TO " + User,
		"GRANT ALL ON SCHEMA public TO " + User,
		"ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO " + User,
		"ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO " + User,
	}
)

// findPostgres prefers the user's choice, and then Debian's newest version. A
// folder may hold only the client programs, so it looks for the server itself.
func findPostgres() (server, error) {
	if path, err := chosenProgram(postgresBinVariable, "postgres"); path != "" || err != nil {
		return postgres{filepath.Dir(path)}, err
	}
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
	if len(found) > 0 {
		version := func(path string) float64 {
			v, _ := strconv.ParseFloat(filepath.Base(filepath.Dir(filepath.Dir(path))), 64)
			return v
		}
		newest := slices.MaxFunc(found, func(a, b string) int { return cmp.Compare(version(a), version(b)) })
		return postgres{filepath.Dir(newest)}, nil
	}
	path, err := FindProgram("postgres", "postgresql")
	if err != nil {
		return nil, err
	}
	path, err = filepath.EvalSymlinks(path)
	return postgres{filepath.Dir(path)}, err
}

func (p postgres) program(name string) string { return filepath.Join(p.bin, name) }

func (p postgres) recipe() (string, []string) {
	return p.program("postgres"), slices.Concat(postgresInit, postgresSetup, []string{postgresHBA, fmt.Sprint(postgresTemplateSettings)})
}

func (p postgres) initialise(ctx context.Context, n *Node) error {
	box := n.cluster.box
	if err := box.Run(ctx, Command{Path: p.program("initdb"), Args: append(slices.Clone(postgresInit), n.dataDir())}); err != nil {
		return err
	}
	if err := box.write(filepath.Join(n.dataDir(), "pg_hba.conf"), []byte(postgresHBA)); err != nil {
		return err
	}
	// Admin cannot connect before its database exists, and single-user mode can.
	err := box.Run(ctx, Command{Path: "/bin/sh", Args: []string{
		"-c", `echo "CREATE DATABASE $2" | "$0" --single -F -D "$1" postgres`,
		p.program("postgres"), n.dataDir(), Database,
	}})
	if err != nil {
		return err
	}
	n.cluster.opts.Settings = postgresTemplateSettings
	if err := n.launch(ctx); err != nil {
		return err
	}
	return errors.Join(execAll(ctx, n.admin, postgresSetup...), n.Stop(ctx))
}

// personalise gives the cluster a system identifier of its own, as initdb would,
// so that a client can tell two clusters apart.
func (postgres) personalise(c *Cluster) error {
	id := binary.NativeEndian.AppendUint64(nil, rand.Uint64()>>1)
	return each(c.Nodes, func(n *Node) error {
		// The identifier opens the control file, whose fields end with a checksum
		// at a place that depends on the version.
		path := filepath.Join(n.dataDir(), "global", "pg_control")
		control, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		table := crc32.MakeTable(crc32.Castagnoli)
		end := len(id)
		for crc32.Checksum(control[:end], table) != binary.NativeEndian.Uint32(control[end:]) {
			if end += 4; end+4 > len(control) {
				return fmt.Errorf("testdb: no checksum found in %s", path)
			}
		}
		copy(control, id)
		binary.NativeEndian.PutUint32(control[end:], crc32.Checksum(control[:end], table))
		err = patch(path, 0, control)

		// Each log segment repeats it, after the standard page header.
		const pageHeader = 24
		segments, _ := filepath.Glob(filepath.Join(n.dataDir(), "pg_wal", "0*"))
		for _, segment := range segments {
			err = errors.Join(err, patch(segment, pageHeader, id))
		}
		return err
	})
}

func patch(path string, offset int64, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, offset)
	return errors.Join(err, f.Close())
}

func (p postgres) command(n *Node) (Command, error) {
	if n.state().upstream != nil {
		if err := n.cluster.box.write(filepath.Join(n.dataDir(), "standby.signal"), nil); err != nil {
			return Command{}, err
		}
	}
	return Command{Path: p.program("postgres"), Args: []string{"-D", n.dataDir()}}, p.configure(n)
}

// configure writes the settings for the node's present role.
func (postgres) configure(n *Node) error {
	c, s := n.cluster, n.state()
	settings := map[string]string{
		"listen_addresses":            n.Addr.Host,
		"port":                        strconv.Itoa(n.Addr.Port),
		"unix_socket_directories":     n.dir,
		"cluster_name":                n.name,
		"timezone":                    "UTC",
		"max_connections":             "200",
		"shared_buffers":              "16MB",
		"dynamic_shared_memory_type":  "mmap", // in the data folder, so Kill leaks none
		"fsync":                       strconv.FormatBool(c.opts.Durable),
		"max_wal_size":                "256MB",
		"wal_keep_size":               "256MB",
		"wal_retrieve_retry_interval": "50ms",
		"jit":                         "off",
	}
	if c.opts.TLS {
		settings["ssl"], settings["ssl_cert_file"], settings["ssl_key_file"] = "on", n.certFile(), n.keyFile()
	}
	if c.opts.Sync {
		// Names rather than "*", which a running pg_basebackup would satisfy.
		var names []string
		for _, other := range c.Nodes {
			names = append(names, other.name)
		}
		settings["synchronous_standby_names"] = "ANY 1 (" + strings.Join(names, ",") + ")"
	}
	maps.Copy(settings, c.opts.Settings)
	if s.readOnly {
		settings["default_transaction_read_only"] = "on"
	}
	if s.upstream != nil && !s.receivePaused {
		settings["primary_conninfo"] = fmt.Sprintf("host=%s port=%d user=%s password=%s application_name=%s sslmode=disable gssencmode=disable",
			s.upstream.Addr.Host, s.upstream.Addr.Port, replicationUser, replicationPassword, n.name)
	}
	var text []byte
	escape := strings.NewReplacer(`\`, `\\`, `'`, `''`, "\n", `\n`)
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		text = fmt.Appendf(text, "%s = '%s'\n", key, escape.Replace(settings[key]))
	}
	return c.box.write(filepath.Join(n.dataDir(), "postgresql.conf"), text)
}

// reload puts the node's role into effect. The server signals its sessions before
// it accepts another, so once a new session has the settings, all will use them.
func (p postgres) reload(ctx context.Context, n *Node) error {
	if err := p.configure(n); err != nil {
		return err
	}
	var before string
	if err := n.admin.QueryRowContext(ctx, "SELECT pg_conf_load_time()::text").Scan(&before); err != nil {
		return err
	}
	if err := n.state().daemon.Signal(syscall.SIGHUP); err != nil {
		return err
	}
	return n.await(ctx, func(ctx context.Context) error {
		return holds(ctx, n.admin, "SELECT pg_conf_load_time() <> "+postgresQuote(before))
	})
}

// stopSignal asks for a fast shutdown, which does not wait for clients.
func (postgres) stopSignal() syscall.Signal { return syscall.SIGINT }

func (postgres) socketPath(n *Node) string { return n.dir }

func (postgres) openAdmin(n *Node) (admin, observer *sql.DB, err error) {
	cfg, err := pgx.ParseConfig("sslmode=disable target_session_attrs=any")
	if err != nil {
		return nil, nil, err
	}
	cfg.Host, cfg.Port, cfg.Fallbacks = n.dir, uint16(n.Addr.Port), nil
	cfg.User, cfg.Database = postgresAdmin, Database
	cfg.RuntimeParams = map[string]string{"default_transaction_read_only": "off"}
	admin = stdlib.OpenDB(*cfg)
	// A kept session may have ended with its server, and its tables may have changed.
	cfg.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	observer = stdlib.OpenDB(*cfg, stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return true }))
	observer.SetMaxIdleConns(1)
	return admin, observer, nil
}

func (postgres) driverDSN(n *Node) string {
	if n.cluster.opts.TLS {
		return n.cluster.URL(n)
	}
	return n.cluster.URL(n) + "?sslmode=disable"
}

func (postgres) release(*Node) {}

func (postgres) sessions(ctx context.Context, n *Node) ([]int64, error) {
	return queryIDs(ctx, n.observer, "SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend' AND usename = "+postgresQuote(User))
}

func (postgres) endSession(ctx context.Context, n *Node, id int64) error {
	return execAll(ctx, n.admin, fmt.Sprintf("SELECT pg_terminate_backend(%d)", id))
}

func (postgres) setPassword(ctx context.Context, n *Node, password string) error {
	return execAll(ctx, n.admin, "ALTER ROLE "+User+" PASSWORD "+postgresQuote(password))
}

func (postgres) limitConnections(ctx context.Context, n *Node, limit int) error {
	return execAll(ctx, n.admin, fmt.Sprintf("ALTER ROLE %s CONNECTION LIMIT %d", User, max(limit, -1)))
}

func (p postgres) applyReadOnly(ctx context.Context, n *Node) error { return p.reload(ctx, n) }

func postgresQuote(s string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(s) + "'"
}
