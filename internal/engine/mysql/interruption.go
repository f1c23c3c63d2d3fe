package mysql

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/wire"
)

const (
	errNoSuchSession = 1094

	firstKillPause = time.Millisecond
	lastKillPause  = 100 * time.Millisecond
)

var errUnknownSession = errors.New("a proxy hides the server's number for the session, or a restart could not be seen")

// watch interrupts the transport when ctx ends, until the result is passed to unwatch.
func (c *Conn) watch(ctx context.Context) *wire.Watch {
	if ctx.Done() == nil {
		return nil
	}
	return c.transport.Watch(ctx)
}

func (c *Conn) unwatch(w *wire.Watch) {
	// The driver closes the socket when a read or write fails. If it is open, the
	// context has ended too late to matter.
	if w != nil && w.Stop() {
		c.transport.Resume()
	}
}

// Expect implements engine.Conn.
func (c *Conn) Expect(on engine.OnInterrupt) { c.expected = on }

// Interruption implements engine.Conn.
func (c *Conn) Interruption() engine.Interruption {
	if !c.transport.Interrupted() {
		return nil
	}
	i := &interruption{conn: c, recovers: c.expected.Recover, session: c.Session(), closed: c.transport.Closed(), mayCommit: c.mayCommit()}
	i.letsFinish.Store(c.expected.LetFinish)
	return i
}

// commitRisk says whether a statement may commit, inside a transaction and outside one.
type commitRisk struct{ inTx, alone bool }

var commitsAnything = commitRisk{true, true}

func riskOf(text *sqltext.Summary) commitRisk {
	return commitRisk{inTx: text.Effect.MayCommit || text.Effect.Opaque, alone: !text.StartsWith("select", "show") || text.MayBeSeveral}
}

// mayCommit reports whether the last statement may go on to commit.
func (c *Conn) mayCommit() bool {
	if c.InTx() {
		return c.last.inTx
	}
	return c.last.alone
}

// interruption implements engine.Interruption.
type interruption struct {
	conn                *Conn
	session             engine.Session
	recovers, mayCommit bool
	// closed is true if the driver has closed the socket. The server does not notice that
	// while it runs a statement, so an UPDATE that waits for a lock would commit later.
	closed     bool
	letsFinish atomic.Bool
	killed     bool
}

func (i *interruption) LetsFinish() bool { return i.letsFinish.Load() }

func (i *interruption) Stop(ctx context.Context, aside engine.Aside) error {
	if !i.closed && i.recovers {
		return nil
	}
	i.conn.transport.Abort(net.ErrClosed)
	for pause := firstKillPause; i.closed; pause = min(2*pause, lastKillPause) {
		if i.session.ID == 0 {
			return errUnknownSession
		}
		var gone bool
		err := aside(ctx, func(other engine.Conn) (err error) {
			gone, err = i.endSession(other.(*Conn))
			return err
		})
		if gone || errors.Is(err, engine.ErrRunEnded) {
			break
		}
		if err = cmp.Or(err, task.Sleep(ctx, pause)); err != nil {
			return err
		}
	}
	return engine.ErrNotRecoverable
}

// endSession reports whether the session is gone, and kills it if that is safe.
func (i *interruption) endSession(other *Conn) (gone bool, err error) {
	if other.sessionID == 0 {
		return false, errUnknownSession
	}
	if !i.killed && !i.LetsFinish() {
		safe, err := i.safeToKill(other)
		if err != nil {
			return false, err
		}
		i.letsFinish.Store(!safe)
	}
	if i.LetsFinish() {
		process, err := other.findProcess(noCancel, i.session)
		return err == nil && process == nil, err
	}
	i.killed = true
	return other.kill(noCancel, i.session.ID)
}

// safeToKill reports whether a kill is sure to harm no other session.
//
// Under semi-synchronous replication one session waits for the replica on behalf of all that
// commit with it. If it has been killed it does not wait, and they are all told that their
// writes are safe. No look beforehand can rule out that it is about to commit.
func (i *interruption) safeToKill(other *Conn) (bool, error) {
	found, err := other.queryTable(noCancel, `SHOW GLOBAL VARIABLES WHERE Variable_name IN
		('rpl_semi_sync_master_enabled', 'rpl_semi_sync_source_enabled', 'rpl_semi_sync_master_wait_point')`)
	variable := found.byName
	semiSync := variable("rpl_semi_sync_master_enabled") == "ON" || variable("rpl_semi_sync_source_enabled") == "ON"
	eachWaitsAlone := other.server.mariaDB && variable("rpl_semi_sync_master_wait_point") == "AFTER_COMMIT"
	if err != nil || !semiSync || eachWaitsAlone {
		return err == nil, err
	}
	if i.mayCommit {
		return false, nil
	}
	process, err := other.findProcess(noCancel, i.session)
	if process == nil {
		return err == nil, err
	}
	state := strings.ToLower(process.state) // a SELECT commits too if a function in it writes
	return !strings.Contains(state, "semi-sync") && !strings.Contains(state, "commit"), nil
}

func (i *interruption) Recover(ctx context.Context) error {
	c := i.conn
	if !c.expected.Recover || !c.transport.Resume() {
		return engine.ErrNotRecoverable
	}
	// The last words override the session's completion_type.
	_, err := c.Exec(ctx, "ROLLBACK AND NO CHAIN NO RELEASE", nil)
	return err
}
