package testdb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// exec runs statements about replication as the superuser.
func (m mysqlFamily) exec(ctx context.Context, n *Node, statements ...string) error {
	reworded := make([]string, len(statements))
	for i, s := range statements {
		reworded[i] = m.version.Reword(s)
	}
	return execAll(ctx, n.admin, reworded...)
}

// pointAtUpstream stops a standby's replication, and tells it how to reach its primary.
func (m mysqlFamily) pointAtUpstream(ctx context.Context, n *Node) error {
	primary := n.state().upstream.Addr
	return m.exec(ctx, n,
		"STOP SLAVE",
		fmt.Sprint("SET GLOBAL rpl_semi_sync_slave_enabled = ", n.cluster.opts.Sync),
		fmt.Sprintf("CHANGE MASTER TO master_host = '%s', master_port = %d, master_user = '%s', master_password = '%s', "+
			"master_connect_retry = 1, master_ssl = 0",
			primary.Host, primary.Port, replicationUser, replicationPassword))
}

// startReplication leaves the receiver stopped if that is paused.
func (m mysqlFamily) startReplication(ctx context.Context, n *Node) error {
	if n.state().receivePaused {
		return m.exec(ctx, n, "START SLAVE SQL_THREAD")
	}
	return m.exec(ctx, n, "START SLAVE")
}

func (m mysqlFamily) streaming(ctx context.Context, n *Node) error {
	status, err := m.readSlaveStatus(ctx, n)
	if err != nil {
		return err
	}
	// The primary names its log file only once it has begun to send.
	if !status.receiving || status.logFile == "" {
		return fmt.Errorf("%s is not streaming: %s", n, status.ioError)
	}
	return nil
}

func (m mysqlFamily) setReceiving(ctx context.Context, n *Node, on bool) error {
	if on {
		return m.exec(ctx, n, "START SLAVE IO_THREAD")
	}
	return m.exec(ctx, n, "STOP SLAVE IO_THREAD")
}

// setApplying blocks the applier with a lock rather than stopping it. So the
// server reports a growing lag, as under real load, and keeps its relay log,
// which it would discard once both threads had stopped.
func (mysqlFamily) setApplying(ctx context.Context, n *Node, on bool) error {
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

// drain applies what a standby that is not receiving has in its relay log.
func (mysqlFamily) drain(ctx context.Context, n *Node) error {
	p, err := n.srv.progress(ctx, n)
	if err != nil {
		return err
	}
	return n.awaitApplied(ctx, p.received)
}

func (m mysqlFamily) promote(ctx context.Context, n *Node) error {
	if err := m.setReceiving(ctx, n, false); err != nil {
		return err
	}
	if err := m.drain(ctx, n); err != nil {
		return err
	}
	return m.exec(ctx, n, "STOP SLAVE", "RESET SLAVE ALL",
		"SET GLOBAL rpl_semi_sync_slave_enabled = false",
		fmt.Sprint("SET GLOBAL rpl_semi_sync_master_enabled = ", n.cluster.opts.Sync))
}

// clone copies a frozen primary's files. They are what a crash would leave, and
// the copy recovers from them when it starts.
func (mysqlFamily) clone(_ context.Context, n, primary *Node) error {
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
func (m mysqlFamily) readSlaveStatus(ctx context.Context, n *Node) (slaveStatus, error) {
	rows, err := n.admin.QueryContext(ctx, m.version.Reword("SHOW SLAVE STATUS"))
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
		m.version.Reword("Slave_IO_Running"): &running, m.version.Reword("Master_Log_File"): &s.logFile,
		"Gtid_IO_Pos": &s.received, "Retrieved_Gtid_Set": &s.received, // MariaDB's, and MySQL's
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

// receivedGTIDs returns what a standby has received, and fails if its applier has.
func (m mysqlFamily) receivedGTIDs(ctx context.Context, n *Node) (string, error) {
	status, err := m.readSlaveStatus(ctx, n)
	if err == nil && status.applyError != "" {
		err = fmt.Errorf("replication on %s is broken: %s", n, status.applyError)
	}
	return status.received, err
}
