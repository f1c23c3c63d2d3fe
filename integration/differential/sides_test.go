package differential

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"database/sql"
	"fmt"
	"net"
	"net/url"
	"os"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	_ "github.com/standfast-db/standfast/stdlib"
)

// maxConns is Standfast's default for max_conns.
const maxConns = 10

// run is one run of a scenario: on one engine, through one side.
type run struct {
	harness.Suite
	t *testing.T
	// plain is true for the plain driver under database/sql, and false for Standfast.
	plain bool
}

// compare runs a scenario on both engines and through both sides, all in parallel.
func compare(t *testing.T, scenario func(*testing.T, *run)) {
	t.Parallel()
	harness.Engines(t, func(t *testing.T, s harness.Suite) { compareOn(t, s, scenario) })
}

// compareOnPostgres is compare for what only PostgreSQL has.
func compareOnPostgres(t *testing.T, scenario func(*testing.T, *run)) {
	compareOn(t, harness.Suite{Engine: dsn.Postgres}, scenario)
}

func compareOn(t *testing.T, s harness.Suite, scenario func(*testing.T, *run)) {
	t.Parallel()
	for _, side := range []string{"plain", "standfast"} {
		t.Run(side, func(t *testing.T) {
			t.Parallel()
			scenario(t, &run{Suite: s, t: t, plain: side == "plain"})
		})
	}
}

func (r *run) ctx() context.Context { return harness.Context(r.t) }

// setup says how to open a client. All that it leaves out has its default.
type setup struct {
	// hosts are those of the URL. The plain MySQL driver takes one, and gets the first.
	hosts []dsn.Addr
	// pgOptions are URL options for both sides, on PostgreSQL only.
	pgOptions url.Values
	// caFile, if set, has the server's certificate verified against the host's name.
	caFile string
	dial   func(ctx context.Context, network, address string) (net.Conn, error)
	// pool holds the settings of Standfast, apart from the URL. The plain MySQL driver
	// gets its ConnectTimeout too, and database/sql its IdleTimeout and MaxLifetime.
	pool alias.Pool
	// noFailFast leaves out the alias Fast, for whose sake a pool of one host is watched.
	noFailFast bool
}

// open opens a client with default settings.
func (r *run) open(hosts ...dsn.Addr) *client { return r.openWith(setup{hosts: hosts}) }

// openForWrites opens a client that asks for a server which accepts writes.
func (r *run) openForWrites(hosts ...dsn.Addr) *client {
	s := setup{hosts: hosts, pgOptions: sessionAttrs("read-write")}
	if r.Engine == dsn.MySQL {
		s.pool.Failover.Mode = failover.StrictWriter
	}
	return r.openWith(s)
}

// openWith opens a client that is closed with the test. It makes no call.
func (r *run) openWith(s setup) *client {
	if r.plain {
		db := r.openPlain(s)
		db.SetMaxIdleConns(maxConns)
		db.SetConnMaxIdleTime(s.pool.IdleTimeout)
		db.SetConnMaxLifetime(s.pool.MaxLifetime)
		r.t.Cleanup(func() { require.NoError(r.t, db.Close()) })
		return &client{run: r, db: db}
	}
	var opts []pool.Option
	if s.dial != nil {
		opts = append(opts, pool.WithDialer(s.dial))
	}
	svc := r.Open(r.t, r.config(s), opts...)
	return &client{run: r, db: svc.DB("Slow"), svc: svc}
}

// config has the aliases Slow, with default settings, and Fast, with fail_fast.
func (r *run) config(s setup) alias.Config {
	s.pool.URL = r.url(s)
	cfg := harness.Config(s.pool)
	if s.noFailFast {
		delete(cfg.Aliases, "Fast")
	}
	return cfg
}

func (r *run) url(s setup) string {
	options := url.Values{}
	if r.Engine == dsn.Postgres {
		for key := range s.pgOptions {
			options.Set(key, s.pgOptions.Get(key))
		}
	}
	if s.caFile != "" {
		options.Set("sslmode", "verify-full")
		options.Set("sslrootcert", s.caFile)
	}
	text := (&testdb.Cluster{Engine: r.Engine}).URLFor(s.hosts...)
	if len(options) > 0 {
		text += "?" + options.Encode()
	}
	return text
}

func (r *run) openPlain(s setup) *sql.DB {
	if r.Engine == dsn.Postgres {
		cfg, err := pgx.ParseConfig(r.url(s))
		require.NoError(r.t, err)
		if s.dial != nil {
			cfg.DialFunc = s.dial
			cfg.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
		}
		return stdlib.OpenDB(*cfg)
	}
	cfg := mysql.NewConfig()
	cfg.Net, cfg.Addr, cfg.DialFunc = "tcp", s.hosts[0].String(), s.dial
	cfg.User, cfg.Passwd, cfg.DBName = testdb.User, testdb.Password, testdb.Database
	cfg.Timeout, cfg.Logger = s.pool.ConnectTimeout, &mysql.NopLogger{}
	if s.caFile != "" {
		pem, err := os.ReadFile(s.caFile)
		require.NoError(r.t, err)
		cfg.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
		require.True(r.t, cfg.TLS.RootCAs.AppendCertsFromPEM(pem))
	}
	connector, err := mysql.NewConnector(cfg)
	require.NoError(r.t, err)
	return sql.OpenDB(connector)
}

// sessionAttrs returns the option by which a PostgreSQL URL asks for a role.
func sessionAttrs(role string) url.Values { return url.Values{"target_session_attrs": {role}} }

// canChooseRole is false for the plain MySQL driver, which takes the first server that
// it can reach.
func (r *run) canChooseRole() bool { return !r.plain || r.Engine == dsn.Postgres }

// noTLS keeps pgx from connecting twice, to try TLS first.
var noTLS = url.Values{"sslmode": {"disable"}}

// openByName opens what a program gets that changes only the driver's name. It is closed with the test.
func (r *run) openByName(host dsn.Addr, database, options string) *sql.DB {
	driver, name := "standfast", fmt.Sprintf("%s:%s@tcp(%s)/%s?%s", testdb.User, testdb.Password, host, database, options)
	if r.Engine == dsn.Postgres {
		name = fmt.Sprintf("postgres://%s@%s/%s?%s", url.UserPassword(testdb.User, testdb.Password), host, database, options)
	}
	if r.plain {
		driver = r.Pick("pgx", "mysql")
	}
	db, err := sql.Open(driver, name)
	require.NoError(r.t, err)
	r.t.Cleanup(func() { require.NoError(r.t, db.Close()) })
	return db
}
