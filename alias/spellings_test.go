package alias

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/testing/seed"
)

func TestDurationsInWords(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"1d": 24 * time.Hour, "5\u00A0min": 5 * time.Minute, "5 minutes": 5 * time.Minute, "1h 30m": 90 * time.Minute, "1.5 Days": 36 * time.Hour,
		"2w": 336 * time.Hour, "50 MS": 50 * time.Millisecond, "1min30sec": 90 * time.Second, "-1 day": -24 * time.Hour, "0": 0,
	} {
		got, err := parseDuration(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
	for text, want := range map[string]string{
		"5": "has no unit", "1h 30": "not a duration", "1 month": "not a duration", "1,5s": "not a duration",
		"": "not a duration", "d": "not a duration", "999999w": "out of range",
	} {
		_, err := parseDuration(text)
		assert.ErrorContains(t, err, want, text)
	}
}

func TestADurationIsTheSumOfItsParts(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		var text string
		var want time.Duration
		for range rapid.IntRange(1, 4).Draw(t, "parts") {
			unit, n := rapid.SampledFrom(units).Draw(t, "unit"), rapid.IntRange(0, 3).Draw(t, "n")
			text += fmt.Sprint(n) + rapid.StringMatching(" ?("+unit.spellings+") ?").Draw(t, "spelling")
			want += time.Duration(n) * unit.size
		}
		got, err := parseDuration(text)
		require.NoError(t, err)
		require.Equal(t, want, got, text)
	})
}

func TestShorthandMeansTheLongForm(t *testing.T) {
	t.Setenv("EMPTY", "")
	t.Setenv("SIZE", "7")
	const audit = "aliases: {a: {pool: main}}\naudit:\n  alias: a\n  loggers: "
	for short, long := range map[string]string{
		"    failover: false\n    efm: on":          "    failover: {enabled: false}\n    efm: {enabled: true}",
		"    max_conns: ${SIZE:-3}":                 "    max_conns: 7",
		"    max_conns: ${EMPTY:-3}":                "    max_conns: 3",
		"    commit_table: a${STANDFAST_UNSET:-}":   "    commit_table: a",
		"$schema: standfast.schema.json":            "",
		audit + "[Security, Billing]":               audit + "{Security: {}, Billing: {}}",
		audit + "[Security: {max_retries: 1}, Pay]": audit + "{Security: {max_retries: 1}, Pay: {}}",
	} {
		got, err := Parse([]byte(onePool + short))
		require.NoError(t, err, short)
		want, err := Parse([]byte(onePool + long))
		require.NoError(t, err, long)
		assert.Equal(t, want, got, short)
	}
	c, err := Parse([]byte("pools:\n  main:\n    url: postgres://app:${STANDFAST_UNSET:-p@w}@${STANDFAST_UNSET:-localhost:7}/shop"))
	require.NoError(t, err)
	assert.Equal(t, "postgres://app:p%40w@localhost:7/shop", c.Pools["main"].URL)
}

func TestMistakesThatNeedTheirCause(t *testing.T) {
	for text, want := range map[string]string{
		strings.ReplaceAll(onePool, "  ", "\u00A0\u00A0"):          "line 2, column 1: the line is indented with a no-break space",
		onePool + "    monitoring:\n    \u00A0connect_timeout: 1s": "line 5, column 1: the line is indented",
		"pools: {a: {url: $DATABASE_URL}}":                         "write ${NAME}",
		"pools: {a: {url: 'postgres://$DB_HOST/shop'}}":            "write ${NAME}",
		"pools: {a: {url: 'app:hunter2@mydial(a:b:c)/shop'}}":      "pool.WithDialer",
		"pools: {a: {url: 'postgres://db?sslmode=on'}}":            "column 18: pools.a.url: option sslmode: unknown value; use one of",
		"pools: {a: {url: '${A:-${B}}'}}":                          "no braces in the default",
		onePool + "    failover: maybe":                            "line 4, column 15: pools.main.failover.enabled:",
		onePool + "    topology: false":                            "needs keys below it",
	} {
		_, err := Parse([]byte(text))
		if assert.ErrorContains(t, err, want, text) {
			assert.NotContains(t, err.Error(), "hunter2")
		}
	}
}

func TestAPasswordThatLooksLikeAVariable(t *testing.T) {
	_, warnings := resolveWarned(t, Pool{URL: "mysql://app:$DB_PASSWORD@db/shop"})
	assert.Contains(t, warnings, "the password looks like a variable")
	assert.NotContains(t, warnings, "DB_PASSWORD")
	for _, password := range []string{"$ecret", "%24DB_PASSWORD"} {
		_, warnings = resolveWarned(t, Pool{URL: "mysql://app:" + password + "@db/shop"})
		assert.Empty(t, warnings)
	}
	c, err := FromURL("mysql://app:${DB_PASSWORD}@db/shop")
	require.NoError(t, err)
	assert.Len(t, c.Warnings(), 1)
}

func TestTildeIsTheHomeFolder(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	for dir, want := range map[string]string{"~": home, "~/logs": filepath.Join(home, "logs"), "./~/logs": "./~/logs", "~logs": "~logs"} {
		got, err := Audit{FailedDir: dir}.Resolve()
		require.NoError(t, err)
		assert.Equal(t, want, got.FailedDir)
	}
	got, _ := resolveWarned(t, Pool{URL: "postgres://db?password_file=~/pw"})
	assert.Equal(t, filepath.Join(home, "pw"), got.PasswordFile)
}

func TestHostAndPortComeFromLibpqsEnvironment(t *testing.T) {
	services := filepath.Join(t.TempDir(), "services")
	require.NoError(t, os.WriteFile(services, []byte("[shop]\nhost=s1,s2\nport=7,8\n[bare]\ndbname=shop\n"), 0o600))
	t.Setenv("PGSERVICEFILE", services)
	t.Setenv("PGHOST", "env")
	t.Setenv("PGPORT", "6543")
	for url, want := range map[string]string{
		"postgres:///shop":          "postgres://env:6543/shop",
		"postgres://:1/shop":        "postgres://env:1/shop",
		"postgres://db/shop":        "postgres://db:6543/shop",
		"host=a,b":                  "postgres://a:6543,b:6543/",
		"service=shop":              "postgres://s1:7,s2:8/?service=shop",
		"service=shop port=9":       "postgres://s1:9,s2:9/?service=shop",
		"service=bare":              "postgres://env:6543/?service=bare",
		"hostaddr=192.0.2.1":        "postgres://192.0.2.1:6543/",
		"postgres://db:1/shop":      "postgres://db:1/shop",
		"postgres://a,b/shop":       "postgres://a,b/shop",
		"jdbc:postgresql://db/shop": "jdbc:postgresql://db/shop",
		"mysql://db/shop":           "mysql://db/shop",
	} {
		got, _ := resolveWarned(t, Pool{URL: url})
		assert.Equal(t, want, got.URL, url)
	}
	for url, want := range map[string]string{
		"service=gone":                  "no section for the service",
		"service=shop servicefile=/x/y": "cannot be read",
		"service=shop host=db":          "from the service, PGHOST or PGPORT: there are 2 ports for 1 hosts",
	} {
		_, err := resolvePool(Pool{URL: url})
		assert.ErrorContains(t, err, want, url)
	}
}
