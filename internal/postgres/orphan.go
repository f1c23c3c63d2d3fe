package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// EndSession implements engine.Conn. It spares a session that waits for the standby: that has
// committed, and ending it would show its rows too soon.
func (c *Conn) EndSession(ctx context.Context, o engine.Orphan) error {
	var sign string
	switch { // a later session may have got its number
	case o.TxStart != "":
		sign = fmt.Sprintf("pid = %d and extract(epoch from xact_start) = %s", o.ID, o.TxStart)
	case o.ID != 0:
		sign = fmt.Sprintf("pid = %d and backend_start <= pg_catalog.clock_timestamp() - interval '%d microseconds'",
			o.ID, time.Since(o.Opened).Microseconds())
	case o.Marker != "":
		sign = "state = 'active' and pg_catalog.strpos(query, '" + o.Marker + "'', 1)') > 0" // a tombstone has a 0
	default:
		return nil
	}
	_, err := c.Text(ctx, fixedIsolation+`set local role none; select pg_catalog.pg_terminate_backend(pid) from pg_catalog.pg_stat_activity
		where usename = session_user and pid <> pg_catalog.pg_backend_pid() and wait_event is distinct from 'SyncRep' and `+sign)
	return err
}
