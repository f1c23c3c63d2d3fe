package engine

import (
	"fmt"
	"strings"
	"time"
)

// MaxWaits bounds the sessions that one question is about.
const MaxWaits = 64

// WaitsQuery chooses the sessions for [Conn.Waits].
type WaitsQuery struct {
	// Sessions are the server's numbers. Where those are hidden it is empty, and stands for all of
	// the user's sessions whose statement has run for AtLeast.
	Sessions []uint32
	// AtLeast is also how long the holder of a lock must have waited for a standby, for that to be the cause.
	AtLeast time.Duration
}

// List returns Sessions for an IN.
func (q WaitsQuery) List() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(q.Sessions), "[]"), " ", ", ")
}

// WaitKind is what a session waits for. A later kind explains more than an earlier one.
type WaitKind int

// The kinds.
const (
	// ForWork is anything else: the processor, the disk, a sleep.
	ForWork WaitKind = iota
	// ForSessionLock is an advisory lock that outlasts transactions, such as a leader holds.
	ForSessionLock
	ForLock
	// ForStandby is a commit that a synchronous standby has yet to confirm.
	ForStandby
)

// Wait is a session that is running a statement.
type Wait struct {
	Session uint32
	Kind    WaitKind
	// What names the lock, as in "a row lock", or else has the server's own word for the work. It may be empty.
	What string
}

// Waits is a server's answer to a WaitsQuery.
type Waits struct {
	// Sessions leaves out those that are idle or gone.
	Sessions []Wait
	// Blocker is nil unless a session waits for a lock, and the server says who holds it.
	Blocker *Blocker
	// NoStandby is true if a commit would wait for a synchronous standby, and too few are connected.
	NoStandby bool
}

// Blocker is the session at the head of a queue for a lock. What the user may not see of it is zero.
type Blocker struct {
	// Session is zero for a prepared transaction.
	Session                  uint32
	User, Application, State string
	TxAge                    time.Duration
}
