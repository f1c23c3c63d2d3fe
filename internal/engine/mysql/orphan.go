package mysql

import (
	"context"
	"fmt"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// EndSession implements engine.Conn. It spares a session that may be committing. Under
// semi-synchronous replication that may wait for the replica on behalf of others, whom a kill
// would tell that their writes are safe.
func (c *Conn) EndSession(ctx context.Context, o engine.Orphan) error {
	if c.sessionID == 0 || o.ID == 0 {
		return nil
	}
	if o.MayCommit {
		process, err := c.findProcess(ctx, o.Session)
		if process == nil {
			return err
		} else if process.command != "Sleep" {
			return engine.ErrStillBusy
		}
	}
	_, err := c.kill(ctx, o.ID)
	return err
}

// process is what another session is doing.
type process struct{ command, state string }

// findProcess returns nil if the session is gone. The server lists only the user's own sessions,
// as a rule. So if that of another user is missing, it is an error.
func (c *Conn) findProcess(ctx context.Context, s engine.Session) (*process, error) {
	list, err := c.queryTable(ctx, fmt.Sprintf("SELECT command, state FROM information_schema.processlist WHERE id = %d LIMIT 1", s.ID))
	switch {
	case len(list.rows) > 0:
		return &process{list.value(0, "command"), list.value(0, "state")}, nil
	case err == nil && s.User != c.user:
		return nil, engine.OtherUser(s.User, c.user)
	}
	return nil, err
}

// kill ends another session, and reports whether that was gone already.
func (c *Conn) kill(ctx context.Context, sessionID uint32) (wasGone bool, err error) {
	_, err = c.Exec(ctx, fmt.Sprintf("KILL CONNECTION %d", sessionID), nil)
	if servererr.MySQLNumber(err) == errNoSuchSession {
		return true, nil
	}
	return false, err
}
