package dbmodel

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

// postgresForms are PostgreSQL's own statements.
var postgresForms []form

func init() { // they refer to the parser, which refers to them
	postgresForms = []form{
		{"set transaction read only", setting(func(s *session, _ string) { s.tx.readOnly = true })},
		{"set default_transaction_read_only", setting(func(s *session, value string) { s.readOnly = value == "on" })},
		{"set local synchronous_commit", setting(func(s *session, value string) { s.tx.noWait = value == "off" })},
		{"set local role none", setting(func(s *session, _ string) { s.tx.role = "" })},
		{"set local role ", setting(func(s *session, value string) { s.tx.role = value })},
		{"end", parseCommit},
		{"do $$", ignored}, // it grants privileges, of which the model has none
		{"notify ", ignored},
		{"discard sequences", ignored}, // the model has neither currval nor a cache of keys
		{"select pg_advisory_lock(", ignored},
		{"select pg_advisory_unlock(", ignored},
		{"select tax_rate()", ignored}, // a function of the user's that only reads
		{"select pg_sleep(", parseSleep},
		{"select add_item(", parseAddItem},
		{"copy ", parseCopy},
		{"select a.attname, ", parsePostgresColumns},
		{"select pg_catalog.pg_terminate_backend(pid) ", parseTerminate},
		{"with recursive waiting as ", parsePostgresWaits},
		{"select r.rolname, d.datname from pg_catalog.pg_db_role_setting ", func(*parser, tokens) *statement {
			return query(func(scope) []row { return nil }, "rolname", "datname")
		}},
		{"select wal_block_size, ", func(*parser, tokens) *statement {
			return query(func(scope) []row { return []row{{"8192", "16777216"}} }, "wal_block_size", "bytes_per_wal_segment")
		}},
		{"select 'none' where current_setting('synchronous_standby_names') ", func(*parser, tokens) *statement {
			return query(func(s scope) []row { return rowIf(s.node.sync && s.node.standbysStreaming() == 0, "none") }, "?column?")
		}},
	}
}

func setting(set func(s *session, value string)) func(*parser, tokens) *statement {
	return func(_ *parser, ts tokens) *statement {
		return command("SET", func(s scope) error { set(s.session, ts[len(ts)-1].value); return nil })
	}
}

func rowIf(exists bool, values ...string) []row {
	if !exists {
		return nil
	}
	return []row{values}
}

func pick(condition bool, ifTrue, ifFalse string) string {
	if condition {
		return ifTrue
	}
	return ifFalse
}

func boolean(b bool) string { return pick(b, "t", "f") }

func epoch(t time.Time) string { return fmt.Sprintf("%d.%06d", t.Unix(), t.Nanosecond()/1000) }

// lsn is the position after so many records. None ends at the start of a page, or of its first record.
func lsn(records int) string { return decimal(0x1000040 + 128*records) }

// onPrimary and onStandby make an expression NULL on a node in the other role.
func onPrimary(eval func(*Node) string) func(*session, tokens) string {
	return func(s *session, _ tokens) string { return pick(s.node.standby, "", eval(s.node)) }
}

func onStandby(eval func(*Node) string) func(*session, tokens) string {
	return func(s *session, _ tokens) string { return pick(s.node.standby, eval(s.node), "") }
}

func written(n *Node) string { return lsn(len(n.log)) }

func (s *session) hasTable(name string) bool {
	_, err := s.table(name)
	return err == nil
}

const ifPrimary = "case when not pg_catalog.pg_is_in_recovery() "

