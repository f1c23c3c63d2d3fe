package mysql

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

const (
	errSyntax       = 1064
	errNoPrivilege  = 1227
	errTableDenied  = 1142
	errSchemaDenied = 1044
	errNoTable      = 1146

	auroraMembers = `SELECT @@aurora_server_id AS self, server_id AS id, session_id = 'MASTER_SESSION_ID' AS leads, replica_lag_in_milliseconds AS behind
		FROM information_schema.replica_host_status
		WHERE session_id = 'MASTER_SESSION_ID' OR last_update_timestamp IS NULL OR last_update_timestamp > NOW() - INTERVAL 300 SECOND
		UNION ALL SELECT @@aurora_server_id, NULL, NULL, NULL`
	multiAZMembers = `SELECT @@server_id AS self, id, endpoint, port FROM mysql.rds_topology`
)

// Progress implements engine.Inspector.
func (c *Conn) Progress(ctx context.Context, writer bool) (engine.Progress, error) {
	if writer || c.server.galera {
		return engine.Progress{}, nil
	}
	status, err := c.replicaStatus(ctx)
	switch {
	case servererr.MySQLNumber(err) == errNoPrivilege:
		return engine.Progress{Err: fmt.Errorf("the user lacks the privilege REPLICA MONITOR (MariaDB) or REPLICATION CLIENT (MySQL): %w", err)}, nil
	case err != nil:
		return engine.Progress{}, err
	case len(status.rows) == 0 && c.server.grouped:
		return engine.Progress{Err: errors.New("max_lag cannot be used with Group Replication")}, nil
	case len(status.rows) == 0:
		return engine.Progress{Err: errors.New("it is read-only, but not a replica")}, nil
	}
	var p engine.Progress
	for i := range status.rows {
		seconds, err := strconv.Atoi(cmp.Or(status.value(i, "Seconds_Behind_Source"), status.value(i, "Seconds_Behind_Master")))
		if !applying(status, i) {
			p.Err = errors.New("it has stopped applying changes")
		}
		p.Lag, p.Detached = max(p.Lag, time.Duration(seconds)*time.Second), p.Detached || err != nil
	}
	return p, nil
}

// Detect implements engine.Inspector.
func (c *Conn) Detect(ctx context.Context) (engine.Dialect, error) {
	variables, err := c.queryTable(ctx, "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('aurora_version', 'report_host')")
	hasReportHost := false
	for i := range variables.rows {
		if variables.value(i, "Variable_name") != "report_host" {
			return engine.Aurora, nil
		}
		hasReportHost = variables.value(i, "Value") != ""
	}
	if !hasReportHost { // a blue/green deployment of a single instance fills the table too
		return engine.Static, err
	}
	// This lists only tables that the user may see, so it is no error where there is none.
	visible, err := c.queryTable(ctx, "SELECT 1 FROM information_schema.tables WHERE table_schema = 'mysql' AND table_name = 'rds_topology'")
	if len(visible.rows) == 0 {
		return engine.Static, err
	}
	members, err := c.queryTable(ctx, multiAZMembers)
	switch servererr.MySQLNumber(err) {
	case errTableDenied, errSchemaDenied, errNoTable:
		err = nil
	}
	if len(members.rows) == 0 {
		return engine.Static, err
	}
	return engine.MultiAZ, nil
}

// Membership implements engine.Inspector.
func (c *Conn) Membership(ctx context.Context, dialect engine.Dialect) (engine.Membership, error) {
	query := multiAZMembers
	if dialect == engine.Aurora {
		query = auroraMembers
	}
	t, err := c.queryTable(ctx, query)
	list := engine.Membership{Self: t.value(0, "self")}
	for i := range t.rows {
		// NULL and a column of the other dialect both come out as zero.
		port, _ := strconv.Atoi(t.value(i, "port"))
		behind, _ := strconv.ParseFloat(t.value(i, "behind"), 64)
		if id := t.value(i, "id"); id != "" {
			list.Members = append(list.Members, engine.Member{
				ID: id, Endpoint: dsn.Addr{Host: t.value(i, "endpoint"), Port: port},
				Writer: t.value(i, "leads") == "1", Lag: time.Duration(max(behind, 0) * float64(time.Millisecond)),
			})
		}
	}
	return list, err
}
