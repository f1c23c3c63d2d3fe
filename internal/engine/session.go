package engine

import (
	"errors"
	"fmt"
	"time"
)

// Session is a connection as its server knows it.
type Session struct {
	// BootID is that of the server's Report.
	BootID string
	// User is the one who has logged in.
	User string
	// ID is the server's number for it, or zero where a proxy hides that.
	ID uint32
	// Opened is a time by which it had logged in. It is set where numbers are used again.
	Opened time.Time
	// TxStart is set behind a pooler, where ID holds for one transaction. It is the server's time of its start.
	TxStart string
	// DatabaseID is that of the server's Report. Behind a pooler, which may move to another
	// database at any time, it too is set for one transaction only.
	DatabaseID string
}

// Orphan is a session whose client has lost it in a transaction. The server may not know
// that, and keep its locks.
type Orphan struct {
	Session
	// MayCommit is true if it has been sent a statement that commits.
	MayCommit bool
	// Marker, if not empty, is hex digits that appear in that statement and in no other.
	Marker string
}

// OtherUser returns the error for a session that is hidden from a connection, because the pool's
// user has changed since it was opened.
func OtherUser(owner, present string) error {
	return fmt.Errorf("its session belongs to the former user %q, and the user %q may not see it", owner, present)
}

// ErrStillBusy is the error of [Conn.EndSession] for an orphan that cannot safely be ended yet.
var ErrStillBusy = errors.New("the session is still at work")
