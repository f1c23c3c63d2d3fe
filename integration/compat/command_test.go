package compat

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
)

var (
	problemKeys = Shape{"pools[].hosts[].problem": "string", "aliases[].problem": "string"}
	placeKeys   = Shape{"file": "string", "kind": "string", "offset": "number"}
)

func TestHelp(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	for _, name := range []string{
		"", "check", "watch", "audit", "audit show", "audit replay", "audit schema", "version",
		"init", "commits", "commits schema", "schema",
	} {
		for _, line := range []string{name + " --help", name + " -h", "help " + name} {
			assert.Contains(t, d.Run(0, line), "standfast "+name, line)
		}
	}
}

func TestVersion(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	for _, line := range []string{"version", "--version"} {
		assert.Contains(t, d.Run(0, line), "standfast ")
		d.JSON(0, line).Has(t, Shape{"version": "string"})
	}
}

func TestWaysToWriteAFlag(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	for _, line := range []string{
		"audit schema --json --table trail standfast.yaml",
		"audit schema standfast.yaml --table trail --json",
		"audit schema --json=true --table=trail",
		"audit schema -json -table trail",
		"--json audit schema --table trail -- standfast.yaml",
	} {
		assert.Equal(t, []any{"trail"}, Decode(t, d.Run(0, line))["table"], line)
	}
}

func TestWrongCommandLinesAndInputs(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	d.write("invalid.yaml", "pools: 7")
	for line, code := range map[string]int{
		"":                                     2,
		"no-such-command":                      2,
		"audit":                                2,
		"version --no-such-flag":               2,
		"check --timeout soon":                 2,
		"watch --interval soon":                2,
		"audit show --no-such-flag":            2,
		"audit replay --no-such-flag":          2,
		"audit schema --engine no-such-engine": 2,
		"check missing.yaml":                   3,
		"check invalid.yaml":                   3,
		"watch invalid.yaml":                   3,
		"audit show missing":                   3,
		"audit replay invalid.yaml":            3,
		"audit replay --dir missing":           3,
		"audit schema invalid.yaml":            3,

		"init":                                   2,
		"commits":                                2,
		"commits schema --engine no-such-engine": 2,
		"schema --no-such-flag":                  2,
		"init " + postgresURL:                    3, // standfast.yaml exists
		"commits schema invalid.yaml":            3,
		"commits schema":                         3, // no alias has exactly_once
	} {
		d.Run(code, line)
		doc := d.JSON(code, line)
		doc.Has(t, Shape{"ok": "bool", "errors[]": "string"})
		assert.Equal(t, []any{false}, doc["ok"], line)
	}
}

func TestLostOutputExitsWith1(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	for _, line := range []string{"version", "watch"} {
		p := d.Command(line)
		readOnly, err := os.Open(p.output)
		require.NoError(t, err)
		t.Cleanup(func() { _ = readOnly.Close() })
		p.Stdout = readOnly
		p.Start().exits(1)
	}
}

func TestCheck(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	doc := d.JSON(0, "check --offline --strict")
	doc.Has(t, CheckKeys)
	assert.Equal(t, []any{true}, doc["ok"])
	assert.Equal(t, []any{"unknown"}, doc["pools[].hosts[].state"])
	assert.Equal(t, []any{"untested"}, doc["aliases[].state"])

	doc = d.JSON(1, "check --timeout 20s")
	doc.Has(t, CheckKeys.with(problemKeys))
	assert.Equal(t, []any{false}, doc["ok"])
	assert.Equal(t, []any{"down"}, doc["pools[].hosts[].state"])
	assert.Equal(t, []any{"failed"}, doc["aliases[].state"])

	d.configure("warns.yaml", deadURL(t)+"?socketTimeout=7")
	d.JSON(0, "check --offline warns.yaml").Has(t, Shape{"warnings[]": "string"})
	d.Run(1, "check --offline --strict warns.yaml")
}

// Events need a database, so package withserver has their keys.
func TestWatch(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		p := d.Command("watch --json --interval 100ms standfast.yaml").Start()
		p.AwaitOutput("\n")
		first, _, _ := strings.Cut(p.Stop(signal, 0), "\n")
		doc := Decode(t, first)
		doc.Has(t, stateKeys.with(problemKeys).with(Shape{"time": "time"}))
		assert.Equal(t, []any{"state"}, doc["kind"])
	}
}

