package mysql

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/engine"
)

// waitsQuery has the shape of SHOW STATUS, with a further row for each session. A user without
// PROCESS sees its own sessions, and never who holds a lock.
const waitsQuery = `(SELECT 'session' AS Variable_name, CAST(state AS BINARY) AS Value, id FROM information_schema.processlist
		WHERE command IN ('Query', 'Execute', 'Prepare', 'Killed') AND id <> CONNECTION_ID() AND %s ORDER BY time DESC LIMIT %d)
	UNION ALL SELECT 'read_only', CAST(@@global.read_only AS BINARY), 0
	UNION ALL SELECT CAST(variable_name AS BINARY), CAST(variable_value AS BINARY), 0 FROM %s.global_status
		WHERE variable_name = 'Innodb_row_lock_current_waits' OR variable_name LIKE 'Rpl_semi_sync_%%' LIMIT %d`

// Waits implements engine.Conn.
func (c *Conn) Waits(ctx context.Context, q engine.WaitsQuery) (waits engine.Waits, err error) {
	which := "id IN (" + q.List() + ")"
	if len(q.Sessions) == 0 {
		which = fmt.Sprintf("user = SUBSTRING_INDEX(USER(), '@', 1) AND time >= %d", int(q.AtLeast.Seconds()))
	}
	t, err := c.queryTable(ctx, fmt.Sprintf(waitsQuery, which, engine.MaxWaits, c.server.statusSchema(), mostShownRows))
	semiSync, rowWaits := SemiSyncOf(t.rows), t.byName("Innodb_row_lock_current_waits")
	all := serverWaits{forRows: rowWaits != "" && rowWaits != "0", forReplica: semiSync.Waiting}
	for i := range t.rows {
		if t.value(i, "Variable_name") == "session" {
			wait := all.waitOf(t.value(i, "Value"))
			id, _ := strconv.ParseUint(t.value(i, "id"), 10, 32)
			wait.Session = uint32(id)
			waits.Sessions = append(waits.Sessions, wait)
		}
	}
	waits.NoStandby = isOff(t.byName("read_only")) && semiSync.LacksReplica() // a replica may be set up for its promotion
	return waits, err
}

// serverWaits says whether any session of the server waits for a row, or for a replica.
type serverWaits struct{ forRows, forReplica bool }

// waitOf reads a state of the process list. That shows no wait for a row lock of InnoDB, and of the
// sessions that commit together it shows only one to wait for the replica.
func (all serverWaits) waitOf(state string) engine.Wait {
	lower := strings.ToLower(state)
	has := func(words ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(lower, word) })
	}
	switch {
	case lower == "user lock":
		return engine.Wait{Kind: engine.ForSessionLock, What: "a lock of GET_LOCK"}
	case strings.HasPrefix(lower, "waiting for ") && has(" lock", " flush"):
		return engine.Wait{Kind: engine.ForLock, What: "a " + strings.TrimPrefix(lower, "waiting for ")}
	case has("semi-sync"), all.forReplica && has("commit", "query end"):
		return engine.Wait{Kind: engine.ForStandby}
	case all.forRows && has("updat", "statistics", "sending data", "executing"):
		return engine.Wait{Kind: engine.ForLock, What: "what seems to be a row lock"}
	}
	return engine.Wait{Kind: engine.ForWork, What: state}
}
