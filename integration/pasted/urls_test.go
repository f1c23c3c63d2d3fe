// Package pasted connects to real servers with the strings that other clients use.
package pasted

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"

	h "github.com/standfast-db/standfast/integration/harness"
)

var (
	postgres = h.Suite{Engine: dsn.Postgres}
	mysql    = h.Suite{Engine: dsn.MySQL}
)

// paste puts a scheme and options on a URL of the cluster. "CA" stands for its CA file.
func paste(c *testdb.Cluster, url, scheme, options string) string {
	_, rest, _ := strings.Cut(url, "://")
	rest, _, _ = strings.Cut(rest, "?")
	return scheme + "://" + rest + "?" + strings.ReplaceAll(options, "=CA", "="+c.CAFile)
}

func open(t *testing.T, s h.Suite, url string) *pool.DB {
	t.Helper()
	cfg, err := alias.FromURL(url)
	require.NoError(t, err)
	return s.Open(t, cfg).DB("default")
}

func ask(t *testing.T, db *pool.DB, query string) (answer string, err error) {
	err = db.QueryRowContext(h.Context(t), query).Scan(&answer)
	return answer, err
}

type effect struct{ scheme, options, query, want string }

func testEffects(t *testing.T, s h.Suite, c *testdb.Cluster, effects []effect) {
	for _, e := range effects {
		t.Run(e.options, func(t *testing.T) {
			got, err := ask(t, open(t, s, paste(c, c.URL(), e.scheme, e.options)), e.query)
			require.NoError(t, err)
			assert.Equal(t, e.want, got)
		})
	}
}

func TestPostgresURLsHaveTheirEffect(t *testing.T) {
	c := postgres.Start(t, testdb.Options{Nodes: 2, TLS: true})
	const usesTLS, isStandby = "select ssl from pg_stat_ssl where pid = pg_backend_pid()", "select pg_is_in_recovery()"
	testEffects(t, postgres, c, []effect{
		{"postgresql", "keepalives=1&keepalives_idle=30&gssencmode=disable&load_balance_hosts=random&fallback_application_name=a", "show application_name", "a"},
		{"postgresql", "sslcompression=0&ssl_min_protocol_version=TLSv1.2&requiressl=1&client_encoding=auto", usesTLS, "true"},
		{"postgresql", "tcp_user_timeout=7000", "show tcp_user_timeout", "7000"},
		{"postgres", "timezone=Etc/GMT+5", "show timezone", "Etc/GMT+5"},
		{"postgres", "options=-c+app.x%3Dy+-c+timezone%3DEtc/GMT+5", "select current_setting('app.x') || current_setting('timezone')", "yEtc/GMT+5"},
		{"postgres", "default_transaction_isolation=repeatable+read", "show transaction_isolation", "repeatable read"},
		{"pgx5", "pool_health_check_period=1m&pool_min_idle_conns=1&pool_max_conn_lifetime_jitter=1m&pool_ping_timeout=1s", isStandby, "false"},
		{"jdbc:postgresql", "targetServerType=primary&reWriteBatchedInserts=true&stringtype=unspecified&gssEncMode=disable", isStandby, "false"},
		{"jdbc:postgresql", "targetServerType=secondary&loadBalanceHosts=true&prepareThreshold=0", isStandby, "true"},
		{"jdbc:postgresql", "ssl=true&sslrootcert=CA&channelBinding=require&ApplicationName=my+app", "show application_name", "my app"},
		{"jdbc:aws-wrapper:postgresql", "wrapperPlugins=failover2,efm2&failoverMode=strict-reader", isStandby, "true"},
		{"postgresql", "schema=Sales&connection_limit=3&pool_timeout=5&socket_timeout=5", "show search_path", `"Sales"`},
		{"postgresql", "sslmode=require&sslaccept=strict&sslcert=CA", usesTLS, "true"},
		{"postgis", "encoding=unicode&pool=5&supa=base-pooler.x&sslmode=no-verify", usesTLS, "true"},
		{"postgresql+psycopg", "sslmode=disable&mode=strict-reader&failover.timeout=1%20minute", isStandby, "true"},
	})
}

