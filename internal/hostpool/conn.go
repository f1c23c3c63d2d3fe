package hostpool

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wire"
)

const (
	// A connection idle for less than peekAfter is trusted. Up to pingAfter, it
	// is enough that the server has not hung up.
	peekAfter = time.Millisecond
	pingAfter = time.Second
)

// Conn is a physical connection. Its methods are for its holder.
type Conn struct {
	engine.Link
	pool       *Pool
	report     engine.Report // what its server said when it was opened
	toWriter   bool          // its host was the writer then
	generation uint64
	expires    time.Time
	forget     func() // takes it off EFM

	retired    atomic.Bool // it is closed on its release
	idle       atomic.Bool
	pinging    atomic.Bool // for a caller who has sent nothing yet
	acquiredBy atomic.Pointer[[]uintptr]

	// owner is empty unless the connection is private. Only its holder changes it.
	owner string

	// Guarded by pool.mu, but its holder may read them.
	holder   Borrower
	lentAt   time.Time
	idleAt   time.Time
	reported bool // by LongHolds
	closing  bool
}

// Pool returns the pool that the connection belongs to.
func (c *Conn) Pool() *Pool { return c.pool }

// Holder returns the borrower who acquired the connection.
func (c *Conn) Holder() Borrower { return c.holder }

// Generation is that of the host when the connection was admitted.
func (c *Conn) Generation() uint64 { return c.generation }

// ToWriter reports whether the host was the writer when the connection was opened.
func (c *Conn) ToWriter() bool { return c.toWriter }

// Release gives the connection back. It never blocks on the network.
func (c *Conn) Release() { c.pool.release(c) }

// Retire has the connection closed when it is released.
func (c *Conn) Retire() { c.retired.Store(true) }

// MarkPrivate says that the holder has left state in the connection's session. From
// now on it is lent only to borrowers of the same name.
func (c *Conn) MarkPrivate() { c.owner = c.holder.Name() }

func (c *Conn) mayServe(b Borrower) bool { return c.owner == "" || c.owner == b.Name() }

// ReportLoss tells the topology monitor that the connection has broken.
func (c *Conn) ReportLoss() hoststate.Recheck { return c.pool.reportFault(hoststate.ConnLost) }

func (c *Conn) close() {
	c.Hangup()
	c.forget()
}

// check reports whether a connection that has just been lent still works.
func (c *Conn) check(ctx context.Context, now time.Time) bool {
	idleFor := now.Sub(c.idleAt)
	if idleFor < peekAfter {
		return true
	}
	var err error
	switch pending := c.Transport.Peek(); {
	case pending == wire.Hangup:
		err = io.EOF
	case pending == wire.Data, idleFor > pingAfter:
		c.pinging.Store(true)
		defer c.pinging.Store(false)
		if c.retired.Load() {
			return false
		}
		err = c.Within(ctx, c.pool.cfg.ConnectTimeout, c.Ping)
	}
	if err == nil {
		return !c.retired.Load()
	}
	c.Transport.Abort(err)
	if ctx.Err() != nil { // the caller gave up, which proves nothing about the host
		c.pool.cfg.Monitor.Refresh()
		return false
	}
	if errors.Is(err, engine.ErrSilent) {
		// A firewall that has dropped this connection has dropped the other idle ones.
		c.pool.mu.Lock()
		c.pool.discardIdle()
		c.pool.mu.Unlock()
	}
	c.ReportLoss()
	return false
}

// trace notes where the connection was acquired.
func (c *Conn) trace() {
	stack := make([]uintptr, 40)
	c.acquiredBy.Store(new(stack[:runtime.Callers(1, stack)]))
}
