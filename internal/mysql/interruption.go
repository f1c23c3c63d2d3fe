package mysql

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sleep"
	"github.com/standfast-db/standfast/internal/wire"
)

const (
	errNoSuchSession = 1094

	firstKillPause = time.Millisecond
	lastKillPause  = 100 * time.Millisecond
)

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
	return &interruption{conn: c, on: c.expected, sessionID: c.sessionID, closed: c.transport.Closed()}
}

// interruption implements engine.Interruption.
type interruption struct {
	conn      *Conn
	on        engine.OnInterrupt
	sessionID uint32
	// closed is true if the driver has closed the socket. The server does not notice that
	// while it runs a statement, so an UPDATE that waits for a lock would commit later.
	closed bool
}

func (i *interruption) Stop(ctx context.Context, aside engine.Aside) error {
	if !i.closed && i.on.Recover {
		return nil
	}
	i.conn.transport.Abort(net.ErrClosed)
	for pause := firstKillPause; i.closed && i.sessionID != 0; pause = min(2*pause, lastKillPause) {
		var gone bool
		err := aside(ctx, func(other engine.Conn) (err error) {
			gone, err = i.endSession(other.(*Conn))
			return err
		})
		if err != nil {
			return err
		}
		if gone || sleep.For(ctx, pause) != nil {
			break
		}
	}
	return engine.ErrNotRecoverable
}

// endSession reports whether the session is gone, and kills it unless it is committing.
func (i *interruption) endSession(other *Conn) (gone bool, err error) {
	if other.sessionID == 0 {
		return false, errors.New("a proxy hides the numbers of the server's sessions")
	}
	if i.on.LetFinish {
		found, err := other.queryTable(noCancel, fmt.Sprintf("SELECT id FROM information_schema.processlist WHERE id = %d LIMIT 1", i.sessionID))
		return len(found.rows) == 0, err
	}
	_, err = other.Exec(noCancel, fmt.Sprintf("KILL CONNECTION %d", i.sessionID), nil, false)
	if errorNumber(err) == errNoSuchSession {
		return true, nil
	}
	return false, err
}

func (i *interruption) Recover(ctx context.Context) error {
	c := i.conn
	if !c.expected.Recover || !c.transport.Resume() {
		return engine.ErrNotRecoverable
	}
	// The last words override the session's completion_type.
	_, err := c.Exec(ctx, "ROLLBACK AND NO CHAIN NO RELEASE", nil, false)
	return err
}