var postgresBuiltins = []builtin{
	// A probe.
	{"case when pg_catalog.pg_is_in_recovery() then 'standby' ", func(s *session, _ tokens) string {
		return pick(s.node.standby, "standby", pick(s.tx.readOnly, "", "writer"))
	}},
	{"extract(epoch from pg_catalog.pg_postmaster_start_time())", func(s *session, _ tokens) string { return epoch(s.node.started) }},
	{ifPrimary + "then pg_catalog.pg_walfile_name(", onPrimary(func(n *Node) string { return fmt.Sprintf("%08X%016X", n.timeline, 1) })},
	{"(select system_identifier ", always("7")},
	{"pg_catalog.pg_backend_pid()", func(s *session, _ tokens) string { return decimal(s.id) }},
	{"(select oid from pg_catalog.pg_database ", func(s *session, _ tokens) string { return decimal(s.databaseOID) }},
	{"pg_catalog.current_setting('server_version_num')", always("170000")},
	{"coalesce(pg_catalog.current_setting('rds.extensions'", always("")},
	{"exists (select from pg_catalog.pg_proc ", always("f")},

	// Positions and lag.
	{ifPrimary + "then pg_catalog.pg_current_wal_insert_lsn()", onPrimary(written)},
	{ifPrimary + "and pg_catalog.pg_current_wal_flush_lsn() <", always("")},
	{"pg_catalog.pg_current_wal_flush_lsn() -", onPrimary(written)},
	{"pg_catalog.pg_is_in_recovery()", func(s *session, _ tokens) string { return boolean(s.node.standby) }},
	{"pg_catalog.pg_last_wal_replay_lsn() -", onStandby(func(n *Node) string { return lsn(n.applied) })},
	{"pg_catalog.pg_last_wal_receive_lsn() >", onStandby(func(n *Node) string { return boolean(len(n.log) > n.applied) })},
	{"exists (select from pg_catalog.pg_stat_wal_receiver)", func(s *session, _ tokens) string { return boolean(s.node.streams()) }},
	{"extract(epoch from pg_catalog.now() - coalesce(", func(s *session, _ tokens) string {
		since := s.node.started
		if r := s.node.lastReplicated; r != nil {
			since = r.at
		}
		return fmt.Sprint(s.clock().Sub(since).Seconds())
	}},
	{"greatest((select timeline_id ", func(s *session, _ tokens) string { return decimal(s.node.shownTimeline) }},

	// The commit table, and the audit logger.
	{"extract(epoch from pg_catalog.now())", func(s *session, _ tokens) string { return epoch(s.tx.began) }},
	{"(extract(epoch from pg_catalog.clock_timestamp()) * 1000)", func(s *session, _ tokens) string { return decimal(s.clock().UnixMilli()) }},
	{"nullif(current_user, session_user)", func(s *session, _ tokens) string { return s.tx.role }},
	{"(select nspname from ", func(s *session, ts tokens) string {
		name, _ := splitStatements(ts.literals()[0])[0].name()
		return pick(s.hasTable(name), "public", "")
	}},
	{"pg_catalog.txid_current_if_assigned() is not null ", func(s *session, _ tokens) string { return boolean(s.tx.wrote) }},
	{"pg_catalog.current_setting('transaction_read_only')", func(s *session, _ tokens) string { return pick(s.tx.readOnly, "on", "off") }},
	{"exists (select from pg_catalog.pg_class ", func(s *session, ts tokens) string {
		names := ts.literals()
		return boolean(names[0] == "public" && s.hasTable(names[1]))
	}},
	{"pg_catalog.quote_literal(pg_catalog.current_setting('synchronous_commit'))", func(s *session, _ tokens) string {
		return "'" + pick(s.tx.noWait, "off", s.synchronousCommit) + "'"
	}},
	{"current_setting('synchronous_standby_names')", func(s *session, _ tokens) string { return pick(s.node.sync, "*", emptyText) }},
}

var (
	byTxStart = regexp.MustCompile(`pid = (\d+) and extract\(epoch from xact_start\) = ([\d.]+)$`)
	byAge     = regexp.MustCompile(`pid = (\d+) and backend_start <= .+ '(\d+) microseconds'$`)
	byText    = regexp.MustCompile(`state = 'active' and pg_catalog.strpos\(query, '(.+)'\) > 0$`)
)

// parseTerminate knows the ways in which the library finds an orphan.
func parseTerminate(p *parser, ts tokens) *statement {
	text := ts.String()
	var matches func(*session) bool
	if m := byTxStart.FindStringSubmatch(text); m != nil {
		matches = func(o *session) bool { return decimal(o.id) == m[1] && epoch(o.tx.began) == m[2] }
	} else if m := byAge.FindStringSubmatch(text); m != nil {
		age := time.Duration(integer(m[2])) * time.Microsecond
		matches = func(o *session) bool { return decimal(o.id) == m[1] && p.clock().Sub(o.started) >= age }
	} else if m := byText.FindStringSubmatch(text); m != nil {
		matches = func(o *session) bool {
			return o.state != idle && strings.Contains(o.text, strings.ReplaceAll(m[1], "''", "'"))
		}
	}
	p.unknown = matches == nil
	sparesCommits := strings.Contains(text, "wait_event is distinct from 'syncrep'")
	return query(func(s scope) (rows []row) {
		for _, other := range s.run.sessions {
			if spared := sparesCommits && other.state == awaitingStandby; other != s.session && !spared && matches(other) {
				other.kill()
				rows = append(rows, row{"t"})
			}
		}
		return rows
	}, "pg_terminate_backend")
}
