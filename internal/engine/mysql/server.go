package mysql

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"time"
)

// server is what a connection learns about its server when it opens.
type server struct {
	galera  bool
	mariaDB bool
	// grouped is true if Group Replication is configured. It may not be running.
	grouped bool
	// autocommit is the session's setting just after the login.
	autocommit bool
	// keepsParamTypes is true from MySQL 8 on. See mayReuse.
	keepsParamTypes bool
	// limitsRows is true if the session's sql_select_limit could cut a SHOW short.
	limitsRows bool
	// completes is true if a COMMIT also begins a transaction, or ends the session.
	completes bool
	// aurora readers follow through their storage, and not by GTIDs.
	aurora bool
	// logsApplied is true if its binary log also has what it has replicated.
	logsApplied bool
	// gtidColumns extends roleQuery. It is empty where there are no GTIDs to compare.
	gtidColumns string
	// idleTxTimeout is the shortest idle time after which it may end a transaction, or zero.
	idleTxTimeout time.Duration
}

// statusSchema is where the table global_status is.
func (s server) statusSchema() string {
	if s.mariaDB {
		return "information_schema"
	}
	return "performance_schema"
}

// variablesQuery asks by SHOW, for which a variable that the server lacks is no error. It
// asks for the session's, because Percona XtraDB Cluster has no global wsrep_on. It does not
// spell autocommit out, as a proxy that watches for the word COMMIT would take it for one.
const variablesQuery = `SHOW VARIABLES WHERE Variable_name IN ('wsrep_on', 'wsrep_provider', 'group_replication_group_name',
	'version', 'log_bin', 'aurora_version', 'completion_type', 'gtid_mode', 'gtid_domain_id', 'sql_select_limit', 'log_slave_updates', 'log_replica_updates',
	'wait_timeout', 'idle_transaction_timeout', 'idle_write_transaction_timeout', 'idle_readonly_transaction_timeout')
	OR Variable_name LIKE 'autoc%'`

func (c *Conn) readServer(ctx context.Context) (server, error) {
	found, err := c.queryTable(ctx, variablesQuery)
	// The limit reads as zero if it has cut off its own row.
	if limit, _ := strconv.ParseUint(found.byName("sql_select_limit"), 10, 64); err == nil && limit < mostShownRows {
		c.server.limitsRows = true
		found, err = c.queryTable(ctx, variablesQuery)
	}
	variable := found.byName
	s := server{
		limitsRows: c.server.limitsRows,
		galera:     variable("wsrep_on") == "ON" && variable("wsrep_provider") != "none",
		mariaDB:    variable("gtid_domain_id") != "",
		aurora:     variable("aurora_version") != "",
		completes:  variable("completion_type") == "CHAIN" || variable("completion_type") == "RELEASE",
		grouped:    variable("group_replication_group_name") != "",
		autocommit: variable("autocommit") == "ON",
	}
	s.logsApplied = variable("log_slave_updates") == "ON" || variable("log_replica_updates") == "ON"
	s.keepsParamTypes = !s.mariaDB && !strings.HasPrefix(variable("version"), "5.")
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