func TestMySQLURLsHaveTheirEffect(t *testing.T) {
	c := mysql.Start(t, testdb.Options{TLS: true})
	usesTLS := "select (" + h.StatusQuery("session", "Ssl_cipher") + ") <> ''"
	testEffects(t, mysql, c, []effect{
		{"jdbc:mysql", "useUnicode=true&characterEncoding=UTF-8&zeroDateTimeBehavior=CONVERT_TO_NULL", "select char_length('📈')", "1"},
		{"jdbc:mysql", "serverTimezone=UTC&allowPublicKeyRetrieval=true&useSSL=false&autoReconnect=true", usesTLS, "0"},
		{"jdbc:mysql", "serverTimezone=GMT%2B8&parseTime=true", "select timestamp '2026-01-02 03:04:05'", time.Date(2026, 1, 2, 3, 4, 5, 0, time.FixedZone("", 8*3600)).Format(time.RFC3339)},
		{"jdbc:mysql", "sessionVariables=sql_mode='ANSI_QUOTES,NO_ZERO_DATE',wait_timeout=77", "select concat(@@sql_mode, @@wait_timeout)", "ANSI_QUOTES,NO_ZERO_DATE77"},
		{"jdbc:mysql", "allowMultiQueries=true&connectionCollation=utf8mb4_bin", "do 1; select @@collation_connection", "utf8mb4_bin"},
		{"jdbc:mariadb", "serverSslCert=CA&trustServerCertificate=false&maxPoolSize=3&useBulkStmts=true", usesTLS, "1"},
		{"mysql", "sslaccept=strict&sslcert=CA&connection_limit=2", usesTLS, "1"},
		{"mysql", "sslaccept=accept_invalid_certs", usesTLS, "1"},
		{"mysql", "ssl-mode=REQUIRED", usesTLS, "1"},
		{"mysql+pymysql", "ssl=true&ssl_ca=CA&charset=utf8mb4", usesTLS, "1"},
		{"mysql2", "reconnect=true&encoding=utf8mb4&pool=5&character_set_results=latin1", "select @@character_set_results", "latin1"},
	})
}

// The cluster's CA is not among the system's.
func TestOptionsThatAskForVerificationGetIt(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{TLS: true})
		for options := range strings.FieldsSeq("sslaccept=strict ssl=true sslmode=require&sslaccept=strict " +
			s.Pick("sslfactory=org.postgresql.ssl.DefaultJavaSSLFactory", "useSSL=true&verifyServerCertificate=true")) {
			_, err := ask(t, open(t, s, paste(c, c.URL(), string(s.Engine), options)), "select 1")
			assert.ErrorContains(t, err, "certificate", options)
		}
	})
}

// The server's certificate is signed by the CA, but is not for the name in the URL.
func TestMariaDBsUseSslVerifiesTheHostName(t *testing.T) {
	c := mysql.Start(t, testdb.Options{TLS: true})
	toServer := pool.WithDialer(func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, c.Nodes[0].Addr.String())
	})
	connect := func(options string) error {
		otherName := c.URLFor(dsn.Addr{Host: "localhost", Port: c.Nodes[0].Addr.Port})
		cfg, err := alias.FromURL(paste(c, otherName, "jdbc:mariadb", "useSsl=true&serverSslCert=CA"+options))
		require.NoError(t, err)
		_, err = ask(t, mysql.Open(t, cfg, toServer).DB("default"), "select 1")
		return err
	}
	assert.ErrorContains(t, connect(""), "not localhost")
	assert.NoError(t, connect("&disableSslHostnameVerification=true"))
}

func TestPrismasURLWorksThroughPgBouncer(t *testing.T) {
	c := postgres.Start(t, testdb.Options{})
	url := c.URLFor(h.PgBouncer(t, c.Nodes[0]))
	db := open(t, postgres, url+"?schema=public&pgbouncer=true")
	var waits []func() error
	for range 6 {
		waits = append(waits, h.Go(t, func() (err error) {
			for n := 0; n < 20 && err == nil; n++ {
				_, err = db.ExecContext(h.Context(t), "select $1::int", n)
			}
			return err
		}))
	}
	for _, wait := range waits {
		require.NoError(t, wait())
	}
	named, err := ask(t, db, "select count(*) from pg_prepared_statements")
	require.NoError(t, err)
	assert.Equal(t, "0", named)

	_, err = ask(t, open(t, postgres, url+"?work_mem=8MB"), "select 1")
	assert.ErrorContains(t, err, "the option work_mem in the pool's url")
}

