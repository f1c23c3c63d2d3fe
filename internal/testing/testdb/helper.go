package testdb

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"
	"time"
)

// A copy of the program that is started under one of these names does that job
// instead of running main.
const (
	janitorName    = "standfast-janitor"
	supervisorName = "standfast-supervisor"
)

// The files that a supervisor inherits, after the standard three.
const (
	leaseFD  = 3 // the janitor waits while any process holds this open
	reportFD = 4 // takes the daemon's process id
)

func init() {
	var err error
	switch {
	case len(os.Args) == 2 && os.Args[0] == janitorName:
		awaitRelease()
		err = removeFolder(os.Args[1])
	case len(os.Args) >= 4 && os.Args[0] == supervisorName:
		err = supervise(os.Args[1], os.Args[2], os.Args[3:])
	default:
		return
	}
	// os.Exit would sleep for a second under the race detector.
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		syscall.Exit(1)
	}
	syscall.Exit(0)
}

// helperCommand prepares a copy of this program. It gets a session of its own,
// so that a signal to the caller's process group leaves it alive to clean up.
func helperCommand(name string, args ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return &exec.Cmd{
		Path:        self,
		Args:        append([]string{name}, args...),
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}, nil
}

// awaitRelease returns when standard input is closed.
func awaitRelease() {
	// Caught rather than ignored, because children inherit an ignored signal.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// supervise runs argv until it ends or standard input is closed, and then ends
// whatever descends from it.
func supervise(uid, gid string, argv []string) error {
	syscall.CloseOnExec(leaseFD)
	syscall.CloseOnExec(reportFD)
	if err := adoptOrphans(); err != nil {
		return err
	}
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if os.Geteuid() == 0 {
		u, errU := strconv.ParseUint(uid, 10, 32)
		g, errG := strconv.ParseUint(gid, 10, 32)
		if err := errors.Join(errU, errG); err != nil {
			return err
		}
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(u), Gid: uint32(g)}
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	report := os.NewFile(reportFD, "report")
	_, _ = fmt.Fprintln(report, cmd.Process.Pid) // fails only if the owner is gone
	_ = report.Close()

	released := make(chan struct{})
	go func() { awaitRelease(); close(released) }()
	exited := make(chan syscall.WaitStatus, 1)
	childless := make(chan struct{})
	go func() { reap(cmd.Process.Pid, exited); close(childless) }()

	var result error
	select {
	case <-released:
	case status := <-exited:
		if status.Signaled() {
			result = fmt.Errorf("%s: %s", argv[0], status.Signal())
		} else if status.ExitStatus() != 0 {
			result = fmt.Errorf("%s: exit status %d", argv[0], status.ExitStatus())
		}
	}
	for {
		// Stop them all first, or one could tell its client of another's death.
		_ = stopDescendants(os.Getpid(), 2*time.Second)
		_ = signalDescendants(os.Getpid(), syscall.SIGKILL)
		select {
		case <-childless:
			return result
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// reap collects children until there are none, and reports the end of main.
func reap(main int, exited chan<- syscall.WaitStatus) {
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, 0, nil)
		switch {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return
		case pid == main:
			exited <- status
			main = 0
		}
	}
}
