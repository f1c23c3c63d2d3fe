package hostpool

import (
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// usualStop is how long a server may take to let go of an interrupted call before its
// connection counts as in use again.
const usualStop = time.Second

// Hold is a connection that is in use, at one moment.
type Hold struct {
	Call   Call
	Holder Borrower
	Since  time.Time
	// Session is the server's number for it, or zero.
	Session  uint32
	Activity engine.Activity
	// Statement is the holder's latest, with its literals.
	Statement string
	// Waited is how long a running or abandoned call has had no answer.
	Waited time.Duration
	// Detached is true if it takes no slot. Its keeper may then not be using it at all.
	Detached bool
	// Stack is that of the Acquire. It needs Config.TraceAcquire.
	Stack []uintptr
}

// Call tells a request that awaits its answer from any other.
type Call struct {
	// Conn may have another holder by now.
	Conn *Conn
	Sent uint64
}

// holderNote is what the holder of a connection has last said of itself. It has a lock of its own,
// so that a call need not take the pool's.
type holderNote struct {
	mu        sync.Mutex
	activity  engine.Activity
	statement string
	sent      uint64 // the transport's count at that time
}

// Note says what the holder does from now on. An empty statement leaves the last one.
func (c *Conn) Note(activity engine.Activity, statement string) {
	n := &c.lastNote
	n.mu.Lock()
	n.activity, n.sent = activity, c.Transport.Sent()
	if statement != "" {
		n.statement = statement
	}
	n.mu.Unlock()
}

func (n *holderNote) clear() {
	n.mu.Lock()
	n.activity, n.statement = engine.Pinned, ""
	n.mu.Unlock()
}

// inUse reports whether a caller holds the connection, or has left a call on it that will not end. pool.mu is held.
func (c *Conn) inUse(now time.Time) bool {
	return c.holder != nil && (!c.stopping || now.Sub(c.leftAt) >= usualStop)
}

// hold describes a connection that is in use. pool.mu is held.
func (c *Conn) hold(now time.Time) Hold {
	n := &c.lastNote
	n.mu.Lock()
	h := Hold{Call: Call{c, c.Transport.Sent()}, Holder: c.holder, Since: c.lentAt, Session: c.session, Activity: n.activity, Statement: n.statement, Detached: c.Detached()}
	sentUnseen := h.Call.Sent != n.sent
	n.mu.Unlock()
	if stack := c.acquiredBy.Load(); stack != nil {
		h.Stack = *stack
	}
	// A wait on the socket is no proof of a call: pgx can leave a read pending, and a listener waits too.
	switch waited, waiting := c.Transport.Waited(); {
	case c.stopping:
		h.Activity, h.Waited = engine.Stopping, now.Sub(c.leftAt)
	case !waiting:
	case h.Activity == engine.Running, h.Activity == engine.RowsOpen:
		h.Activity, h.Waited = engine.Running, waited
	case h.Activity == engine.InDriver, sentUnseen:
		h.Activity, h.Waited, h.Statement = engine.InDriver, waited, ""
	}
	return h
}

// Holds returns the connections that are in use, and the detached ones that have a holder, the oldest first.
func (p *Pool) Holds() (holds []Hold) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for c := range p.allConns() {
		if c.inUse(now) {
			holds = append(holds, c.hold(now))
		}
	}
	slices.SortFunc(holds, func(a, b Hold) int { return a.Since.Compare(b.Since) })
	return holds
}

// LongHolds returns the connections that have been in use for at least limit,
// each of them once. It needs Config.TraceAcquire.
func (p *Pool) LongHolds(now time.Time, limit time.Duration) (holds []Hold) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.conns {
		if c.holder == nil || c.stopping || c.acquiredBy.Load() == nil {
			continue
		}
		if now.Sub(c.lentAt) >= limit && !c.reported {
			c.reported = true
			holds = append(holds, c.hold(now))
		}
	}
	return holds
}
