package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// Behind a pooler the session may be one that another client has set read-only. Its reset_val is
	// still that of the server, the database and the role.
	role = `case when pg_catalog.pg_is_in_recovery() then 'standby' when pg_catalog.current_setting('transaction_read_only') = 'off' then 'writer'` +
		` when (select reset_val from pg_catalog.pg_settings where name = 'default_transaction_read_only') = 'off' then 'writer' end`
	bootID = `extract(epoch from pg_catalog.pg_postmaster_start_time())`
	// The name of the WAL file starts with the live timeline, while
	// pg_control_checkpoint still shows the old one after a promotion.
	walFile     = `case when not pg_catalog.pg_is_in_recovery() then pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_lsn()) end`
	clusterID   = `(select system_identifier from pg_catalog.pg_control_system())`
	databaseOID = `(select oid from pg_catalog.pg_database where datname = pg_catalog.current_database())`
	version     = `pg_catalog.current_setting('server_version_num')`
	backend     = `pg_catalog.pg_backend_pid()`
)

// roleQueries ask less and less: a managed service may lack any of the functions.
var roleQueries = [][7]string{
	{role, bootID, walFile, clusterID, backend, databaseOID, version},
	{role, bootID, walFile, "null", backend, databaseOID, version},
	{role, bootID, "null", clusterID, backend, databaseOID, version},
	{role, bootID, "null", "null", backend, databaseOID, version},
	{role, "null", "null", "null", "null", "null", "null"},
}

// DatabaseIDQuery returns an expression for the DatabaseID that a probe would report.
func (c *Conn) DatabaseIDQuery() string {
	columns := roleQueries[c.roleQuery]
	return "pg_catalog.concat(" + columns[3] + ", '/', " + columns[5] + ")"
}

// BootID implements engine.Conn.
func (c *Conn) BootID(ctx context.Context) (string, error) {
	rows, err := c.Text(ctx, "select "+roleQueries[c.roleQuery][1])
	if err != nil || len(rows) != 1 || len(rows[0]) != 1 {
		return "", cmp.Or(err, errors.New("the server has not said when it started"))
	}
	return rows[0][0], nil
}

// WriterSource implements engine.Conn. A subscriber is told from its publisher by the DatabaseID.
func (*Conn) WriterSource(context.Context) (engine.Source, error) { return engine.NotReplicating, nil }

// probeLevel is the first of roleQueries that a server answers.
type probeLevel struct {
	query int
	// gap is the server's error for the query before it.
	gap string
	// bootID is that of the run which gave it. After a restart all are tried again.
	bootID string
}

// Probe implements engine.Conn.
func (c *Conn) Probe(ctx context.Context) (engine.Report, error) {
	known := c.driver.levels.get(c.addr)
	report, level, err := c.probeFrom(ctx, known)
	if err == nil && known.query > 0 && level.bootID != known.bootID {
		report, level, err = c.probeFrom(ctx, probeLevel{})
	}
	if err == nil && level != known {
		c.driver.levels.set(c.addr, level)
	}
	return report, err
}

// probeFrom tries the queries from level on, and returns the level that worked.
func (c *Conn) probeFrom(ctx context.Context, level probeLevel) (engine.Report, probeLevel, error) {
	ask := func() ([]string, error) {
		return c.row(ctx, "select "+strings.Join(roleQueries[level.query][:], ", "), len(roleQueries[0]))
	}
	row, err := ask()
	for unsupported(err) && level.query < len(roleQueries)-1 {
		level.query, level.gap = level.query+1, err.Error()
		row, err = ask()
	}
	if err != nil {
		return engine.Report{}, level, err
	}
	level.bootID, c.bootID = row[1], row[1]
	c.direct = row[4] == strconv.FormatUint(uint64(c.pgx.PgConn().PID()), 10) // a pooler makes its number up
	report := engine.Report{Writer: row[0] == "writer", Source: engine.NotReplicating, BootID: row[1], ClusterID: row[3], Gap: level.gap}
	report.DatabaseID = row[3] + "/" + row[5]
	if number, err := strconv.Atoi(row[6]); err == nil {
		report.Version = number / 10000
	}
	c.roleQuery, c.databaseID = level.query, report.DatabaseID
	c.positions.clusterID = report.ClusterID
	if c.standby = row[0] == "standby"; c.standby {
		report.Source = engine.Replicating
	}
	if len(row[2]) >= 8 {
		timeline, err := strconv.ParseUint(row[2][:8], 16, 32)
		if err != nil {
			return engine.Report{}, level, fmt.Errorf("reading the timeline: %w", err)
		}
		report.Timeline = uint32(timeline)
	}
	return report, level, nil
}

// probeLevels remembers the hosts that need a lesser probe, so that their logs do
// not get an error for each new connection.
type probeLevels struct {
	mu     sync.Mutex
	byHost map[dsn.Addr]probeLevel
}

func (l *probeLevels) get(addr dsn.Addr) probeLevel {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byHost[addr]
}

func (l *probeLevels) set(addr dsn.Addr, level probeLevel) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byHost == nil {
		l.byHost = map[dsn.Addr]probeLevel{}
	}
	l.byHost[addr] = level
}

// unsupported reports whether the server lacks a function or denies it to the user.
func unsupported(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (strings.HasPrefix(server.Code, "42") || server.Code == "0A000" || server.Code == "55000" || server.Code == "3F000")
}

// rows runs a query whose rows must have the given number of columns.
func (c *Conn) rows(ctx context.Context, query string, columns int) ([][]string, error) {
	rows, err := c.isolated(ctx, query)
	for _, row := range rows {
		if len(row) != columns {
			return nil, fmt.Errorf("a probe returned %d columns, not %d", len(row), columns)
		}
	}
	return rows, err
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
