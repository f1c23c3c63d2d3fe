package session

import "github.com/standfast-db/standfast/internal/session/callerr"

// leftState is what one caller has left in a server's session, as far as its statements show.
type leftState struct {
	// some is true if it may have left something. settings and lock are true if it has.
	some, settings, lock bool
}

// lostState is what a caller has lost with its connection.
type lostState uint8

const (
	nothingLost lostState = iota
	// stateLost is for settings, temporary tables and the like.
	stateLost
	// lockLost is for a lock that outlasts transactions.
	lockLost
)

// noteState follows a call that the server may have run.
func (s *Session) noteState(c *call) {
	text := &c.op.Text
	if c.op.Kind.Harmless() || !text.SetsState && s.link.Locks == 0 || s.link.Broken() {
		return
	}
	s.link.Locks, s.link.HasSettings = text.Locks.After(s.link.Locks), s.link.HasSettings || text.Sets
	s.left.some, s.left.settings = s.left.some || text.SetsState, s.left.settings || text.Sets
	s.left.lock = (s.left.lock || text.Locks.Takes) && s.link.Locks > 0
}

// holdsLock leaves out a lock that the open transaction has taken. If that is run again, it takes it again.
func (s *Session) holdsLock() bool { return s.left.lock && (!s.tx.managed() || s.tx.underLock) }

func (s *Session) stateAtRisk() lostState {
	switch {
	case s.holdsLock():
		return lockLost
	case s.left.some:
		return stateLost
	}
	return nothingLost
}

// unsafe keeps the error of a call that has found no new connection from being SafeToRetry, if state
// went with the last one.
func (l leftState) unsafe(err error) error {
	if !l.some {
		return err
	}
	return &callerr.Marked{Err: err}
}

// Claim returns a claim on the connection if the caller holds a lock there, or has left settings and
// those are asked for. Otherwise it returns nil.
func (s *Session) Claim(claimant uint64, settingsToo bool) Claim {
	settings := settingsToo && s.left.settings
	if s.lease == nil || !s.left.lock && !settings {
		return nil
	}
	return s.lease.Claim(claimant, s.left.lock, settings)
}
