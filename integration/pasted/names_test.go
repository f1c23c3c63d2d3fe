package pasted

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"

	h "github.com/standfast-db/standfast/integration/harness"
)

const ownSuffix = "/standfast"

var program = filepath.Base(os.Args[0])

// naming is one way to name sessions, with the names that the service's and the monitor's then have.
type naming struct {
	options          string
	service, monitor string
	// prepare may be nil.
	prepare func(*testing.T) []pool.Option
}

func named(options, name string) naming {
	return naming{options: options, service: name, monitor: name + ownSuffix}
}

func (n naming) after(prepare func(*testing.T) []pool.Option) naming {
	n.prepare = prepare
	return n
}

func (n naming) open(t *testing.T, s h.Suite, c *testdb.Cluster, addr dsn.Addr) *h.Service {
	var opts []pool.Option
	if n.prepare != nil {
		opts = n.prepare(t)
	}
	cfg, err := alias.FromURL(c.URLFor(addr) + "?" + n.options)
	require.NoError(t, err)
	return s.Open(t, cfg, opts...)
}

// sessionNames returns the names of the user's sessions, as the server's administrator sees them.
func sessionNames(t *testing.T, s h.Suite, n *testdb.Node) []string {
	return h.Column[string](t, n, s.Pick(
		"select application_name from pg_stat_activity where usename = $1",
		`select attr_value from performance_schema.session_connect_attrs join performance_schema.threads using (processlist_id)
			where attr_name = 'program_name' and processlist_user = ?`), testdb.User)
}

func testNamings(t *testing.T, s h.Suite, c *testdb.Cluster, namings map[string]naming) {
	for title, n := range namings {
		t.Run(title, func(t *testing.T) {
			h.Eventually(t, "the last pool has gone", func() bool { return len(sessionNames(t, s, c.Nodes[0])) == 0 })
			require.NoError(t, n.open(t, s, c, c.Nodes[0].Addr).DB("default").PingContext(h.Context(t)))
			names := sessionNames(t, s, c.Nodes[0])
			slices.Sort(names)
			assert.ElementsMatch(t, []string{n.service, n.monitor}, slices.Compact(names))
		})
	}
}

func withVariable(name, value string) func(*testing.T) []pool.Option {
	return func(t *testing.T) []pool.Option {
		t.Setenv(name, value)
		return nil
	}
}

func withService(key string) func(*testing.T) []pool.Option {
	return func(t *testing.T) []pool.Option {
		path := filepath.Join(t.TempDir(), "services")
		require.NoError(t, os.WriteFile(path, []byte("[shop]\n"+key+"\n"), 0o600))
		return withVariable("PGSERVICEFILE", path)(t)
	}
}

// withStoredName has the server keep the name "stored" for a role or a database.
func withStoredName(n *testdb.Node, owner string) func(*testing.T) []pool.Option {
	return func(t *testing.T) []pool.Option {
		_, err := n.Admin().Exec("alter " + owner + " set application_name = stored")
		require.NoError(t, err)
		t.Cleanup(func() {
			_, err := n.Admin().Exec("alter " + owner + " reset application_name")
			assert.NoError(t, err)
		})
		return nil
	}
}

func TestSessionNamesOnPostgres(t *testing.T) {
	c := postgres.Start(t, testdb.Options{})
	node := c.Nodes[0]
	_, err := node.Admin().Exec("create role other")
	require.NoError(t, err)
	shared := map[string]string{"application_name": "hooked"}
	hook := pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
		cfg.RuntimeParams = shared
		return nil
	})
	long, stored := strings.Repeat("x", 63), naming{service: "stored", monitor: program + ownSuffix}

	testNamings(t, postgres, c, map[string]naming{
		"none":                named("", program),
		"option":              named("application_name=shop", "shop"),
		"capitals":            named("APPLICATION_NAME=shop", "shop"),
		"fallback":            named("fallback_application_name=shop", "shop"),
		"argument":            named("options="+url.QueryEscape(`-c application_name=a -capplication_name=my\ shop`), "my shop"),
		"long argument":       named("options=--application-name%3Dshop", "shop"),
		"option and argument": named("application_name=shop&options=-c+application_name%3Da", "shop"),
		"other argument":      named("options=-c+work_mem%3D8MB", program),
		"PGAPPNAME":           named("", "shop").after(withVariable("PGAPPNAME", "shop")),
		"PGOPTIONS":           named("", "shop").after(withVariable("PGOPTIONS", "-c application_name=shop")),
		"service":             named("service=shop", "shop").after(withService("application_name=shop")),
		"service's fallback":  named("service=shop", "shop").after(withService("fallback_application_name=shop")),
		"hook":                named("", "hooked").after(func(*testing.T) []pool.Option { return []pool.Option{hook} }),
		"role":                stored.after(withStoredName(node, "role "+testdb.User)),
		"database":            stored.after(withStoredName(node, "database "+testdb.Database)),
		"role in database":    stored.after(withStoredName(node, "role "+testdb.User+" in database "+testdb.Database)),
		"other role":          named("", program).after(withStoredName(node, "role other")),
		"other database":      named("", program).after(withStoredName(node, "database template1")),
		"option and role":     named("application_name=shop", "shop").after(withStoredName(node, "role "+testdb.User)),
		"empty":               {options: "application_name=", monitor: program + ownSuffix},
		"longest":             {options: "application_name=" + long, service: long, monitor: long[:53] + ownSuffix},
		"monitors' own":       {options: "monitoring.application_name=watch", service: program, monitor: "watch"},
	})
}

