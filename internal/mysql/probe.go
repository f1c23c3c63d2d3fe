package mysql

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/gtid"
)

const (
	// The upper bits of UUID_SHORT are the server's id and the time of its start.
	// LIMIT overrides a session's sql_select_limit.
	roleQuery = `SELECT @@global.read_only AS read_only, @@innodb_read_only AS innodb_read_only, UUID_SHORT() >> 24 AS boot,
		@@server_id AS server_id, @@hostname AS hostname, @@port AS port%s LIMIT 1`
	// A MariaDB replica that does not log what it applies has it only in gtid_slave_pos.
	mariaDBColumns = `, @@global.gtid_binlog_state AS logged, @@global.gtid_slave_pos AS applied`
	mySQLColumns   = `, @@server_uuid AS uuid, @@global.gtid_executed AS logged`

	// SHOW REPLICA STATUS would need a privilege. Only MariaDB has this counter.
	replicatingQuery = `SHOW GLOBAL STATUS LIKE 'Slaves_running'`
)

// server is what a connection learns about its server when it opens.
type server struct {
	galera  bool
	mariaDB bool
	// gtidColumns extends roleQuery. It is empty where there are no GTIDs to compare.
	gtidColumns string
	// idleTxTimeout is the shortest idle time after which it may end a transaction, or zero.
	idleTxTimeout time.Duration
}

// readServer asks by SHOW, for which a variable that the server lacks is no error.
func (c *Conn) readServer(ctx context.Context) (server, error) {
	found, err := c.queryTable(ctx, `SHOW VARIABLES WHERE Variable_name IN ('wsrep_on', 'log_bin', 'gtid_mode', 'gtid_domain_id',
		'wait_timeout', 'idle_transaction_timeout', 'idle_write_transaction_timeout', 'idle_readonly_transaction_timeout')`)
	variable := found.byName
	s := server{galera: variable("wsrep_on") == "ON", mariaDB: variable("gtid_domain_id") != ""}
	switch {
	case s.galera: // each node may number the same transactions differently
	case s.mariaDB && variable("log_bin") == "ON":
		s.gtidColumns = mariaDBColumns
	case variable("gtid_mode") == "ON":
		s.gtidColumns = mySQLColumns
	}
	for i := range found.rows {
		seconds, _ := strconv.Atoi(found.value(i, "Value"))
		if limit := time.Duration(seconds) * time.Second; limit > 0 && strings.HasSuffix(found.value(i, "Variable_name"), "_timeout") {
			s.idleTxTimeout = min(limit, cmp.Or(s.idleTxTimeout, limit))
		}
	}
	return s, err
}

// Probe implements engine.Conn.
func (c *Conn) Probe(ctx context.Context) (engine.Report, error) {
	if c.server.galera {
		if err := c.galeraReady(ctx); err != nil {
			return engine.Report{}, err
		}
	}
	role, err := c.queryTable(ctx, fmt.Sprintf(roleQuery, c.server.gtidColumns))
	if err != nil {
		return engine.Report{}, err
	}
	column := func(name string) string { return role.value(0, name) }
	// read_only is a number, but an enum from MariaDB 12 on.
	off := func(name string) bool { return column(name) == "0" || column(name) == "OFF" }
	report := engine.Report{
		Writer: off("read_only") && off("innodb_read_only"), Origin: cmp.Or(column("uuid"), column("server_id")),
		ServerID: column("server_id") + "@" + column("hostname") + ":" + column("port"),
	}
	report.BootID = report.ServerID + "/" + column("boot")
	if c.server.gtidColumns != "" {
		if report.GTIDs, err = gtid.Parse(column("logged") + "," + column("applied")); err != nil {
			report.Gap = err.Error()
		}
	}
	if report.Writer && c.server.mariaDB && c.driver.settings.Monitor {
		report.Source, err = c.source(ctx)
		return report, err
	}
	return report, nil
}

func (c *Conn) source(ctx context.Context) (engine.Source, error) {
	status, err := c.queryTable(ctx, replicatingQuery)
	switch status.value(0, "Value") {
	case "":
		return engine.SourceUnknown, err
	case "0":
		return engine.NotReplicating, nil
	}
	return engine.Replicating, nil
}

// table is the result of a probe, as text. NULL is the empty string.
type table struct {
	columns []string
	rows    [][]string
}

// value returns the empty string for a row or column that is not there.
func (t table) value(row int, column string) string {
	i := slices.IndexFunc(t.columns, func(name string) bool { return strings.EqualFold(name, column) })
	if i < 0 || row >= len(t.rows) {
		return ""
	}
	return t.rows[row][i]
}

// byName returns a value from the result of SHOW VARIABLES, or the empty string.
func (t table) byName(name string) string {
	for i := range t.rows {
		if strings.EqualFold(t.value(i, "Variable_name"), name) {
			return t.value(i, "Value")
		}
	}
	return ""
}

func (c *Conn) queryTable(ctx context.Context, query string) (table, error) {
	result, err := c.Query(ctx, query, nil, false)
	if err != nil {
		return table{}, err
	}
	defer result.Close()
	var t table
	for _, name := range result.Columns() {
		t.columns = append(t.columns, name[strings.LastIndexByte(name, '.')+1:]) // see columnsWithAlias
	}
	values := make([]driver.Value, len(t.columns))
	for {
		if err := result.Next(values); errors.Is(err, io.EOF) {
			return t, nil
		} else if err != nil {
			return table{}, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			switch value := value.(type) {
			case nil:
			case []byte:
				row[i] = string(value)
			default:
				row[i] = fmt.Sprint(value)
			}
		}
		t.rows = append(t.rows, row)
	}
}
