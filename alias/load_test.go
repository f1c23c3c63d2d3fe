package alias

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/topology"
)

// full is what testdata/full.yaml and testdata/full.json say.
func full() Config {
	return Config{
		Pools: map[string]Pool{"main": {
			URL: "postgres://app:pw@db1,db2/shop", MinConns: 1, MaxConns: 20,
			ConnectTimeout: 2 * time.Second, AcquireTimeout: 4 * time.Second, IdleTimeout: time.Minute, MaxLifetime: 90 * time.Minute,
			Failover: failover.Config{
				Enabled: new(false), Mode: failover.StrictWriter, Timeout: 2 * time.Minute,
				ReconnectInterval: 50 * time.Millisecond, ReaderStrategy: failover.RoundRobin,
			},
			Topology: topology.Config{
				Dialect: topology.MultiAZ, HostPattern: "?.example.com", Refresh: 9 * time.Second, HighRefresh: 8 * time.Millisecond,
				SearchInterval: 7 * time.Millisecond, StallAfter: 1500 * time.Millisecond, MultiWriter: true,
			},
			EFM:        efm.Config{Enabled: new(true), DetectionTime: 6 * time.Second, Interval: time.Second, Count: 2, DisposalTime: time.Hour},
			Monitoring: Monitoring{ConnectTimeout: time.Second, Options: map[string]string{"application_name": "watch"}},
		}},
		Aliases: map[string]Alias{
			"Reports": {Pool: "main", Description: "Café 📈", Mode: failover.StrictReader, MaxConns: 5},
			"Audit":   {Pool: "main", FailFast: true},
		},
		Audit: Audit{
			Alias: "Audit", Table: "ops.trail", FailedDir: "spool", FailFastLoggers: []string{"Security"}, WriteTimeout: time.Second,
			Replay: new(false), ResendWindow: new(time.Duration(0)), ResendMemoryMB: 8, MaxFileMB: 4, MaxDirMB: 512,
			Loggers: map[string]Logger{"Security": {Alias: "Audit", MaxRetries: new(0), WaitBetweenRetries: time.Second}, "Plain": {}},
		},
	}
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, file := range []string{"testdata/full.yaml", "testdata/full.json"} {
		got, err := Load(file)
		require.NoError(t, err)
		require.Equal(t, full(), got)

		data, err := os.ReadFile(file)
		require.NoError(t, err)
		text := string(data)
		for name, variant := range map[string]string{
			"byte-order mark":  "\uFEFF" + text,
			"UTF-16LE":         inUTF16("\uFEFF"+text, binary.LittleEndian),
			"UTF-16BE":         inUTF16("\uFEFF"+text, binary.BigEndian),
			"UTF-16LE no mark": inUTF16(text, binary.LittleEndian),
			"UTF-16BE no mark": inUTF16(text, binary.BigEndian),
			"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
			"spaces":           strings.NewReplacer("\n", "  \n", `"main"`, `" main "`, "50ms", "50 ms").Replace(text),
			"letter case":      strings.NewReplacer("strict-reader", "STRICT_READER", "multi-az", "Multi-AZ", "max_conns", "Max_Conns", "true", "True").Replace(text),
			"document marks":   "---\n" + text + "---\n",
		} {
			got, err := Parse([]byte(variant))
			if assert.NoError(t, err, "%s, %s", file, name) {
				assert.Equal(t, full(), got, "%s, %s", file, name)
			}
		}
	}
}

func TestLoadReportsEveryMistakeInOrder(t *testing.T) {
	_, err := Load("testdata/mistakes.yaml")
	require.Error(t, err)
	want, readErr := os.ReadFile("testdata/mistakes.txt")
	require.NoError(t, readErr)
	assert.Equal(t, string(want), err.Error()+"\n")
}

const onePool = "pools:\n  main:\n    url: postgres://db/shop\n"

func TestEachMistakeIsReportedOnceAndHidesPasswords(t *testing.T) {
	for text, want := range map[string]string{
		"":                                   "is empty",
		"# nothing\n":                        "is empty",
		"postgres://app:hunter2@db":          "needs keys below it",
		"aliases: {a: {pool: b}}":            "pools: missing",
		"pools: {main: {}}":                  "line 1, column 9: pools.main.url: missing",
		"pools: {a: 'mysql://u:hunter2@h'}":  "pools.a: needs keys below it",
		"pools: {a: {url: [hunter2]}}":       "needs a single value",
		"pools: {a: {url: ${URL}}}":          "put a value with ${VAR} in quotes",
		"pools: {a: {url: 'u:${hunter2@/'}}": "starts no variable",
		"```yaml\n" + onePool:                "Markdown fence",
		"// note\npools: {}":                 "start a comment with #",
		"pools:\n  a:\n    url:\u00A0x\n    max_conns: 1": "no-break space",
		"pools:\n\tmain: {}":                              "indent with spaces",
		"pools:\n  caf\xe9: {}":                           "line 2, column 6: this is not UTF-8",
		onePool + "---\n" + onePool:                       "line 5, column 1: a second document",
		onePool + "    max_conns: 1,000":                  "not a whole number",
		onePool + "    max_conns: 9999999999":             "out of range",
		onePool + "    idle_timeout: 0":                   "cannot be 0; give a positive value, or leave it out to get 10m0s",
		onePool + "    max_lifetime: 2x":                  "not a duration",
		onePool + "    efm: {enabled: maybe}":             "neither true nor false",

		onePool + "    max_conns: x\n    min_conns: 15":         "not a whole number",
		onePool + "    monitoring: {password: *hunter2}":        "unknown anchor",
		onePool + "    monitoring: {password: !hunter2 }":       "tags are not supported",
		onePool + "    monitoring: {password: 'a', hunter2}":    "has no value",
		onePool + "    monitoring: {connectTimeout: 1s}":        `did you mean "connect_timeout"?`,
		onePool + "    monitoring: {host: other}":               "the pool's own hosts",
		onePool + "aliases: {a: {pool: 'mysql://u:hunter2@h'}}": "there is no pool (text not shown); use one of main",
		onePool + "aliases: {a: {pool: main, hunter2}}":         "unknown key with no value",
		onePool + "audit: {fail_fast_loggers: a}":               "needs a list",
		onePool + "audit: {loggers: {a: }}":                     "audit.loggers.a.alias: missing",
	} {
		_, err := Parse([]byte(text))
		if assert.ErrorContains(t, err, want, text) {
			assert.NotContains(t, err.Error(), "\n", text)
			assert.NotContains(t, err.Error(), "hunter2", text)
		}
	}
}

