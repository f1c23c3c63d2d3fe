package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	isWriter = `select not pg_catalog.pg_is_in_recovery() and pg_catalog.current_setting('transaction_read_only') = 'off'`
	bootID   = `, extract(epoch from pg_catalog.pg_postmaster_start_time())`
	// The name of the WAL file starts with the live timeline, while
	// pg_control_checkpoint still shows the old one after a promotion.
	walFile   = `, case when not pg_catalog.pg_is_in_recovery() then pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn()) end`
	clusterID = `, (select system_identifier from pg_catalog.pg_control_system())`
)

// roleQueries are tried in order. Each uses fewer functions than the one before,
// because a managed service may lack or deny any of them.
var roleQueries = []string{
	isWriter + bootID + walFile + clusterID,
	isWriter + bootID + walFile + `, null`,
	isWriter + bootID + `, null, null`,
	isWriter + `, null, null, null`,
}

// Probe implements engine.Conn.
func (c *Conn) Probe(ctx context.Context) (engine.Report, error) {
	for {
		i := c.driver.roleQuery.Load()
		row, err := c.row(ctx, roleQueries[i], 4)
		if unsupported(err) && int(i) < len(roleQueries)-1 {
			c.driver.roleQuery.CompareAndSwap(i, i+1)
			continue
		}
		if err != nil {
			return engine.Report{}, err
		}
		report := engine.Report{Writer: row[0] == "t", BootID: row[1], ClusterID: row[3]}
		if len(row[2]) >= 8 {
			timeline, err := strconv.ParseUint(row[2][:8], 16, 32)
			if err != nil {
				return engine.Report{}, fmt.Errorf("reading the timeline: %w", err)
			}
			report.Timeline = uint32(timeline)
		}
		return report, nil
	}
}

// unsupported reports whether the server lacks a function or denies it to the user.
func unsupported(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (strings.HasPrefix(server.Code, "42") || server.Code == "0A000" || server.Code == "55000" || server.Code == "3F000")
}

// rows runs query in the simple protocol, which passes any pooler, and returns
// its result as text. NULL is the empty string.
func (c *Conn) rows(ctx context.Context, query string, columns int) ([][]string, error) {
	results, err := c.pgx.PgConn().Exec(ctx, query).ReadAll()
	if err != nil {
		return nil, err
	}
	var rows [][]string
	for _, result := range results {
		for _, values := range result.Rows {
			if len(values) != columns {
				return nil, fmt.Errorf("a probe returned %d columns, not %d", len(values), columns)
			}
			row := make([]string, columns)
			for i, value := range values {
				row[i] = string(value)
			}
			rows = append(rows, row)
		}
	}
	return rows, nil
}

func (c *Conn) row(ctx context.Context, query string, columns int) ([]string, error) {
	rows, err := c.rows(ctx, query, columns)
	if err != nil {
		return nil, err
	}
	if len(rows) != 1 {
		return nil, fmt.Errorf("a probe returned %d rows, not one", len(rows))
	}
	return rows[0], nil
}
