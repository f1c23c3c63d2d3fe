package dbmodel

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// mySQLForms are the own statements of MySQL and MariaDB.
var mySQLForms = []form{
	{"show variables ", parseShow},
	{"show global variables ", parseShow},
	{"show global status ", parseShow},
	{"show replica status", parseReplicaStatus},
	{"show all replicas status", parseReplicaStatus},
	{"show index from ", parseShowIndex},
	{"show columns from ", parseShowColumns},
	{"select sleep(", parseSleep},
	{"set insert_id", setting(func(s *session, value string) { s.insertID = integer(value) })},
	{"select command, state from information_schema.processlist ", parseProcessList},
	{"(select 'session' as variable_name, ", parseMySQLWaits},
	{"kill connection ", parseKill},
	{"select table_schema, engine, transactions ", func(_ *parser, ts tokens) *statement {
		name := ts.literals()[0]
		return query(func(s scope) []row { return rowIf(s.hasTable(name), "shop", "InnoDB", "YES") }, "table_schema", "engine", "transactions")
	}},
	{"select 1 from information_schema.tables join information_schema.engines ", func(_ *parser, ts tokens) *statement {
		values := ts.literals()
		return query(func(s scope) []row { return rowIf(s.hasTable(values[len(values)-1]), "1") }, "1")
	}},
	{"delete `", func(_ *parser, ts tokens) *statement { // the join by which the library removes markers
		name, _ := ts[1:].name()
		keys := ts.literals()
		return deletion(name, condition{terms: []func(scope) bool{func(s scope) bool { return slices.Contains(keys, s.row[0]) }}})
	}},
}

func onNode(eval func(*Node) string) func(*session, tokens) string {
	return func(s *session, _ tokens) string { return eval(s.node) }
}

var mySQLBuiltins = []builtin{
	{"@@global.read_only", onNode(func(n *Node) string { return pick(n.refusesWrites(), "1", "0") })},
	{"@@innodb_read_only", always("0")},
	{"@@server_id", onNode(func(n *Node) string { return decimal(n.serverID) })},
	{"@@server_uuid", onNode(func(n *Node) string { return n.origin().uuid() })},
	{"@@hostname", onNode((*Node).String)},
	{"@@port", onNode(func(n *Node) string { return decimal(n.Addr.Port()) })},
	{"@@max_allowed_packet", always("16777216")},
	{"@@sql_log_bin", always("1")},
	{"@@insert_id", func(s *session, _ tokens) string { return decimal(s.insertID) }},
	{"connection_id()", func(s *session, _ tokens) string { return decimal(s.id) }},
	{"current_user()", always("app@%")},
	{"(uuid_short() >> 24)", onNode(func(n *Node) string { return decimal(n.started.Unix()) })},
	{"unix_timestamp() * 1000", func(s *session, _ tokens) string { return decimal(s.clock().Unix() * 1000) }},
	{"unix_timestamp()", func(s *session, _ tokens) string { return decimal(s.clock().Unix()) }},
	// It is Uptime, which wraps round as the real one does.
	{"(select variable_value from ", func(s *session, _ tokens) string { return fmt.Sprint(uint64(s.clock().Unix() - s.node.started.Unix())) }},

	{"@@global.gtid_executed", onNode((*Node).gtidList)},
	{"@@global.gtid_binlog_state", onNode((*Node).gtidList)},
	{"@@global.gtid_domain_id", always("0")},
	{"@@global.gtid_slave_pos", onNode(func(n *Node) string { return n.lastReplicated.mariaDBGTID() })},
	{"@@global.gtid_current_pos", onNode(func(n *Node) string {
		if n.applied == 0 {
			return ""
		}
		return n.log[n.applied-1].mariaDBGTID()
	})},
}

func (o origin) uuid() string { return fmt.Sprintf("%08x-0000-0000-0000-%012x", o.serverID, o.disk) }

// mariaDBGTID is empty for a nil record.
func (r *record) mariaDBGTID() string {
	if r == nil {
		return ""
	}
	return fmt.Sprintf("0-%d-%d", r.origin.serverID, r.sequence)
}

