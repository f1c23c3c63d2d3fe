// Package enginetest is an engine with no server behind it, for unit tests in
// virtual time. Its connections run over a real wire.Transport, so aborts and the
// count of bytes sent work as in the product.
package enginetest

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/wire"
)

// ServerError is an error that a server has sent. Its value is its class.
type ServerError engine.Class

func (e ServerError) Error() string { return fmt.Sprintf("server error of class %d", int(e)) }

// Driver implements engine.Driver. The zero Driver connects at once, to a writer.
type Driver struct {
	mu    sync.Mutex // guards the fields below
	login time.Duration
	err   error
	dials []time.Time
	conns []*Conn
	// For EndSession.
	ended     []uint32
	busyUntil time.Time
	// BootID is that of each probe. Set it before the first connect.
	BootID string
	// Socket, if not nil, is that of the only connection. Set it before the first connect.
	Socket net.Conn
	// OnRun plays the server for Conn.Run. Set it before the first connect.
	OnRun func(*Conn, engine.Op) (engine.Result, error)
}

// KeepOrphansBusy has EndSession refuse for the given time.
func (d *Driver) KeepOrphansBusy(period time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.busyUntil = time.Now().Add(period)
}

// Ended returns the numbers of the sessions that EndSession has ended.
func (d *Driver) Ended() []uint32 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.ended)
}

// SetLogin makes each later connect take the given time, and then fail with err
// if that is not nil. An error that is no ServerError is that of the network.
func (d *Driver) SetLogin(takes time.Duration, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.login, d.err = takes, err
}

// Dials returns when each connect began, counted from since.
func (d *Driver) Dials(since time.Time) (at []time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, began := range d.dials {
		at = append(at, began.Sub(since))
	}
	return at
}

// Open returns the connections that have not been closed, oldest first.
func (d *Driver) Open() []*Conn {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.conns), func(c *Conn) bool { return c.closed.Load() })
}

// Connect implements engine.Driver.
func (d *Driver) Connect(ctx context.Context, _ dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	d.mu.Lock()
	d.dials = append(d.dials, time.Now())
	takes, failure := d.login, d.err
	d.mu.Unlock()
	if err := task.Sleep(ctx, takes); err != nil {
		return nil, err
	}
	if _, fromServer := errors.AsType[ServerError](failure); fromServer {
		return nil, failure
	}
	socket, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) {
		if d.Socket != nil {
			return d.Socket, failure
		}
		near, _ := net.Pipe()
		return sink{near}, failure
	})(ctx, "", "")
	if err != nil {
		return nil, err
	}
	c := &Conn{driver: d, transport: transport, socket: socket}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.conns = append(d.conns, c)
	return c, nil
}

// Classify implements engine.Driver.
func (*Driver) Classify(err error) engine.Class {
	class, _ := errors.AsType[ServerError](err)
	return engine.Class(class)
}

// LastWords is an error with which a server has ended a connection. Its value is the reason.
type LastWords engine.Loss

func (w LastWords) Error() string { return fmt.Sprintf("last words of kind %d", int(w)) }

// LastWords implements engine.Driver.
func (*Driver) LastWords(err error) engine.Loss {
	words, _ := errors.AsType[LastWords](err)
	return engine.Loss(words)
}

// sink is a socket that takes every write, and never has anything to read.
type sink struct{ net.Conn }

func (sink) Write(p []byte) (int, error) { return len(p), nil }

// Conn implements the part of engine.Conn that pools and sessions call themselves.
// A test plays the rest, with Send and Break.
type Conn struct {
	engine.Conn
	// Tx is what the server last said about its transaction.
	Tx bool
	// Change is what has become of it since MarkTx.
	Change engine.TxChange
	// MarkErr, CheckErr and ExecErr, if set, fail MarkTx, CheckTx and Exec.
	MarkErr, CheckErr, ExecErr error
	// OneStatement and Unread are the answers of OneStatementOnly and Busy.
	OneStatement, Unread bool
	// Silent connections answer no ping.
	Silent bool
	// PingTakes is how long the answer to a ping takes.
	PingTakes time.Duration
	// Pings counts the pings.
	Pings int
	// CloseTakes is how long the goodbye takes.
	CloseTakes time.Duration

	// StopTakes is how long the server takes to let go of an interrupted call.
	StopTakes time.Duration
	// Expected is the latest argument of Expect.
	Expected engine.OnInterrupt

	driver    *Driver
	transport *wire.Transport
	socket    net.Conn
	closed    atomic.Bool
}

