package urlopt

import (
	"fmt"
	"maps"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

const (
	pg = "postgres://db?"
	my = "mysql://db?"
)

func translate(t *testing.T, text string) Result {
	t.Helper()
	source, err := dsn.Parse(text)
	require.NoError(t, err, text)
	return Translate(source.Engine, source.Options, dsn.Origin{})
}

// summary lists the driver's options, the monitors', and then the settings.
func summary(r Result) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(r.Driver)) {
		parts = append(parts, name+"="+r.Driver.Get(name))
	}
	for _, name := range slices.Sorted(maps.Keys(r.Monitoring)) {
		parts = append(parts, "monitors:"+name+"="+r.Monitoring.Get(name))
	}
	for _, s := range r.Settings {
		parts = append(parts, s.Key+":"+s.Text)
	}
	return strings.Join(parts, " ")
}

func TestOptionsThatHaveAMeaningHere(t *testing.T) {
	for text, want := range map[string]string{
		pg + "pool_min_idle_conns=2&pool_min_conns=3":                  "min_conns:3 min_conns:2",
		pg + "fallback_application_name=a":                             "application_name=a",
		pg + "fallback_application_name=a&application_name=b":          "application_name=b",
		pg + "gssencmode=disable&keepalives=1&encoding=unicode":        "",
		pg + "targetServerType=preferSecondary&channelBinding=require": "channel_binding=require failover.mode:reader-or-writer",
		pg + "prepareThreshold=0&preferQueryMode=simple":               "default_query_exec_mode=simple_protocol",
		pg + "schema=Sales&pgbouncer=true&pool_timeout=5":              `default_query_exec_mode=cache_describe search_path="Sales" acquire_timeout:5s`,
		pg + "sslcert=ca.pem&sslaccept=strict&sslmode=require":         "sslmode=verify-full sslrootcert=ca.pem",
		pg + "sslcert=me.pem&sslkey=me.key&schema=a":                   "search_path=a sslcert=me.pem sslkey=me.key",
		pg + "sslmode=no-verify":                                       "sslmode=require",
		pg + "ssl=true&sslmode=disable":                                "sslmode=disable",
		pg + "requiressl=1&sslmode=verify-ca":                          "sslmode=verify-ca",
		pg + "sslmode=verify-full&monitoring.requiressl=1":             "sslmode=verify-full",
		pg + "monitoring-ApplicationName=m&monitoring-timeout=2":       "monitors:application_name=m monitoring.connect_timeout:2s",
		pg + "tcp_user_timeout=5&tcp_keepalives_idle=6&app.schema=a":   "app.schema=a tcp_keepalives_idle=6 tcp_user_timeout=5",
		my + "tcp_nodelay=1&character_set_results=NULL":                "character_set_results=NULL tcp_nodelay=1",
		my + "useUnicode=true&characterEncoding=UTF-8":                 "",
		my + "serverTimezone=UTC&allowPublicKeyRetrieval=true":         "loc=UTC",
		my + "serverTimezone=GMT%2B8":                                  "loc=Etc/GMT-8",
		my + "connectionTimeZone=-03:00":                               "loc=Etc/GMT+3",
		my + "allowMultiQueries=yes&useAffectedRows=false":             "clientFoundRows=true multiStatements=true",
		my + "sessionVariables=sql_mode='A,B',x=f(g(1,2),3);%40y=2":    "@y=2 sql_mode='A,B' x=f(g(1,2),3)",
		my + "sslrootcert=ca.pem&requireSSL=true":                      "sslrootcert=ca.pem",
		my + "useSSL=":                         "sslmode=verify-full",
		my + "ssl-mode=REQUIRED":               "sslmode=require",
		my + "ssl=true":                        "sslmode=verify-full",
		my + `ssl={"rejectUnauthorized":true}`: "sslmode=verify-full",
		my + "sslaccept=accept_invalid_certs":  "sslmode=require",
		my + "useSSL=true&verifyServerCertificate=true&requireSSL=true":  "sslmode=verify-ca",
		my + "useSSL=false&verifyServerCertificate=false&maxPoolSize=4":  "sslmode=disable max_conns:4",
		my + "allowPublicKeyRetrieval=false&tlsVersions=TLSv1.2,TLSv1.3": "sslmode=require",
	} {
		got := translate(t, text)
		assert.Equal(t, want, summary(got), text)
		assert.Empty(t, slices.Concat(got.Warnings, got.Faults), text)
	}
}

func TestOptionsThatAreIgnored(t *testing.T) {
	for _, text := range []string{
		pg + "pool_health_check_period=1m", pg + "pool_max_conn_lifetime_jitter=1m", pg + "pool_ping_timeout=1s",
		pg + "keepalives_idle=30", pg + "gssencmode=prefer", pg + "supa=base-pooler.x", pg + "reWriteBatchedInserts=true",
		pg + "pool_timeout=0", pg + "monitoring-target_session_attrs=standby", my + "reconnect=true", my + "characterEncoding=latin1",
	} {
		got := translate(t, text)
		name, _, _ := strings.Cut(text[strings.Index(text, "?")+1:], "=")
		assert.Empty(t, summary(got), text)
		assert.Empty(t, got.Faults, text)
		require.Len(t, got.Warnings, 1, text)
		assert.Contains(t, got.Warnings[0], "option "+name+" is ")
	}
}

func TestOptionsThatAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		pg + "gssencmode=require":                       "option gssencmode: pgx has no GSSAPI encryption",
		pg + "gssEncMode=hunter2":                       "unknown value; use one of allow, prefer, disable, require",
		pg + "sslcrl=a.crl":                             "cannot set this part of TLS",
		pg + "ssl_min_protocol_version=TLSv1.3":         "cannot set this part of TLS",
		pg + "requirepeer=postgres":                     "option requirepeer",
		pg + "sslidentity=a.p12":                        "key stores",
		pg + "readOnly=true":                            "strict-reader",
		pg + "hostaddr=192.0.2.1":                       "both a name and an address",
		pg + "sslaccept=strict&sslmode=disable":         "option sslaccept: it needs TLS",
		my + "trustCertificateKeyStorePassword=hunter2": "key stores",
		my + "socksProxyHost=a":                         "WithDialer",
		my + "sslMode=REQUIRED&ssl-mode=VERIFY_CA":      "two different values",
		my + "serverTimezone=Mars/Olympus":              "time zone is unknown",
		my + "sessionVariables=a='hunter2":              "not a list",
		my + "monitoring-enabledTLSProtocols=TLSv1.1":   "option monitoring-enabledTLSProtocols",
	} {
		faults := strings.Join(translate(t, text).Faults, "\n")
		assert.Contains(t, faults, want, text)
		assert.NotContains(t, faults, "hunter2")
	}
}

func TestNoNameHasTwoRows(t *testing.T) {
	seen := map[spelling]bool{}
	eachName(func(engine dsn.Engine, name string, _ rule) {
		assert.False(t, seen[spellingOf(engine, name)], "%s on %s", name, engine)
		seen[spellingOf(engine, name)] = true
	})
}

// The long lists of what only Java needs are left to the tables.
func TestTheManualListsTheOptions(t *testing.T) {
	page, err := os.ReadFile("../../../docs/connection-strings.md")
	require.NoError(t, err)
	eachName(func(engine dsn.Engine, name string, _ rule) {
		name = strings.TrimPrefix(name, "~")
		for _, value := range []string{"true", "false", "0", "UTC"} {
			got := Translate(engine, url.Values{name: {value}}, dsn.Origin{})
			if translated := summary(got); translated != "" {
				assert.Regexp(t, "`"+name+"[`=]", string(page), "it gives %s", translated)
				return
			}
		}
	})
}

func TestNoMixOfOptionsWeakensTLS(t *testing.T) {
	seed.Fix(t)
	demands := map[string]string{
		"sslaccept=strict": "verify-full", "ssl=true": "verify-full", "trustServerCertificate=false": "verify-full",
		"verifyServerCertificate=true": "verify-ca", "requireSSL=true": "require", "sslMode=VERIFY_CA": "verify-ca",
		"ssl-mode=required": "require", "sslmode=prefer": "prefer", "sslMode=DISABLED": "", "useSSL=false": "", "useSSL=true": "",
		"sslaccept=accept_invalid_certs": "", "verifyServerCertificate=false": "", "ssl=false": "",
	}
	rapid.Check(t, func(t *rapid.T) {
		nameOf := func(pair string) string { return strings.Split(pair, "=")[0] }
		pairs := rapid.SliceOfNDistinct(rapid.SampledFrom(slices.Sorted(maps.Keys(demands))), 1, 4, nameOf).Draw(t, "options")
		options, err := url.ParseQuery(strings.Join(pairs, "&"))
		require.NoError(t, err)
		got := Translate(dsn.MySQL, options, dsn.Origin{})
		for _, pair := range pairs {
			require.False(t, len(got.Faults) == 0 && stricter(demands[pair], got.Driver.Get("sslmode")), pair)
		}
	})
}

func TestWhatIsLeftForTheDriverTranslatesToItself(t *testing.T) {
	seed.Fix(t)
	names := map[dsn.Engine][]string{}
	eachName(func(engine dsn.Engine, name string, _ rule) {
		names[engine] = append(names[engine], strings.TrimPrefix(name, "~"))
	})
	rapid.Check(t, func(t *rapid.T) {
		engine := rapid.SampledFrom([]dsn.Engine{dsn.Postgres, dsn.MySQL}).Draw(t, "engine")
		values := rapid.SampledFrom([]string{"true", "false", "0", "7", "", "require", "strict", "UTC", "a=1", "hunter2 x"})
		options := url.Values{}
		for name, value := range rapid.MapOfN(rapid.SampledFrom(names[engine]), values, 1, 5).Draw(t, "options") {
			options.Set(name, value)
		}
		once := Translate(engine, options, dsn.Origin{})
		require.NotContains(t, fmt.Sprint(once.Warnings, once.Faults), "hunter2")
		require.Equal(t, Result{Driver: once.Driver, Monitoring: url.Values{}}, Translate(engine, once.Driver, dsn.Origin{}))
	})
}
