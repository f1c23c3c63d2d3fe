package command

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestHelpAtEachLevel(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	manual, err := os.ReadFile("../../docs/command.md")
	require.NoError(t, err)
	for _, name := range []string{"", "init", "schema", "check", "watch", "audit", "audit show", "audit replay", "audit schema", "version"} {
		words := strings.Fields(name)
		help, stderr := d.run(0, append(words, "--help")...)
		assert.Empty(t, stderr)
		assert.Contains(t, help, "Usage:\n  standfast "+name)
		assert.Contains(t, help, "Examples:\n  standfast "+name)
		same, _ := d.run(0, append([]string{"help"}, words...)...)
		assert.Equal(t, help, same)
		for _, flag := range regexp.MustCompile(`(?m)^  (--\w+)`).FindAllStringSubmatch(help, -1) {
			assert.Contains(t, string(manual), "`"+flag[1])
		}
	}
	stdout, stderr := d.run(2)
	assert.Empty(t, stdout)
	assert.Contains(t, stderr, "Commands:")
	assert.NotEmpty(t, object[struct{ Version string }](d, 0, "--version").Version)
}

func TestWrongCommandLines(t *testing.T) {
	t.Parallel()
	d, secret := newDesk(t), testdb.Password[:8]
	for line, want := range map[string]string{
		"chekc":                        `did you mean "check"?`,
		"replay":                       `did you mean "audit replay"?`,
		"audit shwo":                   `did you mean "show"? (see "standfast audit --help")`,
		"audit":                        "",
		"frobnicate\x1b[2J":            "unknown command",
		"check --ofline":               "did you mean --offline?",
		"check --\x1b[2J":              "unknown flag",
		"check --timeout":              "--timeout needs a value",
		"check --timeout 5":            "with a unit",
		"check --timeout=-1s":          "at least 1ms",
		"check --strict=very":          "true or false",
		"check a.yaml b.yaml":          "too many arguments",
		"watch --interval 1ms":         "at least 100ms",
		"audit replay --dir=":          "the value is empty",
		"audit replay --dir --json":    "--dir needs a value",
		"audit schema --engine oracle": "oracle",
		"audit schema --engine mysql --table a;b":         "a;b",
		"check -p" + secret:                               "unknown flag -p",
		"check --password " + secret:                      "unknown flag --password",
		"audit replay postgres://app:" + secret + "@h/db": "connection string",
		"commits schema app:" + secret + "@tcp(h)/db":     "connection string",
		"audit schema app:" + secret + "@h/db":            "connection string",
		"check --url=postgres://app:" + secret + "@h/db":  "connection string",
		"postgres://app:" + secret + "@h/db":              "connection string",
		"check user=app password=" + secret:               "too many arguments",
		"audit show password=" + secret:                   "connection string",
	} {
		_, stderr := d.run(2, strings.Fields(line)...)
		assert.Contains(t, stderr, want)
		got := object[failure](d, 2, strings.Fields(line)...)
		assert.Equal(t, new(false), got.OK)
		require.Len(t, got.Errors, 1)
	}
}

func TestFlagsStandAnywhere(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.configure(deadURL(t, dsn.Postgres))
	require.NoError(t, os.Rename(d.path("standfast.yaml"), d.path("-odd.yaml")))
	want, _ := d.run(0, "check", "--offline", "--json", "--", "-odd.yaml")
	for _, line := range []string{"--json check ./-odd.yaml --offline", "check --timeout 1s -json ./-odd.yaml --offline=true --timeout=2s"} {
		got, _ := d.run(0, strings.Fields(line)...)
		assert.Equal(t, want, got)
	}
}

func TestBadConfigurations(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.write("bad.yaml", "pools:\n  main: {url: 'postgres://app:"+testdb.Password[:8]+"@127.0.0.1:1/shop', max_con: 3, idle_timeout: 5}\n"+
		"aliases:\n  Orders: {pool: mian}\n  \"\\e[2J\": {pool: '${UNSET}'}\n")
	for _, name := range []string{"check", "check --offline", "watch", "audit replay", "audit schema"} {
		words := strings.Fields(name)
		_, stderr := d.run(3, words...)
		assert.Contains(t, stderr, "there is no standfast.yaml in this folder")
		_, stderr = d.run(3, append(words, "gone"+hostile)...)
		assert.Contains(t, stderr, "no such file")
		got := strings.Join(object[failure](d, 3, append(words, "bad.yaml")...).Errors, "\n")
		for _, want := range []string{"bad.yaml:2:", "max_conns", "idle_timeout", `"main"`, "UNSET"} {
			assert.Contains(t, got, want)
		}
	}
}

func TestLostOutputIsAFailure(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.configure(deadURL(t, dsn.Postgres))
	unwritable, err := os.Open(d.path("standfast.yaml"))
	require.NoError(t, err)
	defer unwritable.Close()
	for _, name := range []string{"audit schema", "watch"} {
		p := d.command(strings.Fields(name)...)
		p.Stdout = unwritable
		require.NoError(t, p.Start())
		_, stderr := p.exits(1)
		assert.Contains(t, stderr, "the output is incomplete")
	}
}