// gtidList has the latest GTID of each origin, in the flavour's form.
func (n *Node) gtidList() string {
	var list []string
	for _, o := range slices.SortedFunc(maps.Keys(n.gtids), func(a, b origin) int { return cmp.Compare(n.gtids[a], n.gtids[b]) }) {
		if n.cluster.opts.Flavour == MariaDB {
			list = append(list, (&record{origin: o, sequence: n.gtids[o]}).mariaDBGTID())
		} else {
			list = append(list, fmt.Sprintf("%s:1-%d", o.uuid(), n.gtids[o]))
		}
	}
	return strings.Join(list, ",")
}

// variables lists its settings and its status together.
func (n *Node) variables() []row {
	onOff := func(on bool) string { return pick(on, "ON", "OFF") }
	semiSync := "rpl_semi_sync_" + pick(n.cluster.opts.Flavour == MariaDB, "master", "source")
	all := []row{
		{"autocommit", "ON"}, {"log_bin", "ON"}, {"log_slave_updates", "ON"}, {"sql_select_limit", "18446744073709551615"},
		{semiSync + "_enabled", onOff(n.sync)}, {semiSync + "_status", onOff(n.sync && !n.standby)}, {semiSync + "_wait_point", "AFTER_SYNC"},
		{semiSync + "_wait_sessions", decimal(n.commitsWaiting())}, {semiSync + "_clients", decimal(n.standbysStreaming())},
	}
	if n.cluster.opts.Flavour == MySQL {
		return append(all, row{"version", "8.4.2"}, row{"gtid_mode", "ON"})
	}
	return append(all, row{"version", "10.11.0-MariaDB"}, row{"gtid_domain_id", "0"}, row{"slaves_running", pick(n.standby, "1", "0")})
}

// parseShow returns the variables that are like any literal of the statement.
func parseShow(_ *parser, ts tokens) *statement {
	patterns := ts.literals()
	return query(func(s scope) []row {
		return slices.DeleteFunc(s.node.variables(), func(variable row) bool {
			return !slices.ContainsFunc(patterns, func(pattern string) bool {
				prefix, isOpen := strings.CutSuffix(pattern, "%")
				return variable[0] == pattern || isOpen && strings.HasPrefix(variable[0], prefix)
			})
		})
	}, "Variable_name", "Value")
}

// parseReplicaStatus is for a user who has the privilege.
func parseReplicaStatus(p *parser, _ tokens) *statement {
	names := []string{"Slave_SQL_Running", "Seconds_Behind_Master", "Master_Server_Id", "Master_UUID", "Executed_Gtid_Set"}
	if p.opts.Flavour == MySQL {
		names = []string{"Replica_SQL_Running", "Seconds_Behind_Source", "Source_Server_Id", "Source_UUID", "Executed_Gtid_Set"}
	}
	return query(func(s scope) []row {
		n, behind := s.node, "0"
		if n.applied < len(n.log) {
			behind = decimal(int(s.clock().Sub(n.log[n.applied].at).Seconds()))
		}
		source := cmp.Or(n.source, n).origin()
		return rowIf(n.standby, "Yes", pick(n.streams(), behind, ""), decimal(source.serverID), source.uuid(), n.gtidList())
	}, names...)
}

var processStates = [...]string{sleeping: "User sleep", awaitingLock: "Updating", awaitingStandby: "Waiting for semi-sync ACK from slave"}

func parseProcessList(_ *parser, ts tokens) *statement {
	id := uint32(integer(ts.literals()[0]))
	return query(func(s scope) []row {
		other := s.run.sessions[id]
		if other == nil {
			return nil
		}
		return []row{{pick(other.state == idle, "Sleep", "Query"), processStates[other.state]}}
	}, "command", "state")
}

func parseKill(_ *parser, ts tokens) *statement {
	id := uint32(integer(ts.literals()[0]))
	return command("", func(s scope) error {
		other := s.run.sessions[id]
		if other == nil {
			return errNoSession
		}
		other.kill()
		return nil
	})
}
