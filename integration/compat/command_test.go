package compat

import (
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testdb"
	"github.com/standfast-db/standfast/status"
)

var (
	// stateKeys are shared by check and the first line of watch.
	stateKeys = shape{
		"warnings":              "list",
		"pools[].name":          "string",
		"pools[].url":           "string",
		"pools[].hosts[].addr":  "string",
		"pools[].hosts[].state": "string",
		"aliases[].name":        "string",
		"aliases[].pool":        "string",
		"aliases[].state":       "string",
	}
	checkKeys   = stateKeys.with(shape{"ok": "bool"})
	problemKeys = shape{"pools[].hosts[].problem": "string", "aliases[].problem": "string"}
	placeKeys   = shape{"file": "string", "kind": "string", "offset": "number"}
	replayKeys  = shape{
		"ok": "bool", "dir": "string", "replayed": "number", "set_aside": "number", "waiting": "number", "errors": "list",
	}
)

func TestHelp(t *testing.T) {
	d := newDesk(t, deadURL(t))
	for _, name := range []string{"", "check", "watch", "audit", "audit show", "audit replay", "audit schema", "version"} {
		for _, line := range []string{name + " --help", name + " -h", "help " + name} {
			assert.Contains(t, d.run(0, line), "standfast "+name, line)
		}
	}
}

func TestVersion(t *testing.T) {
	d := newDesk(t, deadURL(t))
	for _, line := range []string{"version", "--version"} {
		assert.Contains(t, d.run(0, line), "standfast ")
		d.json(0, line).has(t, shape{"version": "string"})
	}
}

func TestWaysToWriteAFlag(t *testing.T) {
	d := newDesk(t, deadURL(t))
	for _, line := range []string{
		"audit schema --json --table trail standfast.yaml",
		"audit schema standfast.yaml --table trail --json",
		"audit schema --json=true --table=trail",
		"audit schema -json -table trail",
		"--json audit schema --table trail -- standfast.yaml",
	} {
		assert.Equal(t, []any{"trail"}, decode(t, d.run(0, line))["table"], line)
	}
}

func TestWrongCommandLinesAndInputs(t *testing.T) {
	d := newDesk(t, deadURL(t))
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
	} {
		d.run(code, line)
		doc := d.json(code, line)
		doc.has(t, shape{"ok": "bool", "errors[]": "string"})
		assert.Equal(t, []any{false}, doc["ok"], line)
	}
}

func TestLostOutputExitsWith1(t *testing.T) {
	d := newDesk(t, deadURL(t))
	for _, line := range []string{"version", "watch"} {
		p := d.command(line)
		readOnly, err := os.Open(p.output)
		require.NoError(t, err)
		t.Cleanup(func() { _ = readOnly.Close() })
		p.Stdout = readOnly
		p.start().exits(1)
	}
}

func TestCheck(t *testing.T) {
	d := newDesk(t, deadURL(t))
	doc := d.json(0, "check --offline --strict")
	doc.has(t, checkKeys)
	assert.Equal(t, []any{true}, doc["ok"])
	assert.Equal(t, []any{"unknown"}, doc["pools[].hosts[].state"])
	assert.Equal(t, []any{"untested"}, doc["aliases[].state"])

	doc = d.json(1, "check --timeout 20s")
	doc.has(t, checkKeys.with(problemKeys))
	assert.Equal(t, []any{false}, doc["ok"])
	assert.Equal(t, []any{"down"}, doc["pools[].hosts[].state"])
	assert.Equal(t, []any{"failed"}, doc["aliases[].state"])

	d.configure("warns.yaml", deadURL(t)+"?socketTimeout=7")
	d.json(0, "check --offline warns.yaml").has(t, shape{"warnings[]": "string"})
	d.run(1, "check --offline --strict warns.yaml")
}

// Events need a database, so TestWithADatabase has their keys.
func TestWatch(t *testing.T) {
	d := newDesk(t, deadURL(t))
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		p := d.command("watch --json --interval 100ms standfast.yaml").start()
		p.awaitOutput("\n")
		first, _, _ := strings.Cut(p.stop(signal, 0), "\n")
		doc := decode(t, first)
		doc.has(t, stateKeys.with(problemKeys).with(shape{"time": "time"}))
		assert.Equal(t, []any{"state"}, doc["kind"])
	}
}

