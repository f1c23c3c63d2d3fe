package mysql

import (
	"context"
	"fmt"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/servererr"
)

// EndSession implements engine.Conn. It spares a session that may be committing. Under
// semi-synchronous replication that may wait for the replica on behalf of others, whom a kill
// would tell that their writes are safe.
func (c *Conn) EndSession(ctx context.Context, o engine.Orphan) error {
	if c.sessionID == 0 || o.ID == 0 {
		return nil
	}
	if o.MayCommit {
		list, err := c.queryTable(ctx, fmt.Sprintf("SELECT command FROM information_schema.processlist WHERE id = %d LIMIT 1", o.ID))
		if len(list.rows) == 0 {
			return err
		} else if list.value(0, "command") != "Sleep" {
			return engine.ErrStillBusy
		}
	}
	_, err := c.kill(ctx, o.ID)
	return err
}

// kill ends another session, and reports whether that was gone already.
func (c *Conn) kill(ctx context.Context, sessionID uint32) (wasGone bool, err error) {
	_, err = c.Exec(ctx, fmt.Sprintf("KILL CONNECTION %d", sessionID), nil, false)
	if servererr.MySQLNumber(err) == errNoSuchSession {
		return true, nil
	}
	return false, err
}
