package testdb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Command is a program to run in a [Sandbox].
type Command struct {
	Path string // see [FindProgram]
	Args []string
	// Env adds KEY=value pairs to PATH, HOME and LC_ALL. Nothing else is
	// inherited, so the caller's own database settings cannot leak in.
	Env []string
}

// Daemon is a running program and all the processes that descend from it. The
// program must stay in the foreground: when it ends, the rest are killed.
type Daemon struct {
	name       string
	logFile    string
	pid        int
	supervisor int
	leash      io.Closer // closing it makes the supervisor kill everything
	done       chan struct{}
	err        error // set before done is closed
}

// FindProgram looks in PATH and the system's sbin folders. Its error names the
// Debian package to install.
func FindProgram(name, debianPackage string) (string, error) {
	for _, dir := range []string{"", "/usr/sbin", "/usr/local/sbin", "/sbin", "/usr/libexec"} {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("testdb: %s was not found: install it (on Debian: apt-get install %s)", name, debianPackage)
}

// Start starts a daemon in Dir. It does not wait for it to be ready: see [Daemon.Await].
func (s *Sandbox) Start(c Command) (*Daemon, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lease == nil {
		return nil, errors.New("testdb: already closed")
	}
	cmd, err := helperCommand(supervisorName, append([]string{strconv.Itoa(s.uid), strconv.Itoa(s.gid), c.Path}, c.Args...)...)
	if err != nil {
		return nil, err
	}
	d := &Daemon{name: filepath.Base(c.Path), done: make(chan struct{})}
	log, err := os.CreateTemp(s.Dir, d.name+"-*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	report, reportEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer report.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.Dir, log, log
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + s.Dir, "LC_ALL=C"}, c.Env...)
	cmd.ExtraFiles = []*os.File{s.lease, reportEnd}
	if d.leash, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	_ = reportEnd.Close()
	if err != nil {
		return nil, fmt.Errorf("testdb: start %s: %w", d.name, err)
	}
	d.logFile, d.supervisor = log.Name(), cmd.Process.Pid
	go func() {
		d.err = cmd.Wait()
		close(d.done)
	}()
	if _, err := fmt.Fscan(report, &d.pid); err != nil {
		d.Kill()
		return nil, fmt.Errorf("testdb: start %s: %s", d.name, d.Log())
	}
	s.daemons = append(slices.DeleteFunc(s.daemons, func(d *Daemon) bool { return !d.Running() }), d)
	return d, nil
}

// Running reports whether any of the daemon's processes is left.
func (d *Daemon) Running() bool {
	select {
	case <-d.done:
		return false
	default:
		return true
	}
}

// logLines reaches past the fifty that MySQL 5.7 prints after the error that stops it.
const logLines = 70

// Log returns the last lines that the daemon printed.
func (d *Daemon) Log() string {
	text, err := os.ReadFile(d.logFile)
	if err != nil {
		return err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return strings.Join(lines[max(0, len(lines)-logLines):], "\n")
}

// Await calls ready until it returns nil. It fails, with the daemon's log, when
// ctx ends or the daemon does.
func (d *Daemon) Await(ctx context.Context, ready func(context.Context) error) error {
	var last error
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 20*time.Millisecond) {
		err := ready(ctx)
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-d.done:
			return fmt.Errorf("testdb: %s has ended: %w\n%s", d.name, last, d.Log())
		case <-ctx.Done():
			return fmt.Errorf("testdb: waiting for %s: %w: %w\n%s", d.name, ctx.Err(), last, d.Log())
		case <-time.After(pause):
		}
	}
}

// Wait returns when the daemon has ended, with an error if it failed.
func (d *Daemon) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return fmt.Errorf("testdb: waiting for %s to end: %w", d.name, ctx.Err())
	case <-d.done:
	}
	if d.err != nil {
		return fmt.Errorf("testdb: %s failed:\n%s", d.name, d.Log())
	}
	return nil
}

// Signal signals the main process only.
func (d *Daemon) Signal(sig syscall.Signal) error {
	if !d.Running() {
		return d.notRunning()
	}
	return signalProcess(d.pid, sig)
}

// Stop thaws the daemon, sends it sig and waits for its end. If ctx ends first
// it kills the daemon and returns an error.
func (d *Daemon) Stop(ctx context.Context, sig syscall.Signal) error {
	if !d.Running() {
		return nil
	}
	defer d.Kill()
	if err := errors.Join(d.Thaw(), d.Signal(sig)); err != nil {
		return err
	}
	return d.Wait(ctx)
}

// Kill sends SIGKILL to all the processes, and returns when they are gone.
func (d *Daemon) Kill() {
	_ = d.leash.Close()
	<-d.done
}

// Freeze sends SIGSTOP to all the processes, and returns when they are stopped.
func (d *Daemon) Freeze() error {
	if !d.Running() {
		return d.notRunning()
	}
	return stopDescendants(d.supervisor, time.Minute)
}

// Thaw undoes Freeze.
func (d *Daemon) Thaw() error {
	if !d.Running() {
		return d.notRunning()
	}
	return signalDescendants(d.supervisor, syscall.SIGCONT)
}

func (d *Daemon) notRunning() error { return fmt.Errorf("testdb: %s is not running", d.name) }
