package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"reflect"
	"sync"
	"time"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

// Flags of the server's status word.
const (
	statusInTx       = 1
	statusAutocommit = 2
)

var errBusy = errors.New("the connection is busy: close the open rows first")

// noCancel is the context passed to go-sql-driver. Conn watches the caller's
// context itself, because the driver ignores it in Commit, Rollback and
// Rows.Close, and elsewhere spends two goroutine switches on it.
var noCancel = context.Background()

type rawConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.Validator
}

// Conn implements engine.Conn.
type Conn struct {
	driver    *Driver
	transport *wire.Transport
	// sessionID is the server's number for the connection, or zero if it is not safe to kill by it.
	sessionID uint32
	user      string // as user@host
	greeting  *greeting
	expected  engine.OnInterrupt
	// last is what the latest statement that may have been sent can commit.
	last commitRisk
	tx   driver.Tx // the latest

	mu  sync.Mutex // held while the driver runs, so that Abandon can wait for it
	raw rawConn
	// status is the driver's private copy of the server's status word: the only
	// sign of a raw BEGIN that costs no round trip.
	status   reflect.Value
	server   server
	counters txCounters // at the last MarkTx or CheckTx
	// idleSince is when the last call in a transaction ended, and idleFor how long
	// before the present call that was.
	idleSince time.Time
	idleFor   time.Duration

	// What one probe keeps for the next.
	boot        boot
	replication replication
	groupDenied error // why the user cannot read the members of the group

	cache           cache
	multiStatements bool
	busy            bool // open rows or Raw are using the connection, so nothing else may write to it
}

func newConn(raw rawConn, transport *wire.Transport, d *Driver) *Conn {
	return &Conn{
		driver:    d,
		transport: transport,
		raw:       raw,
		status:    reflect.ValueOf(raw).Elem().FieldByName("status"),
	}
}

func (c *Conn) setUp(ctx context.Context) (err error) {
	if !c.status.CanUint() {
		return &engine.Refusal{Err: errors.New("this version of go-sql-driver/mysql hides the transaction status; use v1.11 or update Standfast")}
	}
	if c.server, err = c.readServer(ctx); err != nil {
		return err
	}
	// The server's defaults or its init_connect may have turned autocommit off, or begun a
	// transaction. On MySQL the status word of a new session can say "on" even then.
	if !c.server.autocommit || c.status.Uint()&statusAutocommit == 0 {
		_, err = c.Exec(ctx, "SET autocommit = 1", nil)
	}
	if err == nil && c.InTx() {
		_, err = c.Exec(ctx, "COMMIT AND NO CHAIN NO RELEASE", nil)
	}
	return err
}

// checkReady returns the reason why no call can start, or nil. c.mu must be held.
func (c *Conn) checkReady(ctx context.Context) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case c.Broken():
		return gomysql.ErrInvalidConn
	case c.busy, !c.raw.IsValid():
		return errBusy
	}
	c.endIdle()
	return nil
}

// run calls the driver until ctx ends.
func (c *Conn) run(ctx context.Context, call func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkReady(ctx); err != nil {
		return err
	}
	defer c.unwatch(c.watch(ctx))
	defer c.startIdle()
	return c.handleError(ctx, call())
}

// handleError updates the connection's state after a driver error, and returns
// the error to report. c.mu must be held.
func (c *Conn) handleError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	err = c.checkIdleTimeout(c.checkGaleraDeadlock(withoutBadConn(err)))
	switch class := c.driver.Classify(err); {
	case class == engine.Lost, class == engine.TooLarge, class == engine.Expired, errors.Is(err, gomysql.ErrInvalidConn),
		errors.Is(err, gomysql.ErrPktSync), errors.Is(err, gomysql.ErrMalformPkt):
		c.transport.Abort(err)
	case class != engine.Client:
		// An error packet has no status word, so ping to refresh it. A deadlock or a
		// lock timeout can end a transaction, and a failed CALL may have left one
		// open.
		if c.raw.Ping(noCancel) != nil {
			c.transport.Abort(err)
		}
		return err
	}
	if ctx.Err() != nil && c.Broken() {
		return ctx.Err()
	}
	return err
}

func (c *Conn) begin(ctx context.Context, opts driver.TxOptions) error {
	return c.run(ctx, func() error {
		c.last = commitsAnything // BEGIN commits what is open
		tx, err := c.raw.BeginTx(noCancel, opts)
		if err != nil {
			return err
		}
		if c.tx = tx; c.server.completes {
			c.tx = plainEnd{c.raw}
		}
		return nil
	})
}

// SendBegin implements engine.Conn. The driver cannot send two statements at once, so none waits.
func (*Conn) SendBegin() bool { return false }

// BeginOwn implements engine.Conn.
func (c *Conn) BeginOwn(ctx context.Context) (engine.Session, error) {
	return c.Session(), c.begin(ctx, driver.TxOptions{})
}

// plainEnd ends a transaction whatever the session's completion_type. CHAIN would begin another,
// in which the next writes are lost, and RELEASE would hang up.
type plainEnd struct{ conn rawConn }

func (p plainEnd) Commit() error   { return p.end("COMMIT") }
func (p plainEnd) Rollback() error { return p.end("ROLLBACK") }

func (p plainEnd) end(verb string) error {
	_, err := p.conn.ExecContext(noCancel, verb+" AND NO CHAIN NO RELEASE", nil)
	return err
}

// end calls the transaction's Commit or Rollback.
func (c *Conn) end(ctx context.Context, call func() error) error {
	err := c.run(ctx, call)
	if err != nil && c.InTx() {
		c.transport.Abort(err) // the only way left to end the transaction
	}
	return err
}

// Ping implements engine.Conn.
func (c *Conn) Ping(ctx context.Context) error {
	return c.run(ctx, func() error { return c.raw.Ping(noCancel) })
}

// lend gives use the driver's connection. It holds no lock, as use may block on anything.
func (c *Conn) lend(ctx context.Context, use func(driver.Conn) error) error {
	defer c.unwatch(c.watch(ctx))
	c.mu.Lock()
	c.cache.trim(0)
	c.busy, c.last = true, commitsAnything
	c.mu.Unlock()
	err := use(c.raw)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.busy = false
	return c.handleError(ctx, err)
}

// Session implements engine.Conn.
func (c *Conn) Session() engine.Session {
	return engine.Session{BootID: c.boot.id(), User: c.user, ID: c.sessionID}
}

// BootID implements engine.Conn.
func (c *Conn) BootID(ctx context.Context) (string, error) {
	report, err := c.Probe(ctx)
	return report.BootID, err
}

// OneStatementOnly implements engine.Conn.
func (c *Conn) OneStatementOnly() bool { return !c.multiStatements }

// InTx implements engine.Conn.
func (c *Conn) InTx() bool { return c.status.Uint()&statusInTx != 0 }

// Busy implements engine.Conn.
func (c *Conn) Busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.busy
}

// Broken implements engine.Conn.
func (c *Conn) Broken() bool { return c.transport.Err() != nil || c.transport.Closed() }

// Reusable implements engine.Conn. With autocommit off, the next caller's
// writes would never be committed.
func (c *Conn) Reusable() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.Broken() && !c.busy && c.status.Uint()&(statusInTx|statusAutocommit) == statusAutocommit && c.raw.IsValid()
}

var alreadyClosed = func() chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}()

// Close implements engine.Conn.
func (c *Conn) Close() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.driver.stmtLimit.unregister(c)
	c.raw.Close()
	return alreadyClosed
}

// Abandon implements engine.Conn.
func (c *Conn) Abandon() { c.Close() }
