// Package command tests the standfast binary as an operator runs it.
package command

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"

	h "github.com/standfast-db/standfast/integration/harness"
)

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "standfast-command")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "standfast")
	if out, err := exec.Command("go", "build", "-race", "-o", binary, "github.com/standfast-db/standfast/cmd/standfast").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, out))
	}
	m.Run()
}

// hostile would clear a screen, retitle its window, forge a line and reorder text.
const hostile = "\x1b[2J\x1b]0;x\a\r\nOK: forged\x7f\u009b31m\u202e\u2028\U000e0041"

// desk is an operator's working folder.
type desk struct {
	*testing.T
	dir string
	env []string
}

func newDesk(t *testing.T) *desk { return &desk{T: t, dir: t.TempDir()} }

func (d *desk) path(name string) string { return filepath.Join(d.dir, name) }

func (d *desk) write(name, text string) {
	require.NoError(d, os.MkdirAll(filepath.Dir(d.path(name)), 0o700))
	require.NoError(d, os.WriteFile(d.path(name), []byte(text), 0o600))
}

// configure writes standfast.yaml. more is added to the pool's settings.
func (d *desk) configure(url string, more ...string) {
	d.write("standfast.yaml", fmt.Sprintf(`pools:
  main: {url: %q, %s}
aliases:
  Orders: {pool: main}
  Audit: {pool: main, fail_fast: true}
audit:
  alias: Audit
  loggers: {Security: {}}
`, url, strings.Join(more, ", ")))
}

// deadURL names a loopback port on which nothing listens.
func deadURL(t *testing.T, engine dsn.Engine) string {
	port, err := testdb.ClaimPort()
	require.NoError(t, err)
	t.Cleanup(port.Release)
	return fmt.Sprintf("%s://app:%s@127.0.0.1:%d/shop", engine, testdb.Password[:8], port.Number)
}

type stream struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (s *stream) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *stream) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

type process struct {
	*exec.Cmd
	t              *testing.T
	stdout, stderr stream
}

func (d *desk) command(args ...string) *process {
	p := &process{Cmd: exec.CommandContext(h.Context(d), binary, args...), t: d.T}
	p.Dir, p.Stdout, p.Stderr = d.dir, &p.stdout, &p.stderr
	p.Env = append([]string{"HOME=" + d.dir, "GORACE=atexit_sleep_ms=0"}, d.env...)
	return p
}

func (d *desk) start(args ...string) *process {
	p := d.command(args...)
	require.NoError(d, p.Start())
	return p
}

func (d *desk) run(code int, args ...string) (stdout, stderr string) {
	d.Helper()
	return d.start(args...).exits(code)
}

// exits also holds every run to the two promises about all output.
func (p *process) exits(code int) (stdout, stderr string) {
	p.t.Helper()
	_ = p.Wait()
	stdout, stderr = p.stdout.String(), p.stderr.String()
	p.t.Logf("$ standfast %q\n%.3000s%s", p.Args[1:], stdout, stderr)
	all := stdout + stderr
	assert.NotContains(p.t, all, testdb.Password[:8])
	assert.True(p.t, utf8.ValidString(all))
	assert.False(p.t, strings.ContainsFunc(all, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }), "a control character")
	assert.NotContains(p.t, all, "\nOK: forged")
	require.Equal(p.t, code, p.ProcessState.ExitCode())
	return stdout, stderr
}

// objects decodes JSON lines. It refuses a key that T lacks, so the types in
// these tests pin the command's keys.
func objects[T any](t testing.TB, text string) (all []T) {
	t.Helper()
	for line := range strings.Lines(text) {
		if !strings.HasSuffix(line, "\n") {
			break // a running process is writing it
		}
		var v T
		decoder := json.NewDecoder(strings.NewReader(line))
		decoder.DisallowUnknownFields()
		require.NoError(t, decoder.Decode(&v), line)
		all = append(all, v)
	}
	return all
}

func object[T any](d *desk, code int, args ...string) T {
	d.Helper()
	stdout, _ := d.run(code, append(args, "--json")...)
	all := objects[T](d, stdout)
	require.Len(d, all, 1)
	return all[0]
}

type failure struct {
	OK     *bool
	Errors []string
}

type state struct {
	Warnings []string
	Pools    []struct {
		Name, URL string
		Hosts     []struct{ Addr, State, Problem string }
	}
	Aliases []struct{ Name, Pool, State, Problem string }
}

// states lists those of the hosts, and then those of the aliases.
func (s state) states() (all []string) {
	for _, p := range s.Pools {
		for _, host := range p.Hosts {
			all = append(all, host.State)
		}
	}
	for _, a := range s.Aliases {
		all = append(all, a.State)
	}
	return all
}
