package alias

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
)

// setEnvironment takes NAME=value pairs with spaces between them. A name in lower
// case is a key of the service that PGSERVICE then names.
func setEnvironment(t *testing.T, pairs string) {
	t.Helper()
	var service string
	for pair := range strings.FieldsSeq(pairs) {
		if name, value, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "PG") {
			t.Setenv(name, value)
		} else {
			service += pair + "\n"
		}
	}
	if service != "" {
		file := filepath.Join(t.TempDir(), "services")
		require.NoError(t, os.WriteFile(file, []byte("[shop]\n"+service), 0o600))
		t.Setenv("PGSERVICEFILE", file)
		t.Setenv("PGSERVICE", "shop")
	}
}

func TestTheEnvironmentActsAsTheURLsOption(t *testing.T) {
	for env, option := range map[string]string{
		"PGTARGETSESSIONATTRS=read-write":                              "target_session_attrs=read-write",
		"PGTARGETSESSIONATTRS=primary":                                 "target_session_attrs=primary",
		"PGTARGETSESSIONATTRS=prefer-standby":                          "target_session_attrs=prefer-standby",
		"PGTARGETSESSIONATTRS=primary target_session_attrs=read-only":  "target_session_attrs=read-only",
		"PGTARGETSESSIONATTRS=primary target_session_attrs=any":        "",
		"PGCONNECT_TIMEOUT=20":                                         "connect_timeout=20",
		"PGCONNECT_TIMEOUT=20 connect_timeout=9":                       "connect_timeout=9",
		"PGCONNECT_TIMEOUT=0":                                          "",
		"PGREQUIRESSL=1":                                               "sslmode=require",
		"PGREQUIRESSL=0":                                               "",
		"PGKRBSRVNAME=pg":                                              "krbsrvname=pg",
		"PGGSSENCMODE=disable PGCLIENTENCODING=UTF8 PGHOSTADDR=db":     "",
		"PGREQUIRESSL=1 PGSSLMODE=disable":                             "", // these are left to pgx
		"PGREQUIRESSL=1 sslmode=verify-ca application_name=a dbname=b": "",
	} {
		t.Run(env, func(t *testing.T) {
			want, _ := resolveWarned(t, Pool{URL: strings.TrimSuffix(plainURL+"?"+option, "?")})
			setEnvironment(t, env)
			got, warnings := resolveWarned(t, Pool{URL: plainURL})
			assert.Equal(t, want, got)
			assert.Equal(t, want.URL, got.URL)
			assert.Empty(t, warnings)
		})
	}
}

func TestWhatIsGivenWinsOverTheEnvironment(t *testing.T) {
	setEnvironment(t, "PGTARGETSESSIONATTRS=primary connect_timeout=20")
	type result struct {
		mode            failover.Mode
		readOnlyPrimary bool
		timeout         time.Duration
	}
	for url, want := range map[string]result{
		plainURL: {failover.StrictWriter, true, 20 * time.Second},
		plainURL + "?target_session_attrs=read-write&connect_timeout=5": {failover.StrictWriter, false, 5 * time.Second},
		plainURL + "?target_session_attrs=any&connect_timeout=0":        {"", false, 3 * time.Second},
		plainURL + "?targetServerType=any":                              {"", false, 20 * time.Second},
		plainURL + "?failover.mode=strict-reader":                       {failover.StrictReader, false, 20 * time.Second},
		"jdbc:postgresql://db/shop":                                     {"", false, 3 * time.Second},
		"jdbc:postgresql://db/shop?ApplicationName=a":                   {"", false, 3 * time.Second},
		"mysql://db/shop": {"", false, 3 * time.Second},
	} {
		c, err := FromURL(url)
		require.NoError(t, err, url)
		for _, pool := range []Pool{{URL: url}, c.Pools["default"]} {
			got, _ := resolveWarned(t, pool)
			assert.Equal(t, want, result{got.Failover.Mode, got.Failover.ReadOnlyPrimary, got.ConnectTimeout}, url)
		}
	}

	got, warnings := resolveWarned(t, Pool{URL: plainURL, ConnectTimeout: time.Second, Failover: failover.Config{Mode: failover.StrictReader}})
	assert.Equal(t, result{failover.StrictReader, false, time.Second}, result{got.Failover.Mode, got.Failover.ReadOnlyPrimary, got.ConnectTimeout})
	assert.Empty(t, warnings)

	c, err := FromURL(plainURL + "?mode=strict-reader")
	require.NoError(t, err)
	assert.Zero(t, c.Pools["default"].Failover, "standfast init would write it to the file")
	c.Aliases["other"] = Alias{Pool: "default"}
	c, err = c.Resolve()
	require.NoError(t, err)
	assert.Equal(t, failover.StrictReader, c.Aliases["default"].Mode)
	assert.Equal(t, failover.StrictWriter, c.Aliases["other"].Mode)
}