// Send puts a byte on the wire.
func (c *Conn) Send() { _, _ = c.socket.Write([]byte{0}) }

// Break ends the connection as a dying host would, and returns the driver's error.
func (c *Conn) Break() error {
	c.transport.Abort(io.EOF)
	return io.EOF
}

// EndWith ends the connection from the server's side, and returns err. With io.EOF that is without a word.
func (c *Conn) EndWith(err error) error {
	c.transport.EndedBy(err)
	return err
}

// Run implements engine.Conn.
func (c *Conn) Run(_ context.Context, op engine.Op) (engine.Result, error) {
	return c.driver.OnRun(c, op)
}

// Interrupt breaks off the call as the end of its context would.
func (c *Conn) Interrupt() { c.transport.Interrupt(context.DeadlineExceeded) }

// Ping implements engine.Conn.
func (c *Conn) Ping(context.Context) (err error) {
	c.Pings++
	c.Send()
	time.Sleep(c.PingTakes)
	if c.Silent {
		_, err = c.socket.Read(make([]byte, 1)) // until the transport is aborted
	}
	return err
}

// Exec implements engine.Conn, for the ROLLBACK that a session sends by itself.
func (c *Conn) Exec(ctx context.Context, _ string, _ []driver.NamedValue) (driver.Result, error) {
	if c.ExecErr != nil {
		return nil, c.ExecErr
	}
	c.Tx = false
	return nil, c.Ping(ctx)
}

// Probe implements engine.Conn.
func (c *Conn) Probe(context.Context) (engine.Report, error) {
	return engine.Report{Writer: true, BootID: c.driver.BootID}, nil
}

// Session implements engine.Conn.
func (c *Conn) Session() engine.Session { return engine.Session{BootID: c.driver.BootID} }

// SendBegin implements engine.Conn.
func (*Conn) SendBegin() bool { return false }

// InTx implements engine.Conn.
func (c *Conn) InTx() bool { return c.Tx }

// OneStatementOnly implements engine.Conn.
func (c *Conn) OneStatementOnly() bool { return c.OneStatement }

// EndSession implements engine.Conn.
func (c *Conn) EndSession(_ context.Context, o engine.Orphan) error {
	c.driver.mu.Lock()
	defer c.driver.mu.Unlock()
	if time.Now().Before(c.driver.busyUntil) {
		return engine.ErrStillBusy
	}
	c.driver.ended = append(c.driver.ended, o.ID)
	return nil
}

// TxFailed implements engine.Conn.
func (*Conn) TxFailed() bool { return false }

// MarkTx implements engine.Conn.
func (c *Conn) MarkTx(ctx context.Context) error {
	if c.MarkErr != nil {
		return c.MarkErr
	}
	c.Change = engine.TxChange{}
	return c.Ping(ctx)
}

// CheckTx implements engine.Conn.
func (c *Conn) CheckTx(ctx context.Context) (engine.TxChange, error) {
	if c.Broken() {
		return engine.TxChange{}, net.ErrClosed
	}
	if err := cmp.Or(ctx.Err(), c.CheckErr); err != nil {
		return engine.TxChange{}, err
	}
	return c.Change, c.Ping(ctx)
}

// Busy implements engine.Conn.
func (c *Conn) Busy() bool { return c.Unread }

// Broken implements engine.Conn.
func (c *Conn) Broken() bool { return c.transport.Err() != nil }

// Reusable implements engine.Conn.
func (c *Conn) Reusable() bool { return !c.Broken() && !c.Tx }

// Expect implements engine.Conn.
func (c *Conn) Expect(on engine.OnInterrupt) { c.Expected = on }

// Interruption implements engine.Conn.
func (c *Conn) Interruption() engine.Interruption {
	if !c.transport.Interrupted() {
		return nil
	}
	return interruption{c}
}

type interruption struct{ *Conn }

func (i interruption) Stop(ctx context.Context, _ engine.Aside) error {
	return task.Sleep(ctx, i.StopTakes)
}

func (i interruption) LetsFinish() bool { return i.Expected.LetFinish }

func (i interruption) Recover(context.Context) error {
	if !i.Expected.Recover || !i.transport.Resume() {
		return engine.ErrNotRecoverable
	}
	i.Tx = false
	return nil
}

// Close implements engine.Conn.
func (c *Conn) Close() <-chan struct{} {
	time.Sleep(c.CloseTakes)
	c.closed.Store(true)
	done := make(chan struct{})
	close(done)
	return done
}

// Abandon implements engine.Conn.
func (c *Conn) Abandon() { c.closed.Store(true) }
