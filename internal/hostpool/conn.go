package hostpool

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/side"
)

// Conn is a physical connection. Its methods are for its holder.
type Conn struct {
	engine.Link
	pool       *Pool
	report     engine.Report // what its server said when it was opened
	toWriter   bool          // its host was the writer then
	session    uint32        // its number on the server, or zero where a proxy hides that
	generation uint64
	expires    time.Time
	forget     func() // takes it off EFM

	retired    atomic.Bool // it is closed on its release
	idle       atomic.Bool
	opened     atomic.Bool // report is set
	acquiredBy atomic.Pointer[[]uintptr]
	lastNote   holderNote

	// owner is empty unless the connection is private. Only its holder changes it.
	owner string
	// stop is set by its holder once a call on it has been interrupted.
	stop *stop
	// orphan is set by a holder who has given it up in a transaction.
	orphan *engine.Orphan
	// waited is how long its holder has waited for it.
	waited time.Duration

	// Guarded by pool.mu, but its holder may read them.
	holder   Borrower
	lentAt   time.Time
	idleAt   time.Time // when it was last known to work
	usedAt   time.Time // when a caller last had it, or the one that it replaces
	leftAt   time.Time // when a holder last left it with an interrupted call
	reported bool      // by LongHolds
	expired  bool      // it has been found past MaxLifetime while nobody held it
	replaced bool      // it has been retired for that reason alone
	claims   []*Claim
	stopping bool // it is busy with an interrupted call, its last holder's or another's
	closing  bool
	pinging  bool
	suspect  bool
	// detachedAt is when it was last known to work, while it is detached. Otherwise it is zero.
	detachedAt time.Time
	heard      struct { // see heardLately
		bytes uint64
		at    time.Time
	}
}

// Pool returns the pool that the connection belongs to.
func (c *Conn) Pool() *Pool { return c.pool }

// Holder returns the borrower who acquired the connection.
func (c *Conn) Holder() Borrower { return c.holder }

// Generation is that of the host when the connection was admitted.
func (c *Conn) Generation() uint64 { return c.generation }

// ToWriter reports whether the host was the writer when the connection was opened.
func (c *Conn) ToWriter() bool { return c.toWriter }

// AcceptedWrites reports whether its server did when it was opened.
func (c *Conn) AcceptedWrites() bool { return c.report.Writer }

// Release gives the connection back. It never blocks on the network.
func (c *Conn) Release() waitqueue.Use { return c.ReleaseThen(func() {}) }

// ReleaseThen is Release that calls freed once the server does no more work for the holder.
// After an interruption that is later, and on another goroutine.
func (c *Conn) ReleaseThen(freed func()) waitqueue.Use { return c.pool.release(c, freed) }

// AskedAt says that the holder's wait began before it came to this pool.
func (c *Conn) AskedAt(since time.Time) { c.waited = c.lentAt.Sub(since) }

// Retire has the connection closed when it is released.
func (c *Conn) Retire() { c.retired.Store(true) }

// retire is Retire for a reason that no claim overrules. pool.mu is held.
func (c *Conn) retire() {
	c.replaced = false
	c.Retire()
}

// Retired reports whether the connection is not to be lent again. Anyone may call it.
func (c *Conn) Retired() bool { return c.retired.Load() }

// MarkPrivate says that the holder has left state in the connection's session. From
// now on it is lent only to borrowers of the same name.
func (c *Conn) MarkPrivate() { c.owner = c.holder.Name() }

// Private reports whether a holder has called MarkPrivate.
func (c *Conn) Private() bool { return c.owner != "" }

func (c *Conn) mayServe(b Borrower) bool { return c.owner == "" || c.owner == b.Name() }

// ReportLoss tells the topology monitor that the connection has broken.
func (c *Conn) ReportLoss() hoststate.Recheck {
	return c.pool.reportFault(hoststate.Fault{Kind: hoststate.ConnLost, Server: c.Server()})
}

func (c *Conn) close() {
	c.Hangup()
	c.forget()
}

// Idle reports whether the connection lies unused in the pool. Anyone may call it.
func (c *Conn) Idle() bool { return c.idle.Load() }

// Server returns what the connection leads to, once it is open. Anyone may call it.
func (c *Conn) Server() (server engine.Server) {
	if c.opened.Load() {
		server = c.report.Server()
	}
	return server
}

// Report returns what its server said when it was opened.
func (c *Conn) Report() engine.Report { return c.report }

func (c *Conn) target() side.Target { return side.Target{Report: c.report, Account: c.Account} }

func (c *Conn) leadsTo(server engine.Server) bool { return server.Matches(c.Server()) }

// intact is the part of Broken that anyone may ask.
func (c *Conn) intact() bool { return c.Transport.Err() == nil && !c.Transport.Closed() }

// trace notes where the connection was acquired.
func (c *Conn) trace() {
	stack := make([]uintptr, 40)
	c.acquiredBy.Store(new(stack[:runtime.Callers(1, stack)]))
}