func TestSessionNamesOnMySQL(t *testing.T) {
	c := mysql.Start(t, testdb.Options{Settings: map[string]string{"performance_schema": "ON"}})
	hook := pool.WithMySQLConfig(func(_ string, cfg *gomysql.Config) error {
		cfg.ConnectionAttributes = "program_name:hooked"
		return nil
	})
	testNamings(t, mysql, c, map[string]naming{
		"none":            named("", program),
		"attribute":       named("connectionAttributes=team:a,program_name:shop:2,zone:b", "shop:2"),
		"other attribute": named("connectionAttributes=team:a", program),
		"hook":            named("", "hooked").after(func(*testing.T) []pool.Option { return []pool.Option{hook} }),
		"monitors' own":   {options: "monitoring.connectionAttributes=program_name:watch", service: program, monitor: "watch"},
	})

	// A kill logs in with the service's settings, and not the monitors'.
	t.Run("a kill", func(t *testing.T) {
		db := open(t, mysql, c.URL()+"?max_conns=1&connectionAttributes=program_name:shop&monitoring.connectionAttributes=program_name:watch")
		ctx, cancel := context.WithCancel(h.Context(t))
		defer cancel()
		wait := h.Go(t, func() error {
			_, err := db.ExecContext(ctx, "select sleep(600)")
			return err
		})
		h.Eventually(t, "the statement runs", func() bool {
			var running bool
			const query = "select count(*) from information_schema.processlist where info = 'select sleep(600)'"
			require.NoError(t, c.Nodes[0].Observer().QueryRow(query).Scan(&running))
			return running
		})
		cancel()
		require.ErrorIs(t, wait(), context.Canceled)
		h.Eventually(t, "the kill has logged in", func() bool { return slices.Contains(sessionNames(t, mysql, c.Nodes[0]), "shop"+ownSuffix) })
	})

	t.Run("the other attributes stay", func(t *testing.T) {
		require.NoError(t, open(t, mysql, c.URL()+"?connectionAttributes=zone:c").PingContext(h.Context(t)))
		var sessions int
		const query = "select count(*) from performance_schema.session_connect_attrs where attr_name = 'zone' and attr_value = 'c'"
		require.NoError(t, c.Nodes[0].Observer().QueryRow(query).Scan(&sessions))
		assert.GreaterOrEqual(t, sessions, 2)
	})
}

func TestSessionNamesThroughPgBouncer(t *testing.T) {
	c := postgres.Start(t, testdb.Options{Settings: map[string]string{"log_statement": "all", "log_line_prefix": "<%a> "}})
	for title, n := range map[string]naming{
		"none":   named("", program),
		"option": named("application_name=shop", "shop"),
		"role":   naming{service: "stored", monitor: program + ownSuffix}.after(withStoredName(c.Nodes[0], "role "+testdb.User)),
	} {
		t.Run(title, func(t *testing.T) {
			n.options += "&pgbouncer=true&topology.refresh=100ms"
			logged := len(c.Nodes[0].Log())
			svc := n.open(t, postgres, c, h.PgBouncer(t, c.Nodes[0], "default_pool_size = 1"))
			// The monitor and the service take turns on the one session.
			h.Eventually(t, "the monitor has had some turns", func() bool {
				name, err := ask(t, svc.DB("default"), "show application_name")
				require.NoError(t, err)
				require.Equal(t, n.service, name)
				return strings.Count(c.Nodes[0].Log()[logged:], fmt.Sprintf("<%s> LOG:  statement: s", n.monitor)) > 3
			})
			assert.Empty(t, svc.RecentEvents())
		})
	}
}
