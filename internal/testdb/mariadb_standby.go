package testdb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

func (m mariadb) attach(ctx context.Context, n *Node) error {
	s := n.state()
	err := execAll(ctx, n.admin,
		"STOP SLAVE",
		fmt.Sprint("SET GLOBAL rpl_semi_sync_slave_enabled = ", n.cluster.opts.Sync),
		"SET GLOBAL gtid_slave_pos = @@gtid_binlog_pos",
		fmt.Sprintf("CHANGE MASTER TO master_host = '%s', master_port = %d, master_user = '%s', master_password = '%s', "+
			"master_connect_retry = 1, master_ssl = 0",
			s.upstream.Addr.Host, s.upstream.Addr.Port, replicationUser, replicationPassword))
	if err != nil {
		return err
	}
	if n.cluster.opts.Sync && !s.receivePaused && s.upstream.state().answers() {
		if err := m.acknowledge(ctx, n, s.upstream); err != nil {
			return err
		}
	}
	start := "START SLAVE"
	if s.receivePaused {
		start = "START SLAVE SQL_THREAD"
	}
	return execAll(ctx, n.admin, "CHANGE MASTER TO master_use_gtid = slave_pos", start)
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
	moving := "SELECT variable_value = 0 OR @@gtid_binlog_pos <> " + mariadbQuote(ours) +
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

func (mariadb) streaming(ctx context.Context, n *Node) error {
	status, err := readSlaveStatus(ctx, n)
	if err != nil {
		return err
	}
	// The primary names its log file only once it has begun to send.
	if !status.receiving || status.logFile == "" {
		return fmt.Errorf("%s is not streaming: %s", n, status.ioError)
	}
	return nil
}

func (mariadb) setReceiving(ctx context.Context, n *Node, on bool) error {
	if on {
		return execAll(ctx, n.admin, "START SLAVE IO_THREAD")
	}
	return execAll(ctx, n.admin, "STOP SLAVE IO_THREAD")
}

// setApplying blocks the applier with a lock rather than stopping it. So the
// server reports a growing lag, as under real load, and keeps its relay log,
// which it would discard once both threads had stopped.
func (mariadb) setApplying(ctx context.Context, n *Node, on bool) error {
	if on {
		n.dropApplyLock()
		return nil
	}
	if n.state().applyLock != nil {
		return nil
	}
	conn, err := n.admin.Conn(ctx)
	if err != nil {
		return err
	}
	if _, err := conn.ExecContext(ctx, "FLUSH TABLES WITH READ LOCK"); err != nil {
		return errors.Join(err, conn.Close())
	}
	n.update(func(s *nodeState) { s.applyLock = conn })
	return nil
}

// dropApplyLock ends the session that holds the lock, if there is one.
func (n *Node) dropApplyLock() {
	var conn *sql.Conn
	n.update(func(s *nodeState) { conn, s.applyLock = s.applyLock, nil })
	if conn != nil {
		_ = conn.Close()
	}
}

func (mariadb) progress(ctx context.Context, n *Node) (progress, error) {
	// A standby's own log runs ahead of its commits, and its slave position does not.
	variable := "gtid_slave_pos"
	if n.state().upstream == nil {
		variable = "gtid_binlog_pos"
	}
	applied, err := readGTIDs(ctx, n, variable)
	if err != nil {
		return progress{}, err
	}
	status, err := readSlaveStatus(ctx, n)
	if err != nil {
		return progress{}, err
	}
	if status.applyError != "" {
		return progress{}, fmt.Errorf("replication on %s is broken: %s", n, status.applyError)
	}
	received, err := parseGTIDs(status.received)
	return progress{received: max(highest(received), highest(applied)), applied: highest(applied)}, err
}

// drain applies what a standby that is not receiving has in its relay log.
func (m mariadb) drain(ctx context.Context, n *Node) error {
	p, err := m.progress(ctx, n)
	if err != nil {
		return err
	}
	return n.awaitApplied(ctx, p.received)
}

func (m mariadb) promote(ctx context.Context, n *Node) error {
	if err := m.setReceiving(ctx, n, false); err != nil {
		return err
	}
	if err := m.drain(ctx, n); err != nil {
		return err
	}
	return execAll(ctx, n.admin, "STOP SLAVE", "RESET SLAVE ALL",
		"SET GLOBAL rpl_semi_sync_slave_enabled = false",
		fmt.Sprint("SET GLOBAL rpl_semi_sync_master_enabled = ", n.cluster.opts.Sync))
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

// clone copies a frozen primary's files. They are what a crash would leave, and
// the copy recovers from them when it starts.
func (mariadb) clone(_ context.Context, n, primary *Node) error {
	d, box := primary.state().daemon, n.cluster.box
	err := d.Freeze()
	if err == nil {
		err = copyFolder(n.dataDir(), primary.dataDir(), box.uid, box.gid)
	}
	return errors.Join(err, d.Thaw())
}

// slaveStatus is the part of SHOW SLAVE STATUS that matters here.
type slaveStatus struct {
	receiving           bool
	logFile, received   string
	ioError, applyError string
}

// readSlaveStatus returns the zero value on a primary.
func readSlaveStatus(ctx context.Context, n *Node) (slaveStatus, error) {
	rows, err := n.admin.QueryContext(ctx, "SHOW SLAVE STATUS")
	if err != nil {
		return slaveStatus{}, err
	}
	defer rows.Close()
	if !rows.Next() {
		return slaveStatus{}, rows.Err()
	}
	columns, err := rows.Columns()
	if err != nil {
		return slaveStatus{}, err
	}
	var s slaveStatus
	var running string
	wanted := map[string]*string{
		"Slave_IO_Running": &running, "Master_Log_File": &s.logFile, "Gtid_IO_Pos": &s.received,
		"Last_IO_Error": &s.ioError, "Last_SQL_Error": &s.applyError,
	}
	targets := make([]any, len(columns))
	for i, name := range columns {
		targets[i] = new(sql.RawBytes)
		if field, ok := wanted[name]; ok {
			targets[i] = field
		}
	}
	err = rows.Scan(targets...)
	s.receiving = running == "Yes"
	return s, err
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
