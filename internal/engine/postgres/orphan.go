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
	_, err := c.Text(ctx, asLogin+`select pg_catalog.pg_terminate_backend(pid) from pg_catalog.pg_stat_activity
		where pid <> pg_catalog.pg_backend_pid() and wait_event is distinct from 'SyncRep' and `+sign)
	if err != nil || o.User == c.config.User {
		return err
	}
	return c.checkVisible(ctx, o.Session)
}

const (
	// noRole has the next statement run with the rights of the user who has logged in.
	noRole  = "set local role none; "
	asLogin = fixedIsolation + noRole
)

// checkVisible fails if another user's session may be among those of which the server shows
// this user only the number and the owner.
func (c *Conn) checkVisible(ctx context.Context, s engine.Session) error {
	hidden, err := c.Text(ctx, asLogin+"select pid, usename from pg_catalog.pg_stat_activity where backend_start is null")
	for _, row := range hidden {
		pid, owner := row[0], row[1]
		matches := owner == s.User
		if s.ID != 0 {
			matches = pid == fmt.Sprint(s.ID) && (matches || owner == "") // a role that was dropped has no name
		}
		if matches {
			return engine.OtherUser(s.User, c.config.User)
		}
	}
	return err
}
