package testdb

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/standfast-db/standfast/internal/dsn"
)

const victimVariable = "TESTDB_VICTIM"

// holdings are what a victim must not leave behind, besides its processes.
type holdings struct {
	Dirs     []string
	Segments []int
}

func TestMain(m *testing.M) {
	if os.Getenv(victimVariable) == "" {
		os.Exit(m.Run())
	}
	if err := beVictim(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// beVictim starts a frozen and a running node of each engine, and waits to die.
func beVictim() error {
	// A shell's background job inherits SIGINT ignored, so the default cannot be relied on.
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, syscall.SIGINT)
	go func() { <-interrupted; syscall.Exit(130) }()

	var held holdings
	var clusters []*Cluster
	for _, engine := range engines {
		c, err := Start(context.Background(), engine, Options{Nodes: 2})
		if err != nil {
			return err
		}
		if err := c.Nodes[0].Freeze(); err != nil {
			return err
		}
		clusters, held.Dirs = append(clusters, c), append(held.Dirs, c.box.Dir)
		if engine != dsn.Postgres {
			continue
		}
		for _, n := range c.Nodes {
			text, err := os.ReadFile(filepath.Join(n.dataDir(), "postmaster.pid"))
			if err != nil {
				return err
			}
			var key, id int
			if _, err := fmt.Sscan(strings.Split(string(text), "\n")[6], &key, &id); err != nil {
				return err
			}
			held.Segments = append(held.Segments, id)
		}
	}
	if err := json.NewEncoder(os.Stdout).Encode(held); err != nil {
		return err
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	return errors.Join(clusters[0].Close(), clusters[1].Close())
}

// alive does not count a zombie, which waits for an init that may never reap it.
func alive(pid int) bool {
	state, _, ok := readStat(fmt.Sprint("/proc/", pid))
	return ok && state != "Z"
}

func segmentExists(id int) bool {
	_, err := unix.SysvShmCtl(id, unix.IPC_STAT, new(unix.SysvShmDesc))
	return err == nil
}

func TestNothingOutlivesTheProcess(t *testing.T) {
	SkipIfShort(t)
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT} {
		t.Run(sig.String(), func(t *testing.T) {
			t.Parallel()
			victim := exec.CommandContext(t.Context(), os.Args[0])
			victim.Env, victim.Stderr = append(os.Environ(), victimVariable+"=1"), os.Stderr
			victim.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			_, err := victim.StdinPipe()
			require.NoError(t, err)
			out, err := victim.StdoutPipe()
			require.NoError(t, err)
			require.NoError(t, victim.Start())
			var held holdings
			require.NoError(t, json.NewDecoder(bufio.NewReader(out)).Decode(&held))
			pids, err := descendants(victim.Process.Pid)
			require.NoError(t, err)
			require.Greater(t, len(pids), 10)
			require.True(t, segmentExists(held.Segments[0]))

			// The whole group, as a terminal does for Ctrl-C.
			require.NoError(t, syscall.Kill(-victim.Process.Pid, sig))
			require.Error(t, victim.Wait())
			require.Eventually(t, func() bool { return !slices.ContainsFunc(pids, alive) }, patience, tick)
			for _, dir := range held.Dirs {
				require.NoDirExists(t, dir)
			}
			require.False(t, slices.ContainsFunc(held.Segments, segmentExists))
		})
	}
}

func TestSandboxEndsDetachedProcesses(t *testing.T) {
	SkipIfShort(t)
	t.Parallel()
	box, err := NewSandbox()
	require.NoError(t, err)
	defer box.Close()
	d, err := box.Start(Command{Path: "sh", Args: []string{"-c", `(setsid sleep 1000 & echo $! $(id -u) $WORD); exec sleep 1000`}, Env: []string{"WORD=hello"}})
	require.NoError(t, err)
	var pid, uid int
	require.NoError(t, d.Await(t.Context(), func(context.Context) error {
		_, err := fmt.Sscanf(d.Log(), "%d %d hello", &pid, &uid)
		return err
	}))
	require.NotZero(t, uid)
	require.True(t, alive(pid))

	require.ErrorContains(t, box.Run(t.Context(), Command{Path: "sh", Args: []string{"-c", "echo sorry; exit 3"}}), "sorry")
	require.ErrorContains(t, box.Run(t.Context(), Command{Path: "no-such-program"}), "not found")

	require.NoError(t, box.Close())
	require.False(t, alive(pid))
	require.NoDirExists(t, box.Dir)
}
