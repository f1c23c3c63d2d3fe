package postgres

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// waitsQuery returns rows of four kinds, which the first column names. pg_blocking_pids briefly
// locks the lock manager, so it is called for one waiter only, and along at most 8 links from
// there. Any user may see the owner and the application of a session, and all of its own sessions.
// The state is 'disabled' without track_activities.
const waitsQuery = `with recursive waiting as (
		select pid, wait_event_type, query_start,
			case when wait_event = 'advisory' and query !~* 'advisory_xact' then 'session' else wait_event end as event
		from pg_catalog.pg_stat_activity
		where (state = 'active' or state = 'disabled' and wait_event is distinct from 'ClientRead')
			and pid <> pg_catalog.pg_backend_pid() and %[1]s order by query_start limit %[2]d
	), chain (pid, depth) as (
		(select pid, 0 from waiting where wait_event_type = 'Lock' order by event = 'session', query_start limit 1)
		union all select (pg_catalog.pg_blocking_pids(pid))[1], depth + 1 from chain where pid <> 0 and depth < 8
	), blocker as (select pid from chain where depth > 0 and pid is not null order by depth desc limit 1)
	select 'waiter', wait_event_type, event, null, null, pid::text, null from waiting
	union all select 'blocker', state, case when %[3]s then wait_event end, usename::text, application_name, pid::text,
		extract(epoch from pg_catalog.clock_timestamp() - xact_start)::text from blocker left join pg_catalog.pg_stat_activity using (pid)
	union all select 'wanted', pg_catalog.current_setting('synchronous_standby_names'), null, null, null, null, null
		where not pg_catalog.pg_is_in_recovery() and pg_catalog.current_setting('synchronous_commit') not in ('off', 'local')
	union all select 'standby', application_name, null, null, null, null, null from pg_catalog.pg_stat_replication`

// Waits implements engine.Conn.
func (c *Conn) Waits(ctx context.Context, q engine.WaitsQuery) (waits engine.Waits, err error) {
	ranLong := fmt.Sprintf("query_start <= pg_catalog.now() - interval '%d milliseconds'", q.AtLeast.Milliseconds())
	which := "pid in (" + q.List() + ")"
	if len(q.Sessions) == 0 {
		which = "backend_type = 'client backend' and usename = session_user and datname = pg_catalog.current_database() and " + ranLong
	}
	// The server shows sessions by the present role, which a hook or the role's own settings may have changed.
	query := fmt.Sprintf(waitsQuery, which, engine.MaxWaits, ranLong)
	if !c.driver.settings.SetPins {
		query = noRole + query
	}
	rows, err := c.rows(ctx, query, 7)
	var wanted string
	var standbys []string
	var blockerCommits bool
	for _, row := range rows {
		pid, _ := strconv.ParseUint(row[5], 10, 32)
		switch row[0] {
		case "waiter":
			wait := waitOf(row[1], row[2])
			wait.Session = uint32(pid)
			waits.Sessions = append(waits.Sessions, wait)
		case "blocker":
			waits.Blocker = &engine.Blocker{Session: uint32(pid), State: row[1], User: row[3], Application: row[4], TxAge: duration(row[6], time.Second)}
			blockerCommits = row[2] == "SyncRep"
		case "wanted":
			wanted = row[1]
		case "standby":
			standbys = append(standbys, row[1])
		}
	}
	for i, w := range waits.Sessions {
		if blockerCommits && w.Kind == engine.ForLock { // a commit keeps its locks until the standby answers
			waits.Sessions[i].Kind = engine.ForStandby
		}
	}
	waits.NoStandby = tooFewStandbys(wanted, standbys)
	return waits, err
}

var lockNames = map[string]string{"relation": "a table lock", "tuple": "a row lock", "transactionid": "a row lock", "advisory": "an advisory lock"}

func waitOf(eventType, event string) engine.Wait {
	switch {
	case event == "SyncRep":
		return engine.Wait{Kind: engine.ForStandby}
	case eventType != "Lock":
		return engine.Wait{Kind: engine.ForWork, What: event}
	case event == "session":
		return engine.Wait{Kind: engine.ForSessionLock, What: "an advisory lock"}
	}
	return engine.Wait{Kind: engine.ForLock, What: cmp.Or(lockNames[event], "a lock of the type "+event)}
}

var (
	standbyQuorum = regexp.MustCompile(`(?is)^\s*(?:first|any)?\s*(\d+)\s*\((.*)\)\s*$`)
	standbyName   = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,]+`)
)

// tooFewStandbys compares the value of synchronous_standby_names with the standbys that are connected.
func tooFewStandbys(setting string, connected []string) bool {
	needed := 1
	if quorum := standbyQuorum.FindStringSubmatch(setting); quorum != nil {
		needed, _ = strconv.Atoi(quorum[1])
		setting = quorum[2]
	}
	listed := map[string]bool{}
	for _, name := range standbyName.FindAllString(setting, -1) {
		name = strings.TrimSuffix(strings.TrimPrefix(name, `"`), `"`)
		listed[strings.ToLower(strings.ReplaceAll(name, `""`, `"`))] = true
	}
	for _, name := range connected {
		if listed["*"] || listed[strings.ToLower(name)] {
			needed--
		}
	}
	return len(listed) > 0 && needed > 0
}