func TestVariables(t *testing.T) {
	const password = ` p@/#:%?& '"\${X}+ `
	t.Setenv("PW", password)
	t.Setenv("HOSTS", "a:1,b:2")
	t.Setenv("WHOLE", "mysql://app:p%40w@db/shop\n")
	t.Setenv("SIZE", " 12\n")
	got, err := Parse([]byte(`
pools:
  url:
    url: postgres://app:${PW}@${HOSTS}/shop
    max_conns: ${SIZE}
    monitoring: {sslpassword: "${PW}"}
  keywords:
    url: host=${HOSTS} password=${PW}
  driver:
    url: app:${PW}@tcp(${HOSTS})/shop
  whole:
    url: ${WHOLE}
aliases:
  a: {pool: url, description: "$${PW} costs $5, $$6 or ${SIZE}"}
`))
	require.NoError(t, err)
	for _, name := range []string{"url", "keywords", "driver"} {
		source, err := dsn.Parse(got.Pools[name].URL)
		require.NoError(t, err)
		assert.Equal(t, password, source.Password, name)
		assert.Equal(t, []dsn.Addr{{Host: "a", Port: 1}, {Host: "b", Port: 2}}, source.Hosts, name)
	}
	assert.Equal(t, "mysql://app:p%40w@db/shop", got.Pools["whole"].URL)
	assert.Equal(t, 12, got.Pools["url"].MaxConns)
	assert.Equal(t, password, got.Pools["url"].Monitoring.Options["sslpassword"])
	assert.Equal(t, "${PW} costs $5, $$6 or  12", got.Aliases["a"].Description)
}

func TestAnchorsAndMerges(t *testing.T) {
	got, err := Parse([]byte(`
x-base: &base {url: "postgres://db/shop", max_conns: 4}
x-more: &more {max_conns: 6, min_conns: 2}
pools:
  a: *base
  b: {<<: [*base, *more], url: "mysql://db/shop"}
`))
	require.NoError(t, err)
	assert.Equal(t, map[string]Pool{
		"a": {URL: "postgres://db/shop", MaxConns: 4},
		"b": {URL: "mysql://db/shop", MaxConns: 4, MinConns: 2},
	}, got.Pools)
}

func TestLimits(t *testing.T) {
	var bomb strings.Builder
	bomb.WriteString("x-0: &a0 {url: 'postgres://db'}\n")
	for i := range 80 {
		fmt.Fprintf(&bomb, "x-%d: &a%[1]d {<<: [*a%d, *a%[2]d, *a%[2]d]}\n", i+1, i)
	}
	for _, text := range []string{bomb.String() + "pools: {main: *a80}", "pools: &p {<<: *p}"} {
		_, err := Parse([]byte(text))
		assert.ErrorContains(t, err, "YAML anchors")
	}

	_, err := Parse([]byte(strings.Repeat("[", 100_000)))
	assert.ErrorContains(t, err, "not valid YAML")

	file := filepath.Join(t.TempDir(), "big.yaml")
	largest := onePool + strings.Repeat("#", maxSize-len(onePool))
	require.NoError(t, os.WriteFile(file, []byte(largest), 0o600))
	_, err = Load(file)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(file, []byte(largest+"#"), 0o600))
	_, err = Load(file)
	assert.EqualError(t, err, file+": the configuration is larger than the limit of 1 MiB")

	var many strings.Builder
	for i := range maxProblems + 7 {
		fmt.Fprintf(&many, "key%d: 1\n", i)
	}
	_, err = Parse([]byte(onePool + many.String()))
	assert.ErrorContains(t, err, "\nand 7 more")
}

func TestLoadMissingFile(t *testing.T) {
	_, err := Load(filepath.Join(t.TempDir(), "none.yaml"))
	assert.ErrorIs(t, err, os.ErrNotExist)
}

// FuzzParse checks that whatever loads also resolves, and to a fixed point.
func FuzzParse(f *testing.F) {
	for _, name := range []string{"full.yaml", "full.json", "mistakes.yaml"} {
		data, err := os.ReadFile(filepath.Join("testdata", name))
		require.NoError(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Parse(data)
		if err != nil {
			require.NotEmpty(t, err.Error())
			return
		}
		once, err := c.Resolve()
		require.NoError(t, err)
		twice, err := once.Resolve()
		require.NoError(t, err)
		require.Equal(t, once, twice)
	})
}
