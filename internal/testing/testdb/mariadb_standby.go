package testdb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

func (m mariadb) attach(ctx context.Context, n *Node) error {
	s := n.state()
	if err := m.pointAtUpstream(ctx, n); err != nil {
		return err
	}
	if err := execAll(ctx, n.admin, "SET GLOBAL gtid_slave_pos = @@gtid_binlog_pos"); err != nil {
		return err
	}
	if n.cluster.opts.Sync && !s.receivePaused && s.upstream.state().answers() {
		if err := m.acknowledge(ctx, n, s.upstream); err != nil {
			return err
		}
	}
	if err := execAll(ctx, n.admin, "CHANGE MASTER TO master_use_gtid = slave_pos"); err != nil {
		return err
	}
	return m.startReplication(ctx, n)
}

// acknowledge releases commits that wait on primary although the standby has
// them, as after a copy. A standby that connects by GTID is not sent them again,
// so they would wait for ever. One that connects by file position acknowledges
// all that lies before it.
func (mariadb) acknowledge(ctx context.Context, n, primary *Node) error {
	logs, err := filepath.Glob(filepath.Join(primary.dataDir(), "binlog.[0-9]*[0-9]"))
	if len(logs) == 0 {
		return err
	}
	last, err := os.Stat(slices.Max(logs))
	if err != nil {
		return err
	}
	var ours string
	if err := n.admin.QueryRowContext(ctx, "SELECT @@gtid_binlog_pos").Scan(&ours); err != nil {
		return err
	}
	moving := "SELECT variable_value = 0 OR @@gtid_binlog_pos <> " + mysqlQuote(ours) +
		" FROM information_schema.global_status WHERE variable_name = 'rpl_semi_sync_master_wait_sessions'"
	if holds(ctx, primary.admin, moving) == nil {
		return nil
	}
	err = execAll(ctx, n.admin,
		fmt.Sprintf("CHANGE MASTER TO master_use_gtid = no, master_log_file = '%s', master_log_pos = %d", last.Name(), last.Size()),
		"START SLAVE IO_THREAD")
	if err != nil {
		return err
	}
	return errors.Join(primary.awaitTrue(ctx, moving), execAll(ctx, n.admin, "STOP SLAVE"))
}

func (m mariadb) progress(ctx context.Context, n *Node) (progress, error) {
	// A standby's own log runs ahead of its commits, and its slave position does not.
	variable := "gtid_slave_pos"
	if n.state().upstream == nil {
		variable = "gtid_binlog_pos"
	}
	applied, err := readGTIDs(ctx, n, variable)
	if err != nil {
		return progress{}, err
	}
	list, err := m.receivedGTIDs(ctx, n)
	if err != nil {
		return progress{}, err
	}
	received, err := parseGTIDs(list)
	return progress{received: max(highest(received), highest(applied)), applied: highest(applied)}, err
}

// diverged compares the last transaction from each server. That is enough, as
// a node that drops part of its history gets a new server id.
func (m mariadb) diverged(ctx context.Context, n, primary *Node) (bool, error) {
	if err := m.drain(ctx, n); err != nil {
		return false, err
	}
	ours, err := readGTIDs(ctx, n, "gtid_binlog_state")
	if err != nil {
		return false, err
	}
	theirs, err := readGTIDs(ctx, primary, "gtid_binlog_state")
	for _, g := range ours {
		covers := func(t gtid) bool { return t.domain == g.domain && t.server == g.server && t.sequence >= g.sequence }
		if !slices.ContainsFunc(theirs, covers) {
			return true, err
		}
	}
	return false, err
}

type gtid struct{ domain, server, sequence uint64 }

func readGTIDs(ctx context.Context, n *Node, variable string) ([]gtid, error) {
	var list string
	if err := n.admin.QueryRowContext(ctx, "SELECT @@"+variable).Scan(&list); err != nil {
		return nil, err
	}
	return parseGTIDs(list)
}

func parseGTIDs(list string) ([]gtid, error) {
	var all []gtid
	for _, text := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' }) {
		var g gtid
		if _, err := fmt.Sscanf(text, "%d-%d-%d", &g.domain, &g.server, &g.sequence); err != nil {
			return nil, fmt.Errorf("GTID %q: %w", text, err)
		}
		all = append(all, g)
	}
	return all, nil
}

func highest(list []gtid) (sequence uint64) {
	for _, g := range list {
		sequence = max(sequence, g.sequence)
	}
	return sequence
}
