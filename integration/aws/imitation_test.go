package aws

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/topology"
)

// A PostgreSQL standby has no table of its own, so each node reads its list of
// the cluster from a file.
const (
	postgresList = `create function public.list() returns json language sql security definer
		as $$ select pg_read_file('%s/' || current_setting('listen_addresses'))::json $$;`
	postgresAurora = `
		create function pg_catalog.aurora_db_instance_identifier() returns text language sql as $$ select public.list()->>'self' $$;
		create function pg_catalog.aurora_replica_status()
			returns table (server_id text, session_id text, cpu real, replica_lag_in_msec real, last_update_timestamp timestamptz)
			language sql as $$ select id, session, 0::real, lag, now() - age * interval '1 second'
				from json_to_recordset(public.list()->'rows') as r(id text, session text, lag real, age int) $$;
		revoke execute on function pg_walfile_name from public` // Aurora has no WAL files, and so shows no timeline
	postgresMultiAZ = `
		create schema rds_tools;
		grant usage on schema rds_tools to public;
		create function rds_tools.dbi_resource_id() returns text language sql as $$ select 'db-' || (public.list()->>'self') $$;
		create function rds_tools.multi_az_db_cluster_source_dbi_resource_id() returns text language sql as $$ select public.list()->>'source' $$;
		create function rds_tools.show_topology() returns table (id text, endpoint text, port int)
			language sql as $$ select 'db-' || id, endpoint, current_setting('port')::int
				from json_to_recordset(public.list()->'rows') as r(id text, endpoint text) $$`
)

var (
	mysqlAurora = []string{
		"create table me (id text)",
		"create table replica_host_status (server_id text, session_id text, cpu double, replica_lag_in_milliseconds double, last_update_timestamp datetime(6))",
	}
	mysqlMultiAZ = []string{
		"create table mysql.rds_topology (id bigint, endpoint text, port int) engine InnoDB",
		"grant select on mysql.rds_topology to app",
	}
	// auroraNames turns what only Aurora MySQL has into what MariaDB can have.
	// Aurora's readers leave read_only off.
	auroraNames = strings.NewReplacer(
		"'aurora_version'", "'version'",
		"@@aurora_server_id", "(select id from shop.me)",
		"information_schema.replica_host_status", "shop.replica_host_status",
		"@@global.read_only", "0",
		"@@innodb_read_only", "@@global.read_only",
	)
)

func rewriteAurora(chunk testdb.Chunk) testdb.Verdict {
	const header, comQuery = 4, 3
	d := chunk.Data
	if !chunk.ToServer || len(d) <= header || d[3] != 0 || d[header] != comQuery {
		return testdb.Pass
	}
	body := auroraNames.Replace(string(d[header:]))
	return testdb.Replace(append([]byte{byte(len(body)), byte(len(body) >> 8), byte(len(body) >> 16), 0}, body...))
}

func startCloud(t *testing.T, s h.Suite, dialect topology.Dialect) *cloud {
	t.Helper()
	testdb.SkipIfShort(t)
	files, err := testdb.NewSandbox()
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, files.Close()) })

	opts := testdb.Options{Nodes: 3, SamePort: true}
	var setup []string
	switch aurora := dialect == topology.Aurora; {
	case s.Engine == dsn.Postgres && aurora:
		opts.Settings = map[string]string{"rds.extensions": "address_standardizer,aurora_stat_utils,bloom"}
		setup = []string{fmt.Sprintf(postgresList, files.Dir), postgresAurora}
	case s.Engine == dsn.Postgres:
		setup = []string{fmt.Sprintf(postgresList, files.Dir), postgresMultiAZ}
	case aurora:
		setup = mysqlAurora
	default:
		opts.Settings, setup = map[string]string{"report_host": "127.0.0.1"}, mysqlMultiAZ
	}
	c := &cloud{Cluster: s.Start(t, opts), suite: s, dialect: dialect, files: files}
	for _, statement := range setup {
		c.admin(t, statement)
	}
	for _, n := range c.Nodes {
		door := n.Addr
		if s.Engine == dsn.MySQL && dialect == topology.Aurora {
			proxy := h.Proxy(t, n)
			proxy.Intercept(rewriteAurora)
			door = proxy.Addr
		}
		c.doors = append(c.doors, door)
	}
	return c
}

// admin runs a statement on node 0, and so on all.
func (c *cloud) admin(t *testing.T, statement string) {
	t.Helper()
	_, err := c.Nodes[0].Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(h.Context(t)))
}

// row is one line in a node's list of the cluster.
type row struct {
	node  int
	leads bool
	// These are for Aurora. With null, there is neither a timestamp nor a lag.
	ageSeconds, lagMillis int
	null                  bool
}

type record struct {
	ID       string `json:"id"`
	Endpoint string `json:"endpoint"`
	Session  string `json:"session"`
	Age      *int   `json:"age"`
	Lag      *int   `json:"lag"`
}

func (c *cloud) record(r row) record {
	rec := record{ID: c.ids[r.node], Endpoint: c.instance(r.node), Session: "5f1c"}
	if r.leads {
		rec.Session = "MASTER_SESSION_ID"
	}
	if !r.null {
		rec.Age, rec.Lag = &r.ageSeconds, &r.lagMillis
	}
	return rec
}

func (c *cloud) tellAll(t *testing.T, rows ...row) {
	t.Helper()
	for node := range c.Nodes {
		c.tell(t, node, rows...)
	}
}

// tell replaces one node's list of the cluster, in one step.
func (c *cloud) tell(t *testing.T, node int, rows ...row) {
	t.Helper()
	if c.Engine == dsn.MySQL {
		c.tellMySQL(t, node, rows)
		return
	}
	list := struct {
		Self   string   `json:"self"`
		Source string   `json:"source,omitempty"`
		Rows   []record `json:"rows"`
	}{Self: c.ids[node], Rows: []record{}}
	for _, r := range rows {
		list.Source, list.Rows = "db-source", append(list.Rows, c.record(r))
	}
	text, err := json.Marshal(list)
	require.NoError(t, err)
	draft, err := c.files.WriteFile("draft", text)
	require.NoError(t, err)
	require.NoError(t, os.Rename(draft, filepath.Join(c.files.Dir, c.Nodes[node].Addr.Host)))
}

func (c *cloud) tellMySQL(t *testing.T, node int, rows []row) {
	t.Helper()
	ctx := h.Context(t)
	conn, err := c.Nodes[node].Admin().Conn(ctx)
	require.NoError(t, err)
	defer conn.Close()
	exec := func(statement string, args ...any) {
		_, err := conn.ExecContext(ctx, statement, args...)
		require.NoError(t, err)
	}
	exec("set sql_log_bin = 0")
	exec("begin")
	if c.dialect == topology.Aurora {
		exec("delete from me")
		exec("insert into me values (?)", c.ids[node])
		exec("delete from replica_host_status")
	} else {
		exec("delete from mysql.rds_topology")
	}
	for _, r := range rows {
		if rec := c.record(r); c.dialect == topology.Aurora {
			exec("insert into replica_host_status values (?, ?, 0, ?, now() - interval ? second)", rec.ID, rec.Session, rec.Lag, rec.Age)
		} else {
			exec("insert into mysql.rds_topology values (if(?, @@server_id, ?), ?, @@port)", r.node == node, 9000+r.node, rec.Endpoint)
		}
	}
	exec("commit")
}
