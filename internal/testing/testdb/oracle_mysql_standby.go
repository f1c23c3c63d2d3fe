package testdb

import (
	"context"
	"strconv"
	"strings"
)

func (m oracleMySQL) attach(ctx context.Context, n *Node) error {
	if err := m.pointAtUpstream(ctx, n); err != nil {
		return err
	}
	change := "CHANGE MASTER TO master_auto_position = 1"
	if !m.version.Before(8, 0, 0) {
		change += ", get_master_public_key = 1" // for caching_sha2_password without TLS
	}
	if err := m.exec(ctx, n, change); err != nil {
		return err
	}
	if err := m.startReplication(ctx, n); err != nil {
		return err
	}
	if s := n.state(); n.cluster.opts.Sync && s.replicates() {
		return m.acknowledge(ctx, s.upstream)
	}
	return nil
}

// acknowledge releases commits that wait on primary although a standby has them, as
// after a copy. They are not sent again, but the answer to a later one covers them too.
func (m oracleMySQL) acknowledge(ctx context.Context, primary *Node) error {
	var waiting int
	query := m.version.Reword("SHOW GLOBAL STATUS LIKE 'rpl_semi_sync_master_wait_sessions'")
	if err := primary.admin.QueryRowContext(ctx, query).Scan(new(string), &waiting); err != nil || waiting == 0 {
		return err
	}
	return execAll(ctx, primary.admin, "DROP TABLE IF EXISTS testdb_no_such_table") // is logged, and changes nothing
}

// progress counts transactions, since MySQL numbers those of each server apart.
func (m oracleMySQL) progress(ctx context.Context, n *Node) (progress, error) {
	received, err := m.receivedGTIDs(ctx, n)
	if err != nil {
		return progress{}, err
	}
	var applied, waiting string
	if applied, err = executedGTIDs(ctx, n); err != nil {
		return progress{}, err
	}
	err = n.admin.QueryRowContext(ctx, "SELECT GTID_SUBTRACT(?, ?)", received, applied).Scan(&waiting)
	return progress{received: countGTIDs(applied) + countGTIDs(waiting), applied: countGTIDs(applied)}, err
}

func (m oracleMySQL) diverged(ctx context.Context, n, primary *Node) (bool, error) {
	if err := m.drain(ctx, n); err != nil {
		return false, err
	}
	ours, err := executedGTIDs(ctx, n)
	if err != nil {
		return false, err
	}
	var contained bool
	err = primary.admin.QueryRowContext(ctx, "SELECT GTID_SUBSET(?, @@global.gtid_executed)", ours).Scan(&contained)
	return !contained, err
}

func (m oracleMySQL) clone(ctx context.Context, n, primary *Node) error {
	if err := m.mysqlFamily.clone(ctx, n, primary); err != nil {
		return err
	}
	return forgetUUID(n)
}

func executedGTIDs(ctx context.Context, n *Node) (set string, err error) {
	err = n.admin.QueryRowContext(ctx, "SELECT @@global.gtid_executed").Scan(&set)
	return set, err
}

// countGTIDs counts the transactions in a list of uuid[:tag]:first[-last][:first[-last]].
func countGTIDs(set string) (count uint64) {
	for item := range strings.SplitSeq(set, ",") {
		for _, interval := range strings.Split(strings.TrimSpace(item), ":")[1:] {
			from, to, _ := strings.Cut(interval, "-")
			if first, err := strconv.ParseUint(from, 10, 64); err == nil { // or it is a tag
				last, _ := strconv.ParseUint(to, 10, 64)
				count += max(first, last) - first + 1
			}
		}
	}
	return count
}
