package command

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"

	h "github.com/standfast-db/standfast/integration/harness"
)

func (d *desk) read(name string) string {
	text, err := os.ReadFile(d.path(name))
	require.NoError(d, err)
	return string(text)
}

func TestInitWritesAConfigurationThatWorks(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		d, url := newDesk(t), s.Start(t, testdb.Options{}).URL()
		stdout, _ := d.run(0, "init", url+"?connection_limit=4&reconnect=true")
		assert.Contains(t, stdout, "option reconnect is ignored")
		assert.Contains(t, stdout, "Set DB_PASSWORD")
		text := d.read("standfast.yaml")
		assert.NotContains(t, text, testdb.Password[:8])
		assert.Contains(t, text, "\n    max_conns: 4\n")
		assert.Contains(t, text, "$schema=standfast.schema.json\n")
		schema, _ := d.run(0, "schema")
		assert.Equal(t, schema, d.read("standfast.schema.json"))

		d.env = []string{"DB_PASSWORD=" + testdb.Password}
		d.run(0, "check", "--offline", "--strict")
		d.run(0, "check", "--strict")

		_, stderr := d.run(3, "init", url)
		assert.Contains(t, stderr, "standfast.yaml exists")
		assert.Equal(t, text, d.read("standfast.yaml"))

		d.write("standfast.yaml", strings.NewReplacer("# Reports", "Reports", "# ISCore", "ISCore", "# audit:", "audit:", "#   ", "  ").Replace(text))
		assert.Len(t, object[struct {
			OK bool
			state
		}](d, 0, "check", "--strict").Aliases, 3, "the comments work too")
	})
}

func TestInitKeepsEachSettingAndNoSecret(t *testing.T) {
	d, secret := newDesk(t), testdb.Password[:8]
	d.write("standfast.schema.json", "mine")
	url := deadURL(t, dsn.Postgres) + "?sslpassword=" + secret + "&monitoring.password=" + secret + "&monitoring.user=null&monitoring.connect_timeout=1s" +
		"&statement_cache=0&failover=false&failover.timeout=1d&topology.revive_after=never&topology.host_pattern=%3F.example" +
		"&fail_fast=true&retry_reads=false&description=a:%20%23$%7BX%7D%20%22caf%C3%A9%22%0Ab"
	report := object[struct{ Files, Variables, Warnings []string }](d, 0, "init", url)
	assert.Equal(t, []string{"standfast.yaml"}, report.Files)
	assert.Equal(t, "mine", d.read("standfast.schema.json"))
	assert.NotContains(t, d.read("standfast.yaml"), secret)
	require.Equal(t, []string{"DB_PASSWORD", "DB_SSLPASSWORD", "DB_MONITORING_PASSWORD"}, report.Variables)
	for _, name := range report.Variables {
		t.Setenv(name, secret)
	}
	got, err := alias.Load(d.path("standfast.yaml"))
	require.NoError(t, err)
	want, err := alias.FromURL(url)
	require.NoError(t, err)
	assert.Equal(t, want.Pools["default"], got.Pools["main"])
	written := got.Aliases["Main"]
	written.Pool = "default"
	assert.Equal(t, want.Aliases["default"], written)
}

func TestInitWritesNothingForABadString(t *testing.T) {
	t.Parallel()
	d, url := newDesk(t), deadURL(t, dsn.MySQL)
	for arg, want := range map[string]string{
		url + "?max_conns=x":         "option max_conns",
		url + "?autocommit=0":        "autocommit",
		"app:" + testdb.Password[:8]: "not a connection string",
	} {
		_, stderr := d.run(3, "init", arg)
		assert.Contains(t, stderr, want)
	}
	d.run(2, "init")
	d.run(2, "init", url, url)
	d.run(2, "init", "--"+url)
	assert.NoFileExists(t, d.path("standfast.yaml"))
}

func TestReplayFindsTheFilesUnderAFolderNamedTilde(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.Postgres}
	d, c := newDesk(t), s.Start(t, testdb.Options{})
	entry, err := os.ReadFile("../compat/testdata/entry.jsonl")
	require.NoError(t, err)
	d.write("~/logs/FailedAudit_1.log", string(entry))
	d.configure(c.URL())
	d.write("standfast.yaml", d.read("standfast.yaml")+"  failed_dir: ~/logs\n")
	stdout, _ := d.run(0, "audit", "replay")
	assert.Contains(t, stdout, "1 entry replayed, and none waits in "+d.path("logs"))
	assert.NoFileExists(t, d.path("~/logs/FailedAudit_1.log"))
}
