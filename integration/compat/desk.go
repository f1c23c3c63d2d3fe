package compat

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
)

var binary string

//go:embed testdata/entry.jsonl
var waitingEntry string

// RunWithCommand builds the standfast command, and runs the tests. Call it from TestMain.
func RunWithCommand(m *testing.M) {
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

// Desk is the folder in which a test runs the command.
type Desk struct {
	t   *testing.T
	dir string
}

// NewDesk makes a folder with a standfast.yaml for the database at url, and
// with one audit entry that waits in logs.
func NewDesk(t *testing.T, url string) Desk {
	d := Desk{t, t.TempDir()}
	d.configure("standfast.yaml", url)
	d.write("logs/FailedAudit_1.log", waitingEntry)
	return d
}

func (d Desk) write(name, text string) {
	path := filepath.Join(d.dir, name)
	require.NoError(d.t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(d.t, os.WriteFile(path, []byte(text), 0o600))
}

func (d Desk) configure(name, url string) {
	d.write(name, fmt.Sprintf(`pools: {main: {url: %q}}
aliases: {Orders: {pool: main, fail_fast: true}}
audit: {alias: Orders, loggers: {Security: {}}}
`, url))
}

// Process is one run of the command. Its output goes to a file, so that a test
// can read it while the command runs.
type Process struct {
	*exec.Cmd
	t      *testing.T
	output string
	stderr strings.Builder
}

// Command splits line at its spaces, and does not start the process.
func (d Desk) Command(line string) *Process {
	stdout, err := os.Create(filepath.Join(d.t.TempDir(), "stdout"))
	require.NoError(d.t, err)
	d.t.Cleanup(func() { _ = stdout.Close() })
	p := &Process{Cmd: exec.CommandContext(harness.Context(d.t), binary, strings.Fields(line)...), t: d.t, output: stdout.Name()}
	p.Dir, p.Env, p.Stdout, p.Stderr = d.dir, []string{"HOME=" + d.dir}, stdout, &p.stderr
	return p
}

// Run checks the exit code, and returns standard output.
func (d Desk) Run(code int, line string) string {
	d.t.Helper()
	return d.Command(line).Start().exits(code)
}

// JSON is Run with --json, and decodes the output.
func (d Desk) JSON(code int, line string) Document {
	d.t.Helper()
	return Decode(d.t, d.Run(code, line+" --json"))
}

// Start starts the process, and returns it.
func (p *Process) Start() *Process {
	require.NoError(p.t, p.Cmd.Start())
	return p
}

func (p *Process) stdout() string {
	text, err := os.ReadFile(p.output)
	require.NoError(p.t, err)
	return string(text)
}

// AwaitOutput waits until standard output has the text.
func (p *Process) AwaitOutput(text string) {
	p.t.Helper()
	harness.Eventually(p.t, fmt.Sprintf("the output has %q", text), func() bool { return strings.Contains(p.stdout(), text) })
}

func (p *Process) exits(code int) string {
	p.t.Helper()
	_ = p.Wait() // the exit code says the same
	require.Equal(p.t, code, p.ProcessState.ExitCode(), "the exit code of standfast %q\n%s%s", p.Args[1:], p.stdout(), p.stderr.String())
	return p.stdout()
}

// Stop sends a signal, checks the exit code, and returns standard output.
func (p *Process) Stop(signal os.Signal, code int) string {
	p.t.Helper()
	require.NoError(p.t, p.Process.Signal(signal))
	return p.exits(code)
}
