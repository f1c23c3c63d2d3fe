package testdb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

func (p postgres) attach(ctx context.Context, n *Node) error { return p.reload(ctx, n) }

func (postgres) streaming(ctx context.Context, n *Node) error {
	return holds(ctx, n.observer, "SELECT EXISTS (SELECT FROM pg_stat_wal_receiver WHERE status = 'streaming')")
}

func (p postgres) setReceiving(ctx context.Context, n *Node, on bool) error {
	if err := p.reload(ctx, n); err != nil || on {
		return err
	}
	// The server would end the receiver itself, but not while replay is paused.
	return n.await(ctx, func(ctx context.Context) error {
		pids, err := queryIDs(ctx, n.observer, "SELECT pid FROM pg_stat_activity WHERE backend_type = 'walreceiver'")
		if err != nil || len(pids) == 0 {
			return err
		}
		ours, err := descendants(n.state().daemon.supervisor)
		if pid := int(pids[0]); slices.Contains(ours, pid) {
			err = signalProcess(pid, syscall.SIGTERM)
		}
		return errors.Join(errors.New("still receiving"), err)
	})
}

func (postgres) setApplying(ctx context.Context, n *Node, on bool) error {
	if on {
		return execAll(ctx, n.admin, "SELECT pg_wal_replay_resume()")
	}
	if err := execAll(ctx, n.admin, "SELECT pg_wal_replay_pause()"); err != nil {
		return err
	}
	return n.awaitTrue(ctx, "SELECT pg_get_wal_replay_pause_state() = 'paused'")
}

func (postgres) progress(ctx context.Context, n *Node) (p progress, err error) {
	err = n.observer.QueryRowContext(ctx, `SELECT
		(coalesce(pg_last_wal_receive_lsn(), '0/0') - '0/0')::bigint,
		(CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0')::bigint`,
	).Scan(&p.received, &p.applied)
	p.received = max(p.received, p.applied)
	return p, err
}

func (postgres) promote(ctx context.Context, n *Node) error {
	if err := execAll(ctx, n.admin, "SELECT pg_promote(false)"); err != nil {
		return err
	}
	return n.awaitTrue(ctx, "SELECT NOT pg_is_in_recovery()")
}

// diverged is false if the standby is on one of the primary's timelines, and not
// past the point where the primary left it.
func (p postgres) diverged(ctx context.Context, n, primary *Node) (bool, error) {
	ours, err := readForks(n)
	if err != nil {
		return false, err
	}
	theirs, err := readForks(primary)
	if err != nil {
		return false, err
	}
	if len(ours) > len(theirs) || !slices.Equal(ours, theirs[:len(ours)]) {
		return true, nil
	}
	at, err := p.progress(ctx, n)
	if err != nil {
		return false, err
	}
	if len(ours) < len(theirs) {
		return at.received > theirs[len(ours)].position, nil
	}
	// Two promoted siblings can share a history, so only the same primary counts.
	return n.state().upstream != primary, nil
}

// fork is the place where a promotion ended a timeline.
type fork struct {
	timeline uint32
	position uint64
}

// readForks returns the history of the node's newest timeline, oldest first.
func readForks(n *Node) ([]fork, error) {
	files, err := filepath.Glob(filepath.Join(n.dataDir(), "pg_wal", "*.history"))
	if len(files) == 0 {
		return nil, err
	}
	text, err := os.ReadFile(slices.Max(files))
	if err != nil {
		return nil, err
	}
	var forks []fork
	for line := range strings.Lines(string(text)) {
		if strings.TrimSpace(line) == "" {
			continue
		}
		var timeline uint32
		var high, low uint64
		if _, err := fmt.Sscanf(line, "%d %X/%X", &timeline, &high, &low); err != nil {
			return nil, fmt.Errorf("timeline history %q: %w", line, err)
		}
		forks = append(forks, fork{timeline, high<<32 | low})
	}
	return forks, nil
}

func (p postgres) clone(ctx context.Context, n, primary *Node) error {
	err := n.cluster.box.Run(ctx, Command{Path: p.program("pg_basebackup"), Args: []string{
		"--pgdata", n.dataDir(), "--host", primary.dir, "--port", strconv.Itoa(primary.Addr.Port),
		"--username", postgresAdmin, "--checkpoint=fast", "--wal-method=fetch", "--no-sync", "--no-manifest",
	}})
	if err != nil {
		return err
	}
	// A commit that was waiting for a standby during the copy stays invisible
	// there until a later transaction ends. This is one, and it changes no data.
	return execAll(ctx, primary.admin, "SET synchronous_commit = local", "SELECT pg_logical_emit_message(true, 'testdb', '')")
}