func TestAuditShow(t *testing.T) {
	d, entry := NewDesk(t, deadURL(t)), fixture(t, "entry.jsonl")
	d.JSON(0, "audit show").Has(t, placeKeys.with(Shape{
		"id": "string", "logged_at": "time", "logger": "string", "actor": "string", "action": "string",
		"resource": "string", "outcome": "string", "details": "object", "reason": "string",
	}))

	for _, name := range []string{"logs/RejectedAudit_1.log", "logs/DamagedAudit_1.log", "logs/ReplayedAudit_1.log", "copy.txt"} {
		d.write(name, entry)
	}
	assert.Equal(t, []any{"failed", "rejected", "damaged", "replayed", "other"}, d.JSON(0, "audit show logs copy.txt")["kind"])

	p := d.Command("audit show --json -")
	p.Stdin = strings.NewReader(entry)
	assert.Equal(t, []any{"u17"}, Decode(t, p.Start().exits(0))["actor"])

	for _, bad := range []struct {
		fault, text string
		code        int
	}{
		{"damaged", "garbage\n", 1},
		{"newer", fixture(t, "newer.jsonl"), 1},
		{"unfinished", entry[:20], 0},
	} {
		d.write("bad/FailedAudit_1.log", bad.text)
		doc := d.JSON(bad.code, "audit show bad")
		doc.Has(t, placeKeys.with(Shape{"fault": "string", "problem": "string", "text": "string"}))
		assert.Equal(t, []any{bad.fault}, doc["fault"])
	}
}

func TestAuditReplay(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	doc := d.JSON(1, "audit replay")
	doc.Has(t, ReplayKeys.with(Shape{"errors[]": "string"}))
	assert.Equal(t, []any{1.0}, doc["waiting"])

	d.write("empty/.keep", "")
	doc = d.JSON(0, "audit replay --dir empty standfast.yaml")
	doc.Has(t, ReplayKeys)
	assert.Equal(t, []any{0.0}, doc["waiting"])
}

func TestInterruptedReplayExitsWith130(t *testing.T) {
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		// A host that never answers keeps the replay waiting for the signal.
		silent, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		require.NoError(t, err)
		t.Cleanup(func() { _ = silent.Close() })
		require.NoError(t, silent.SetDeadline(time.Now().Add(harness.Patience)))

		d := NewDesk(t, "postgres://app@"+silent.Addr().String()+"/shop?connect_timeout=60")
		p := d.Command("audit replay --json").Start()
		conn, err := silent.Accept()
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		Decode(t, p.Stop(signal, 130)).Has(t, ReplayKeys)
	}
}

func TestAuditSchema(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	doc := d.JSON(0, "audit schema")
	doc.Has(t, Shape{"engine": "string", "table": "string", "sql": "string"})
	assert.Equal(t, []any{"postgres"}, doc["engine"])
	assert.Equal(t, []any{"audit_log"}, doc["table"])

	for _, engine := range []string{"postgres", "mysql", "mariadb"} {
		doc = d.JSON(0, "audit schema --table audit.entries --engine "+engine)
		assert.Equal(t, []any{engine}, doc["engine"])
		assert.Equal(t, []any{"audit.entries"}, doc["table"])
	}
}

func TestCommitsSchema(t *testing.T) {
	d := NewDesk(t, deadURL(t))
	d.write("standfast.yaml", "{pools: {main: {url: '"+postgresURL+"'}}, aliases: {Orders: {pool: main, exactly_once: true}}}")
	for _, line := range []string{"commits schema", "commits schema standfast.yaml"} {
		doc := d.JSON(0, line)
		doc.Has(t, Shape{"engine": "string", "table": "string", "sql": "string"})
		assert.Equal(t, []any{"postgres"}, doc["engine"])
		assert.Equal(t, []any{"standfast_commits"}, doc["table"])
	}
	for _, engine := range []string{"postgres", "mysql", "mariadb"} {
		doc := d.JSON(0, "commits schema --table ops.commits --engine "+engine)
		assert.Equal(t, []any{engine}, doc["engine"])
		assert.Equal(t, []any{"ops.commits"}, doc["table"])
	}
}

func TestInit(t *testing.T) {
	d := Desk{t, t.TempDir()}
	d.Run(3, "init no-such-scheme://127.0.0.1/shop")

	doc := d.JSON(0, "init postgres://app:secret@127.0.0.1:5432/shop?sslpassword=secret&socketTimeout=7")
	doc.Has(t, Shape{"files[]": "string", "variables[]": "string", "warnings[]": "string"})
	assert.ElementsMatch(t, []any{"DB_PASSWORD", "DB_SSLPASSWORD"}, doc["variables[]"])
	for _, name := range []string{"standfast.yaml", "standfast.schema.json"} {
		assert.Contains(t, doc["files[]"], name)
		assert.FileExists(t, filepath.Join(d.dir, name))
	}
}

func TestConfigSchema(t *testing.T) {
	d := Desk{t, t.TempDir()}
	for _, line := range []string{"schema", "schema --json"} {
		Decode(t, d.Run(0, line)).Has(t, Shape{
			"$schema": "string", "properties.pools": "object", "properties.aliases": "object", "properties.audit": "object",
		})
	}
}