func TestOnlyANamedModeLowersTheEnvironmentsTLS(t *testing.T) {
	const jdbc = "jdbc:postgresql://db/shop"
	for _, c := range []struct{ env, url, want string }{
		{"PGSSLMODE=verify-full", plainURL + "?requiressl=1", "verify-full"},
		{"PGSSLMODE=verify-full", plainURL + "?ssl=false", "verify-full"},
		{"PGSSLMODE=verify-full", plainURL + "?sslmode=", "verify-full"},
		{"PGSSLMODE=disable sslmode=verify-ca", plainURL + "?requiressl=1", "verify-ca"},
		{"PGREQUIRESSL=1", plainURL + "?ssl=false", "require"},
		{"PGSSLMODE=disable", plainURL + "?requiressl=1", "require"},
		{"PGSSLMODE=disable", plainURL + "?ssl=false", "prefer"},
		{"PGSSLMODE=verify-full", plainURL + "?ssl=disable", "disable"},
		{"PGSSLMODE=verify-full", plainURL + "?sslmode=prefer&requiressl=1", "require"},
		{"PGSSLMODE=verify-full", plainURL + "?ssl=prefer&requiressl=1", "require"},
		{"PGREQUIRESSL=1", plainURL + "?sslmode=disable", "disable"},
		{"PGSSLMODE=disable", jdbc, "prefer"},
		{"PGSSLMODE=disable", jdbc + "?sslmode=require", "require"},
		{"PGSSLMODE=verify-full", jdbc, ""},
		{"PGSSLMODE=verify-full", jdbc + "?ssl=false", "prefer"},
		{"PGREQUIRESSL=1", jdbc + "?ApplicationName=a", ""},
	} {
		t.Run(c.env, func(t *testing.T) {
			setEnvironment(t, c.env)
			got, _ := resolveWarned(t, Pool{URL: c.url})
			assert.Equal(t, c.want, sslModeOf(t, got), c.url)
		})
	}
	t.Setenv("PGSSLMODE", "verify-full")
	got, _ := resolveWarned(t, Pool{URL: plainURL + "?monitoring.requiressl=1"})
	assert.Equal(t, "verify-full", got.Monitoring.Options["sslmode"])
}

func TestAnEnvironmentThatCannotApplyGetsAWarning(t *testing.T) {
	defaults, _ := resolveWarned(t, Pool{URL: plainURL})
	for env, want := range map[string]string{
		"PGGSSENCMODE=require":            "PGGSSENCMODE is ignored: pgx has no GSSAPI encryption",
		"PGSSLCRL=hunter2":                "PGSSLCRL is ignored",
		"PGSSLCRLDIR=hunter2":             "PGSSLCRLDIR is ignored",
		"PGREQUIREPEER=hunter2":           "PGREQUIREPEER is ignored",
		"PGSSLMINPROTOCOLVERSION=TLSv1.3": "PGSSLMINPROTOCOLVERSION is ignored",
		"PGSSLMAXPROTOCOLVERSION=TLSv1.2": "PGSSLMAXPROTOCOLVERSION is ignored",
		"PGGSSDELEGATION=1":               "PGGSSDELEGATION is ignored",
		"PGGSSLIB=gssapi":                 "PGGSSLIB is ignored",
		"PGSSLCOMPRESSION=1":              "PGSSLCOMPRESSION is ignored",
		"PGLOADBALANCEHOSTS=random":       "PGLOADBALANCEHOSTS is ignored",
		"PGHOSTADDR=192.0.2.1":            "PGHOSTADDR is ignored",
		"PGCLIENTENCODING=LATIN1":         "PGCLIENTENCODING is ignored",
		"PGDATESTYLE=German":              "PGDATESTYLE is ignored",
		"PGGEQO=off":                      "PGGEQO is ignored",
		"PGTARGETSESSIONATTRS=hunter2":    "PGTARGETSESSIONATTRS is ignored: unknown value",
		"PGCONNECT_TIMEOUT=-1":            "PGCONNECT_TIMEOUT is ignored",
		"sslcrl=hunter2 password=hunter2": "sslcrl of the service is unknown to pgx",
	} {
		t.Run(env, func(t *testing.T) {
			setEnvironment(t, env)
			c, err := FromURL(plainURL)
			require.NoError(t, err)
			c, err = c.Resolve()
			require.NoError(t, err)
			assert.Equal(t, defaults, c.Pools["default"])
			require.Len(t, c.Warnings(), 1)
			assert.Contains(t, c.Warnings()[0], "pools.default.url: "+want)
			assert.NotContains(t, c.Warnings()[0], "hunter2")
		})
	}
}

func TestACompleteURLLoadsWithoutItsServiceFile(t *testing.T) {
	setEnvironment(t, "PGSERVICE=shop PGTARGETSESSIONATTRS=read-write")
	t.Setenv("PGSERVICEFILE", filepath.Join(t.TempDir(), "missing"))
	got, _ := resolveWarned(t, Pool{URL: plainURL})
	assert.Equal(t, failover.StrictWriter, got.Failover.Mode)
}