func TestAuditShow(t *testing.T) {
	d, entry := newDesk(t, deadURL(t)), fixture(t, "entry.jsonl")
	d.json(0, "audit show").has(t, placeKeys.with(shape{
		"id": "string", "logged_at": "time", "logger": "string", "actor": "string", "action": "string",
		"resource": "string", "outcome": "string", "details": "object", "reason": "string",
	}))

	for _, name := range []string{"logs/RejectedAudit_1.log", "logs/DamagedAudit_1.log", "logs/ReplayedAudit_1.log", "copy.txt"} {
		d.write(name, entry)
	}
	assert.Equal(t, []any{"failed", "rejected", "damaged", "replayed", "other"}, d.json(0, "audit show logs copy.txt")["kind"])

	p := d.command("audit show --json -")
	p.Stdin = strings.NewReader(entry)
	assert.Equal(t, []any{"u17"}, decode(t, p.start().exits(0))["actor"])

	for _, bad := range []struct {
		fault, text string
		code        int
	}{
		{"damaged", "garbage\n", 1},
		{"newer", fixture(t, "newer.jsonl"), 1},
		{"unfinished", entry[:20], 0},
	} {
		d.write("bad/FailedAudit_1.log", bad.text)
		doc := d.json(bad.code, "audit show bad")
		doc.has(t, placeKeys.with(shape{"fault": "string", "problem": "string", "text": "string"}))
		assert.Equal(t, []any{bad.fault}, doc["fault"])
	}
}

func TestAuditReplay(t *testing.T) {
	d := newDesk(t, deadURL(t))
	doc := d.json(1, "audit replay")
	doc.has(t, replayKeys.with(shape{"errors[]": "string"}))
	assert.Equal(t, []any{1.0}, doc["waiting"])

	d.write("empty/.keep", "")
	doc = d.json(0, "audit replay --dir empty standfast.yaml")
	doc.has(t, replayKeys)
	assert.Equal(t, []any{0.0}, doc["waiting"])
}

func TestInterruptedReplayExitsWith130(t *testing.T) {
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		// A host that never answers keeps the replay waiting for the signal.
		silent, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		require.NoError(t, err)
		t.Cleanup(func() { _ = silent.Close() })
		require.NoError(t, silent.SetDeadline(time.Now().Add(harness.Patience)))

		d := newDesk(t, "postgres://app@"+silent.Addr().String()+"/shop?connect_timeout=60")
		p := d.command("audit replay --json").start()
		conn, err := silent.Accept()
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		decode(t, p.stop(signal, 130)).has(t, replayKeys)
	}
}

func TestAuditSchema(t *testing.T) {
	d := newDesk(t, deadURL(t))
	doc := d.json(0, "audit schema")
	doc.has(t, shape{"engine": "string", "table": "string", "sql": "string"})
	assert.Equal(t, []any{"postgres"}, doc["engine"])
	assert.Equal(t, []any{"audit_log"}, doc["table"])

	for _, engine := range []string{"postgres", "mysql", "mariadb"} {
		doc = d.json(0, "audit schema --table audit.entries --engine "+engine)
		assert.Equal(t, []any{engine}, doc["engine"])
		assert.Equal(t, []any{"audit.entries"}, doc["table"])
	}
}

// TestWithADatabase has the answers that only a working database brings about.
// They are the same for both engines, so one is enough.
func TestWithADatabase(t *testing.T) {
	suite := harness.Suite{Engine: dsn.Postgres}
	cluster := suite.Start(t, testdb.Options{})

	t.Run("ready route", func(t *testing.T) {
		svc := suite.Open(t, harness.Config(alias.Pool{URL: cluster.URL()}))
		require.NoError(t, svc.DB("Slow").PingContext(harness.Context(t)))
		assert.Equal(t, 200, request(status.Handler(svc.Registry, nil), "GET", "/ready/Slow").Code)
	})
	t.Run("check", func(t *testing.T) {
		doc := newDesk(t, cluster.URL()).json(0, "check")
		doc.has(t, checkKeys)
		assert.Equal(t, []any{"writer"}, doc["pools[].hosts[].state"])
		assert.Equal(t, []any{"ok"}, doc["aliases[].state"])
	})
	t.Run("audit replay", func(t *testing.T) {
		doc := newDesk(t, cluster.URL()).json(0, "audit replay")
		doc.has(t, replayKeys)
		assert.Equal(t, []any{1.0}, doc["replayed"])
	})
	// This one comes last, because it kills the server.
	t.Run("watch events", func(t *testing.T) {
		p := newDesk(t, cluster.URL()).command("watch --json --interval 100ms").start()
		p.awaitOutput("\n")
		cluster.Nodes[0].Kill()
		p.awaitOutput(`"host-down"`)
		p.awaitOutput(`"tripped"`)
		_, events, _ := strings.Cut(p.stop(os.Interrupt, 0), "\n")
		decode(t, events).has(t, shape{
			"time": "time", "kind": "string", "pool": "string", "alias": "string", "host": "string",
			"message": "string", "error": "string",
		})
	})
}
