package dbmodel

import (
	"maps"
	"regexp"
	"slices"
	"strings"
)

var sessionList = regexp.MustCompile(`\bp?id in \(([\d, ]+)\)`)

// busySessions returns those that a question about waits names, or else all, unless they are idle.
func busySessions(s scope, ts tokens) (busy []*session) {
	named := sessionList.FindStringSubmatch(ts.String())
	for _, id := range slices.Sorted(maps.Keys(s.run.sessions)) {
		other := s.run.sessions[id]
		if other.state != idle && (named == nil || slices.Contains(strings.Split(named[1], ", "), decimal(id))) {
			busy = append(busy, other)
		}
	}
	return busy
}

func parsePostgresWaits(_ *parser, ts tokens) *statement {
	events := [...][2]string{sleeping: {"Timeout", "PgSleep"}, awaitingLock: {"Lock", "transactionid"}, awaitingStandby: {"IPC", "SyncRep"}}
	return query(func(s scope) (rows []row) {
		var blocker *session
		for _, other := range busySessions(s, ts) {
			rows = append(rows, row{"waiter", events[other.state][0], events[other.state][1], "", "", decimal(other.id), ""})
			if blocker == nil && other.state == awaitingLock {
				blocker = s.run.locks[other.wants]
			}
		}
		for blocker != nil && blocker.state == awaitingLock {
			blocker = s.run.locks[blocker.wants]
		}
		if blocker != nil {
			state, age := pick(blocker.state == idle, "idle in transaction", "active"), s.clock().Sub(blocker.tx.began)
			rows = append(rows, row{"blocker", state, events[blocker.state][1], "app", "", decimal(blocker.id), decimal(int(age.Seconds()))})
		}
		rows = append(rows, rowIf(s.node.sync && !s.node.standby, "wanted", "*", "", "", "", "", "")...)
		return append(rows, slices.Repeat([]row{{"standby", "walreceiver", "", "", "", "", ""}}, s.node.standbysStreaming())...)
	}, "kind", "a", "b", "c", "d", "e", "f")
}

func parseMySQLWaits(_ *parser, ts tokens) *statement {
	return query(func(s scope) (rows []row) {
		forRows := 0
		for _, other := range busySessions(s, ts) {
			if rows = append(rows, row{"session", processStates[other.state], decimal(other.id)}); other.state == awaitingLock {
				forRows++
			}
		}
		readOnly := pick(s.node.refusesWrites(), "1", "0")
		for _, variable := range append(s.node.variables(), row{"Innodb_row_lock_current_waits", decimal(forRows)}, row{"read_only", readOnly}) {
			rows = append(rows, append(variable, "0"))
		}
		return rows
	}, "Variable_name", "Value", "id")
}
