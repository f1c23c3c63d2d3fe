package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testdb"
)

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "standfast-compat")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "standfast")
	if out, err := exec.Command("go", "build", "-o", binary, "github.com/standfast-db/standfast/cmd/standfast").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, out))
	}
	m.Run()
}

// desk is the folder in which a test runs the command.
type desk struct {
	t   *testing.T
	dir string
}

// newDesk makes a folder with a standfast.yaml for the database at url, and
// with one audit entry that waits in logs.
func newDesk(t *testing.T, url string) desk {
	d := desk{t, t.TempDir()}
	d.configure("standfast.yaml", url)
	d.write("logs/FailedAudit_1.log", fixture(t, "entry.jsonl"))
	return d
}

// deadURL names a loopback port on which nothing listens.
func deadURL(t *testing.T) string {
	port, err := testdb.ClaimPort()
	require.NoError(t, err)
	t.Cleanup(port.Release)
	return fmt.Sprintf("postgres://app@127.0.0.1:%d/shop", port.Number)
}

func fixture(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	require.NoError(t, err)
	return string(text)
}

func (d desk) write(name, text string) {
	path := filepath.Join(d.dir, name)
	require.NoError(d.t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(d.t, os.WriteFile(path, []byte(text), 0o600))
}

func (d desk) configure(name, url string) {
	d.write(name, fmt.Sprintf(`pools: {main: {url: %q}}
aliases: {Orders: {pool: main, fail_fast: true}}
audit: {alias: Orders, loggers: {Security: {}}}
`, url))
}

// process is one run of the command. Its output goes to a file, so that a test
// can read it while the command runs.
type process struct {
	*exec.Cmd
	t      *testing.T
	output string
	stderr strings.Builder
}

// command splits line at its spaces, and does not start the process.
func (d desk) command(line string) *process {
	stdout, err := os.Create(filepath.Join(d.t.TempDir(), "stdout"))
	require.NoError(d.t, err)
	d.t.Cleanup(func() { _ = stdout.Close() })
	p := &process{Cmd: exec.CommandContext(harness.Context(d.t), binary, strings.Fields(line)...), t: d.t, output: stdout.Name()}
	p.Dir, p.Env, p.Stdout, p.Stderr = d.dir, []string{"HOME=" + d.dir}, stdout, &p.stderr
	return p
}

// run checks the exit code, and returns standard output.
func (d desk) run(code int, line string) string {
	d.t.Helper()
	return d.command(line).start().exits(code)
}

func (d desk) json(code int, line string) document {
	d.t.Helper()
	return decode(d.t, d.run(code, line+" --json"))
}

func (p *process) start() *process {
	require.NoError(p.t, p.Start())
	return p
}

func (p *process) stdout() string {
	text, err := os.ReadFile(p.output)
	require.NoError(p.t, err)
	return string(text)
}

func (p *process) awaitOutput(text string) {
	p.t.Helper()
	harness.Eventually(p.t, fmt.Sprintf("the output has %q", text), func() bool { return strings.Contains(p.stdout(), text) })
}

func (p *process) exits(code int) string {
	p.t.Helper()
	_ = p.Wait() // the exit code says the same
	require.Equal(p.t, code, p.ProcessState.ExitCode(), "the exit code of standfast %q\n%s%s", p.Args[1:], p.stdout(), p.stderr.String())
	return p.stdout()
}

func (p *process) stop(signal os.Signal, code int) string {
	p.t.Helper()
	require.NoError(p.t, p.Process.Signal(signal))
	return p.exits(code)
}
