package pq

import (
	"crypto/tls"
	"database/sql"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	libpq "github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

func clearEnvironment(t *testing.T) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "PG") {
			t.Setenv(name, "") // which restores it after the test
			require.NoError(t, os.Unsetenv(name))
		}
	}
}

// poolURL returns what the pool gets, without the two options that are always there.
func poolURL(t *testing.T, name string) string {
	t.Helper()
	cfg, _, err := parse(name)
	require.NoError(t, err, name)
	source, err := dsn.Parse(cfg.Pools["default"].URL)
	require.NoError(t, err)
	assert.Equal(t, "ISO, MDY", source.Options.Get("datestyle"))
	assert.Equal(t, "UTF8", source.Options.Get("client_encoding"))
	source.Options.Del("datestyle")
	source.Options.Del("client_encoding")
	return source.URL()
}

func TestAStringMeansWhatItDoesToLibpq(t *testing.T) {
	clearEnvironment(t)
	for name, want := range map[string]string{
		"user=app":                                  "postgres://app@localhost:5432/?sslmode=require",
		"user=app host=/tmp":                        "postgres://app@%2Ftmp:5432/?sslmode=disable",
		"user=app hostaddr=::1 sslmode=prefer":      "postgres://app@[::1]:5432/?sslmode=prefer",
		"user=app user=bob password='a b' dbname=x": "postgres://bob:a%20b@localhost:5432/x?sslmode=require",
		"user=app host=a,b port=1,2 sslsni=0":       "postgres://app@a:1,b:2/?sslmode=require&sslsni=0",
		"user=app sslrootcert=system":               "postgres://app@localhost:5432/?sslmode=verify-full&sslrootcert=system",
		"user=app ssl=false":                        "postgres://app@localhost:5432/?sslmode=require",
		"postgres://app:p,w@a:1,[::1]:2,c/x":        "postgres://app:p%2Cw@a:1,[::1]:2,c:5432/x?sslmode=require",
		"postgres://app@a/x?search_path=b+c":        "postgres://app@a:5432/x?search_path=b%20c&sslmode=require",

		"user=app sslmode=verify-ca sslrootcert=/r sslcert=/c sslkey=/k":                                "postgres://app@localhost:5432/?sslcert=%2Fc&sslkey=%2Fk&sslmode=verify-ca&sslrootcert=%2Fr",
		"user=app binary_parameters=yes disable_prepared_binary_result=yes fallback_application_name=f": "postgres://app@localhost:5432/?application_name=f&sslmode=require",
	} {
		assert.Equal(t, want, poolURL(t, name), name)
	}
}

func TestKeysOfAPoolOrAnAliasAreOptions(t *testing.T) {
	clearEnvironment(t)
	cfg, _, err := parse("user=app max_conns=7 failover.timeout=1m exactly_once=true connect_timeout=9 target_session_attrs=read-write")
	require.NoError(t, err)
	p := cfg.Pools["default"]
	assert.Equal(t, 7, p.MaxConns)
	assert.Equal(t, "1m0s 9s", p.Failover.Timeout.String()+" "+p.ConnectTimeout.String())
	assert.EqualValues(t, "strict-writer", p.Failover.Mode)
	assert.True(t, cfg.Aliases["default"].ExactlyOnce)
}

func TestTheEnvironmentFillsIn(t *testing.T) {
	clearEnvironment(t)
	t.Setenv("PGHOST", "a")
	t.Setenv("PGUSER", "app")
	assert.Equal(t, "postgres://app@a:5432/?sslmode=require", poolURL(t, ""))
	t.Setenv("PGSSLMODE", "verify-full")
	assert.Equal(t, "postgres://app@a:5432/x?sslmode=verify-full", poolURL(t, "dbname=x"))

	t.Setenv("PGHOST", "/tmp") // with which lib/pq turns TLS off
	assert.Equal(t, "postgres://app@b:5432,c:5432/?sslmode=verify-full", poolURL(t, "postgres://b,c"))

	file := filepath.Join(t.TempDir(), "services")
	require.NoError(t, os.WriteFile(file, []byte("[shop]\nhost=d\nsslmode=verify-ca\n"), 0o600))
	t.Setenv("PGSERVICEFILE", file)
	assert.Equal(t, "postgres://app@d:5432/?sslmode=verify-ca", poolURL(t, "service=shop sslmode=disable"))
}

func TestABadStringIsAClearErrorWithoutThePassword(t *testing.T) {
	clearEnvironment(t)
	for name, want := range map[string]string{
		"postgres://app:hunter2%@a/x":           "cannot read",
		"postgres://app:hunter2/@a,b/x":         "cannot read",
		"mysql://app:hunter2@a/x?tls=true":      "cannot read",
		"password=a hunter2":                    "cannot read",
		"port= password=hunter2":                `wrong value for "port"`,
		"client_encoding= password=hunter2":     "unsupported client_encoding",
		"user= password=hunter2":                "has no value",
		"password=hunter2 sslmode=always":       `wrong value for "sslmode"`,
		"password=hunter2 max_conns=many":       "max_conns",
		"password=hunter2 ssl-mode=disable":     "sslmode",
		"postgres://app:hunter2@a:1,b:port/x":   "host 2",
		"password=hunter2 sslmode=pqgo-unknown": `wrong value for "sslmode"`,
	} {
		_, err := sql.Open("standfast-pq", name)
		require.ErrorContains(t, err, want, name)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestWhatCannotBeHonouredIsRefused(t *testing.T) {
	clearEnvironment(t)
	require.NoError(t, libpq.RegisterTLSConfig("own", &tls.Config{}))
	for name, want := range map[string]string{
		"sslmode=pqgo-own":                 "pq.RegisterTLSConfig",
		"sslinline=true sslkey=hunter2":    "sslinline",
		"host=a hostaddr=127.0.0.1":        "hostaddr",
		"ssl_min_protocol_version=TLSv1.3": "ssl_min_protocol_version",
		"ssl_max_protocol_version=TLSv1.2": "ssl_max_protocol_version",
	} {
		_, err := libpq.NewConfig(name)
		require.NoError(t, err, name)
		_, err = sql.Open("standfast-pq", name)
		require.ErrorContains(t, err, want, name)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestNoOtherPackageLinksLibpq(t *testing.T) {
	const module = "github.com/standfast-db/standfast"
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{range .Deps}}{{if eq . "github.com/lib/pq"}}{{$.ImportPath}} {{end}}{{end}}`, module+"/...").Output()
	require.NoError(t, err)
	assert.Equal(t, []string{module + "/stdlib/pq"}, strings.Fields(string(out)))
}