func TestHostAndPortFromTheEnvironment(t *testing.T) {
	c := postgres.Start(t, testdb.Options{})
	host, port := c.Nodes[0].Addr.Host, strconv.Itoa(c.Nodes[0].Addr.Port)
	services := filepath.Join(t.TempDir(), "services")
	require.NoError(t, os.WriteFile(services, fmt.Appendf(nil, "[shop]\nhost=%s\nport=%s\ndbname=shop\nuser=app\n", host, port), 0o600))
	t.Setenv("PGPASSWORD", testdb.Password)
	for url, env := range map[string][]string{
		"postgres://app@" + host + "/shop": {"PGPORT", port},
		"postgres:///shop":                 {"PGPORT", port, "PGHOST", host, "PGUSER", testdb.User},
		"service=shop":                     {"PGSERVICEFILE", services},
	} {
		t.Run(url, func(t *testing.T) {
			for i := 0; i < len(env); i += 2 {
				t.Setenv(env[i], env[i+1])
			}
			cfg, err := alias.FromURL(url)
			require.NoError(t, err)
			require.Contains(t, cfg.Pools["default"].URL, host+":"+port, "it would dial another server")
			got, err := ask(t, postgres.Open(t, cfg).DB("default"), "show port")
			require.NoError(t, err)
			assert.Equal(t, port, got)
		})
	}
}

func TestTheEnvironmentKeepsCallsOffALoneStandby(t *testing.T) {
	c := postgres.Start(t, testdb.Options{Nodes: 2})
	t.Setenv("PGTARGETSESSIONATTRS", "read-write")
	standby := c.URL(c.Nodes[1]) + "?failover.timeout=500ms"
	_, err := ask(t, open(t, postgres, standby), "select 1")
	assert.ErrorIs(t, err, failover.ErrFailed)

	got, err := ask(t, open(t, postgres, standby+"&target_session_attrs=any"), "select pg_is_in_recovery()")
	require.NoError(t, err)
	assert.Equal(t, "true", got)
}

func TestARefusedOptionIsNamedWithItsPlace(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		good := s.Pick("application_name=a", "wait_timeout=99")
		for option := range strings.FieldsSeq("frobnicate=1 max_connections=5 " + s.Pick(
			"work_mem=lots timezone=Mars log_statement=all options=-c%20frob%3D1",
			"sql_mode=LOTS time_zone='Mars' charset=klingon sql_log_bin=0")) {
			name, _, _ := strings.Cut(option, "=")
			_, err := ask(t, open(t, s, c.URL()+"?"+good+"&"+option), "select 1")
			assert.Regexp(t, "the server refuses the option "+name+" in the pool's url[:,]", err)
			assert.True(t, servererr.PostgresCode(err) != "" || servererr.MySQLNumber(err) != 0, "the server's error is kept: %v", err)
		}

		_, err := ask(t, open(t, s, c.URL()+"?api_token=hunter2%20hunter2"), "select 1")
		require.ErrorContains(t, err, "the option api_token in the pool's url")
		assert.NotContains(t, err.Error(), "hunter2")

		_, err = ask(t, open(t, s, strings.Replace(c.URL(), "/shop", "/gone", 1)+"?"+good), "select 1")
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "refuses the option")

		service := s.Open(t, h.Config(alias.Pool{URL: c.URL(), Monitoring: alias.Monitoring{Options: map[string]string{"frobnicate": "1"}}}))
		h.Eventually(t, "the log names the option", func() bool {
			return strings.Contains(service.Log(), "the option frobnicate in the pool's monitoring section")
		})
	})
}

// A variable that a session can set must reach the server under its own name.
func TestNoOptionHidesAVariableOfTheServer(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		rows, err := s.Start(t, testdb.Options{}).Nodes[0].Admin().QueryContext(h.Context(t), s.Pick(
			"select name from pg_settings where context in ('user', 'superuser', 'backend', 'superuser-backend')",
			h.Flavour("select lower(variable_name) from information_schema.system_variables where variable_scope like 'SESSION%' and read_only = 'NO'",
				"select variable_name from performance_schema.variables_by_thread group by variable_name")))
		require.NoError(t, err)
		defer rows.Close()
		count := 0
		for ; rows.Next(); count++ {
			var name string
			require.NoError(t, rows.Scan(&name))
			cfg, err := alias.FromURL(string(s.Engine) + "://127.0.0.1:1/shop?" + name + "=1")
			if assert.NoError(t, err, name) {
				assert.Contains(t, cfg.Pools["default"].URL, "?"+name+"=1")
			}
		}
		require.NoError(t, rows.Err())
		assert.Greater(t, count, 100)
	})
}
