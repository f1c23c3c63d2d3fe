package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

const (
	writtenQuery = `select pg_catalog.pg_current_wal_flush_lsn() - '0/0'::pg_catalog.pg_lsn`
	appliedQuery = `select pg_catalog.pg_last_wal_replay_lsn() - '0/0'::pg_catalog.pg_lsn,
		pg_catalog.pg_last_wal_receive_lsn() > pg_catalog.pg_last_wal_replay_lsn(),
		exists (select from pg_catalog.pg_stat_wal_receiver),
		extract(epoch from pg_catalog.now() - coalesce(pg_catalog.pg_last_xact_replay_timestamp(), pg_catalog.pg_postmaster_start_time()))`
	walPage = 8192

	detectQuery = `select coalesce(pg_catalog.current_setting('rds.extensions', true), ''),
		exists (select from pg_catalog.pg_proc p join pg_catalog.pg_namespace n on n.oid = p.pronamespace
			where n.nspname = 'rds_tools' and p.proname = 'multi_az_db_cluster_source_dbi_resource_id')`
	multiAZQuery = `select rds_tools.multi_az_db_cluster_source_dbi_resource_id()`

	auroraMembers = `select pg_catalog.aurora_db_instance_identifier(), server_id, session_id = 'MASTER_SESSION_ID', replica_lag_in_msec
		from pg_catalog.aurora_replica_status()
		where session_id = 'MASTER_SESSION_ID' or last_update_timestamp is null
			or last_update_timestamp > pg_catalog.now() - interval '300 seconds'
		union all select pg_catalog.aurora_db_instance_identifier(), null, null, null`
	multiAZMembers = `select rds_tools.dbi_resource_id(), id, endpoint, port from rds_tools.show_topology()`
)

// Progress implements engine.Inspector.
func (c *Conn) Progress(ctx context.Context, writer bool) (engine.Progress, error) {
	query, columns := appliedQuery, 4
	if writer {
		query, columns = writtenQuery, 1
	}
	row, err := c.row(ctx, query, columns)
	if unsupported(err) {
		return engine.Progress{Err: fmt.Errorf("the user needs EXECUTE on the pg_last_wal and pg_last_xact functions, and SELECT on pg_stat_wal_receiver: %w", err)}, nil
	} else if err != nil {
		return engine.Progress{}, err
	}
	var p engine.Progress
	if p.Position, err = strconv.ParseUint(row[0], 10, 64); err != nil {
		return engine.Progress{Err: errors.New("it is read-only, but not a standby")}, nil
	}
	if writer {
		if p.Position%walPage == 0 && p.Position > walPage {
			p.Position -= walPage // the flush may end within a record, which no reader can apply
		}
		return p, nil
	}
	p.Age, p.Detached = duration(row[3], time.Second), row[2] != "t"
	if row[1] == "t" {
		p.Lag = p.Age
	}
	return p, nil
}

// duration reads a number of units. NULL and a negative number are zero.
func duration(text string, unit time.Duration) time.Duration {
	n, _ := strconv.ParseFloat(text, 64)
	return time.Duration(max(n, 0) * float64(unit))
}

// Detect implements engine.Inspector.
func (c *Conn) Detect(ctx context.Context) (engine.Dialect, error) {
	row, err := c.row(ctx, detectQuery, 2)
	if err == nil && strings.Contains(row[0], "aurora_stat_utils") {
		return engine.Aurora, nil
	}
	if err == nil && row[1] == "t" {
		// A blue/green deployment of a single instance has the extension too.
		if row, err = c.row(ctx, multiAZQuery, 1); err == nil && row[0] != "" {
			return engine.MultiAZ, nil
		}
	}
	if unsupported(err) {
		err = nil
	}
	return engine.Static, err
}

// Membership implements engine.Inspector.
func (c *Conn) Membership(ctx context.Context, dialect engine.Dialect) (engine.Membership, error) {
	query := multiAZMembers
	if dialect == engine.Aurora {
		query = auroraMembers
	}
	rows, err := c.rows(ctx, query, 4)
	var list engine.Membership
	for _, row := range rows {
		switch list.Self = row[0]; {
		case row[1] == "":
		case dialect == engine.Aurora:
			list.Members = append(list.Members, engine.Member{ID: row[1], Writer: row[2] == "t", Lag: duration(row[3], time.Millisecond)})
		default:
			port, _ := strconv.Atoi(row[3]) // zero stands for the URL's
			list.Members = append(list.Members, engine.Member{ID: row[1], Endpoint: dsn.Addr{Host: row[2], Port: port}})
		}
	}
	return list, err
}
