package postgres

import (
	"cmp"
	"context"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	// A cancel request is sent again and again, with growing pauses. It is lost if it
	// overtakes its statement, or if a balancer sends it to another server.
	firstCancelPause = 50 * time.Millisecond
	lastCancelPause  = 250 * time.Millisecond
	// cancelGrace is how long a request is waited for once its statement has ended.
	cancelGrace = time.Second
	// poolerGrace is how long a pooler is given to hang up.
	poolerGrace = time.Second
	// harmless lists the types of the messages that pgx may miss: results, errors and
	// notices. Others tell of state that it tracks, such as a new prepared statement.
	harmless = "123CDEINTn"
)

// Expect implements engine.Conn.
func (c *Conn) Expect(on engine.OnInterrupt) {
	if c.expected != on {
		c.expected = on
		// A pooler drops a statement from its queue only if the client hangs up.
		c.stream.mayAnswer.Store(on.Recover && c.direct)
		c.cancels.barred.Store(on.LetFinish)
	}
}

// Interruption implements engine.Conn.
func (c *Conn) Interruption() engine.Interruption {
	closed := c.pgx.IsClosed()
	if closedAtDeadline := closed && c.transport.TimedOut(); !closedAtDeadline && !c.transport.Interrupted() {
		return nil
	}
	c.interrupted = true
	return &interruption{conn: c, on: c.expected, closed: closed, answerPending: c.stream.answerPending.Load()}
}

// interruption implements engine.Interruption. Stop leaves pgx's state alone, as the
// holder may still read it.
type interruption struct {
	conn *Conn
	on   engine.OnInterrupt
	// closed is true if pgx has given the connection up, and answerPending if the stream has
	// answered in the server's place. With neither, no statement was under way.
	closed, answerPending bool
}

func (i *interruption) LetsFinish() bool { return i.on.LetFinish }

func (i *interruption) Stop(ctx context.Context, _ engine.Aside) error {
	switch {
	case i.closed:
		i.awaitHangup(ctx)
		return engine.ErrNotRecoverable
	case i.answerPending:
		return i.awaitAnswer(ctx)
	case !i.on.Recover:
		return engine.ErrNotRecoverable
	}
	return nil
}

// awaitHangup waits while pgx sends one cancel request and reads until the server hangs up.
func (i *interruption) awaitHangup(ctx context.Context) {
	c := i.conn
	c.transport.Resume()
	if !c.direct { // a pooler does not hang up on a client in its queue, but will not run the statement
		defer time.AfterFunc(poolerGrace, func() { c.transport.Abort(net.ErrClosed) }).Stop()
	}
	done := c.pgx.PgConn().CleanupDone()
	select {
	case <-done:
		if !c.cancels.dialled.Load() { // as after a COPY that could not be written
			_ = c.cancel(ctx)
		}
	case <-time.After(firstCancelPause):
		_ = i.cancelUntil(ctx, done) // the connection is closed in any case
	}
}

// awaitAnswer cancels the statement, and reads the server's answer to it.
func (i *interruption) awaitAnswer(ctx context.Context) error {
	c := i.conn
	c.transport.Resume() // or the read fails
	answer := task.Start(ctx, func(context.Context) (inStep bool) {
		inStep = true
		err := c.stream.readToReady(func(kind byte) {
			inStep = c.noteAnswer(kind) == nil && inStep && strings.IndexByte(harmless, kind) >= 0
		})
		return inStep && err == nil
	})
	if cancelErr := i.cancelUntil(ctx, answer.Done()); !answer.Wait() || cancelErr != nil {
		return engine.ErrNotRecoverable
	}
	return nil
}

// cancelUntil sends cancel requests until done is closed. It returns an error if one of
// them may still be on its way.
func (i *interruption) cancelUntil(ctx context.Context, done <-chan struct{}) (err error) {
	if i.on.LetFinish {
		<-done
		return nil
	}
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	defer task.StartJob(func(watcher context.Context) {
		<-done
		_ = task.Sleep(watcher, cancelGrace)
		giveUp()
	}).Stop()
	for pause := firstCancelPause; ; pause = min(2*pause, lastCancelPause) {
		err = cmp.Or(i.conn.cancel(ctx), err)
		select {
		case <-done:
			return err
		// Behind a round robin, two cancels that keep their order can miss each time. So the pauses differ widely.
		case <-time.After(firstCancelPause/2 + machine.Below(i.conn.driver.settings.Machine, pause)):
		}
	}
}

func (i *interruption) Recover(ctx context.Context) error {
	c := i.conn
	if !c.expected.Recover || c.pgx.IsClosed() || c.Busy() || !c.transport.Resume() {
		return engine.ErrNotRecoverable
	}
	if i.answerPending {
		if err := c.emptyRoundTrip(ctx); err != nil {
			return err
		}
	}
	if c.InTx() {
		if err := c.pgx.PgConn().Exec(ctx, "rollback").Close(); err != nil {
			return err
		}
	}
	c.stream.answerPending.Store(false)
	c.cancels.dialled.Store(false)
	c.interrupted = false
	return nil
}

// emptyRoundTrip uses up a cancel that has reached the backend late, and shows that no other
// answer is on its way or lies unread in pgx. It also tells pgx the true transaction status.
func (c *Conn) emptyRoundTrip(ctx context.Context) error {
	conn := c.pgx.PgConn()
	conn.Frontend().SendQuery(&pgproto3.Query{String: ";"})
	if err := conn.Frontend().Flush(); err != nil {
		return err
	}
	if message, err := conn.ReceiveMessage(ctx); err != nil {
		return err
	} else if _, empty := message.(*pgproto3.EmptyQueryResponse); !empty {
		return engine.ErrNotRecoverable
	}
	message, err := conn.ReceiveMessage(ctx)
	if _, ready := message.(*pgproto3.ReadyForQuery); err == nil && !ready {
		return engine.ErrNotRecoverable
	}
	return err
}
