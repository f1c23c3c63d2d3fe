package auditlog

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const childCallers = 8

// TestMain turns a copy of the test program into a service that can be killed.
func TestMain(m *testing.M) {
	if job := os.Getenv("AUDITLOG_JOB"); job != "" {
		if err := child(job, os.Getenv("AUDITLOG_URL"), os.Getenv("AUDITLOG_DIR")); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	m.Run()
}

// child prints the ID of each acknowledged entry, and ends with its standard input.
func child(job, url, dir string) error {
	if job == "tmpfs" {
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=512k"); err != nil {
			return err
		}
	}
	cfg := config(url, dir)
	cfg.Audit.Replay = new(job == "tmpfs" || job == "rlimit")
	reg, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return err
	}
	trail, err := audit.Open(reg, cfg.Audit)
	if err != nil {
		return err
	}
	log, err := trail.Logger("Security")
	if err != nil {
		return err
	}
	write := func() error {
		id := uuid.NewString()
		err := log.Log(context.Background(), audit.Entry{ID: id, Action: strings.Repeat("x", 500)})
		if err == nil {
			fmt.Println(id)
		}
		return err
	}
	switch job {
	case "probe":
		return syscall.Mount("tmpfs", dir, "tmpfs", 0, "")
	case "spool":
		for range childCallers {
			go func() {
				for write() == nil {
				}
			}()
		}
	case "replay":
		err = trail.Replay(context.Background(), func(audit.Stats) { fmt.Println("batch") })
	default:
		err = fillDisk(job, dir, trail, write)
	}
	if err == nil {
		_, err = io.Copy(io.Discard, os.Stdin)
	}
	return err
}

// fillDisk logs until the disk is full, makes room, and logs again.
func fillDisk(job, dir string, trail *audit.Trail, write func() error) error {
	ballast := filepath.Join(dir, "ballast")
	if err := errors.Join(os.WriteFile(ballast, make([]byte, 400<<10), 0o600), write()); err != nil {
		return err
	}
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		return err
	}
	if job == "rlimit" {
		if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 100, Max: limit.Max}); err != nil {
			return err
		}
	}
	for refused := 0; refused < 20; {
		if err := write(); errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EFBIG) {
			refused++
		} else if err != nil {
			return err
		}
	}
	if trail.Folder().Err == nil {
		return errors.New("the full disk is not reported")
	}
	if err := errors.Join(os.Remove(ballast), syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit), write(), write(), trail.Folder().Err); err != nil {
		return err
	}
	fmt.Println("recovered")
	return nil
}

func (s *site) command(job string) *exec.Cmd {
	cmd := exec.CommandContext(s.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), "AUDITLOG_JOB="+job, "AUDITLOG_URL="+s.URL(), "AUDITLOG_DIR="+s.cfg.Audit.FailedDir)
	cmd.Stderr = s.Output()
	if job == "tmpfs" || job == "probe" { // the mount is the child's alone
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
	}
	return cmd
}

// spawn starts a child. next returns its next line, and kill sends it SIGKILL.
// Both note the entries that it has acknowledged.
func (s *site) spawn(job string) (next func() string, kill func()) {
	cmd := s.command(job)
	_, err := cmd.StdinPipe()
	require.NoError(s, err)
	out, err := cmd.StdoutPipe()
	require.NoError(s, err)
	require.NoError(s, cmd.Start())
	lines := bufio.NewScanner(out)
	scan := func() bool {
		more := lines.Scan()
		if more && uuid.Validate(lines.Text()) == nil {
			s.ack(lines.Text())
		}
		return more
	}
	next = func() string {
		require.True(s, scan(), "the child ended early")
		return lines.Text()
	}
	return next, func() {
		require.NoError(s, cmd.Process.Kill())
		for scan() {
		}
		require.ErrorContains(s, cmd.Wait(), "killed")
	}
}

func TestKillWhileSpoolingAndReplaying(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		const kills = 6
		seeded := seed.Rand(s, 2)
		killAfter := func(job string, lines int) {
			next, kill := s.spawn(job)
			for range lines {
				next()
			}
			kill()
		}
		s.node.Kill()
		for range kills {
			killAfter("spool", 500+seeded.IntN(2000))
		}
		require.NoError(s, s.node.Start(s.Context()))
		for range kills {
			killAfter("replay", 1+seeded.IntN(6))
		}
		ids, err := s.ids()
		require.NoError(s, err)
		require.Less(s, len(ids), len(s.acked), "the kills must have cut the replay short")
		v := s.open()
		s.settle(v, kills*childCallers)
		v.stop()
		require.Empty(s, s.files(""))
	})
}

func TestARunningServicePicksUpTheFilesOfOneThatDies(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		v := s.open()
		s.node.Kill()
		next, kill := s.spawn("spool")
		for range 200 {
			next()
		}
		kill()
		require.NotEmpty(s, s.files(spool.Failed))
		require.NoError(s, s.node.Start(s.Context()))
		s.settle(v, childCallers)
	})
}

func TestAFullDisk(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		s.node.Kill()
		job := "tmpfs"
		if err := s.command("probe").Run(); err != nil {
			s.Logf("no private mount is allowed here (%v), so a limit on file size stands in for the full disk", err)
			job = "rlimit"
		}
		next, kill := s.spawn(job)
		for next() != "recovered" {
		}
		require.NoError(s, s.node.Start(s.Context()))
		s.await("the child's replay", func() bool {
			ids, _ := s.ids()
			return len(ids) >= len(s.acked)
		})
		kill()
		s.settle(s.open(), 0)
	})
}
