package pgmodel

import (
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// The starts of statements that the library sends, for [Cluster.On] and [Cluster.Log].
const (
	Marker       = "insert into " + commitTable + " (id, applied) values"
	Tombstone    = "insert into " + commitTable + " (id, applied) select"
	ReadMarker   = "select applied from"
	ReadHeader   = "select format_version"
	WriteHeader  = "insert into " + commitTable + " (id, applied, format_version"
	UpdateHeader = "update " + commitTable
	AskAboutTx   = "select pg_catalog.txid_current_if_assigned()"
	ListRows     = "select id from " + commitTable
	RemoveRows   = "delete from " + commitTable
	Probe        = "select case when pg_catalog.pg_is_in_recovery()"
	Ping         = "-- ping"
)

// Fault is what happens to one statement. The zero Fault lets it run.
type Fault struct {
	// before runs in its place if it returns an error.
	before func(*session) error
	then   func()
}

type scripted struct {
	prefix string
	Fault
}

// On gives the next statements that start with prefix one fault each. prefix is written as in [Cluster.Log].
func (c *Cluster) On(prefix string, faults ...Fault) {
	c.change(func() {
		for _, f := range faults {
			c.faults = append(c.faults, scripted{prefix, f})
		}
	})
}

// Then returns f with a function that is called before the client learns of the fault.
func (f Fault) Then(do func()) Fault {
	f.then = do
	return f
}

// Times returns f so many times.
func (f Fault) Times(n int) []Fault { return slices.Repeat([]Fault{f}, n) }

// LoseRequest closes the connection, and the statement does not run.
func LoseRequest() Fault { return Fault{before: func(*session) error { return errEnded }} }

// LoseReply runs the statement and those sent with it, and closes the connection in place of an answer.
func LoseReply() Fault {
	return Fault{before: func(s *session) error { s.mute = true; return nil }}
}

// HangUpAfter closes the connection after so many rows of the statement's result. Its transaction does not commit.
func HangUpAfter(rows int) Fault {
	return Fault{before: func(s *session) error { s.lastRow = &rows; return nil }}
}

// Fail answers with an error of that SQLSTATE.
func Fail(code string) Fault { return Fault{before: func(*session) error { return failure(code) }} }

// Fatal is Fail that also closes the connection.
func Fatal(code string) Fault {
	return Fault{before: func(*session) error { return &serverError{"FATAL", code} }}
}

// Crash closes the connection without a word. The host ends its other sessions, and tells them why.
func Crash() Fault {
	return Fault{before: func(s *session) error {
		for _, other := range s.sessions {
			if other != s && other.host == s.host {
				other.backend.Send(&pgproto3.ErrorResponse{Severity: "FATAL", SeverityUnlocalized: "FATAL", Code: "57P02"})
				_ = other.backend.Flush() // the connection closes in any case
				other.end()
			}
		}
		return errEnded
	}}
}

// Delay has the statement take so long, unless it is cancelled.
func Delay(d time.Duration) Fault { return Fault{before: func(s *session) error { return s.sleep(d) }} }

// DeliverLate closes the connection for the client at once. The server keeps the session, and runs
// the statement and those sent with it after d, unless the session has been ended.
func DeliverLate(d time.Duration) Fault {
	return Fault{before: func(s *session) error {
		s.callThen()
		s.input = s.socket.takeUnread()
		s.clientLeft = true
		return s.sleep(d)
	}}
}

// admit applies the first fault that waits for a statement, and logs the statement if it is to run.
func (s *session) admit(statement string) error {
	if i := slices.IndexFunc(s.faults, func(f scripted) bool { return strings.HasPrefix(statement, f.prefix) }); i >= 0 {
		f := s.faults[i]
		s.faults, s.then = slices.Delete(s.faults, i, i+1), f.then
		if f.before != nil {
			if err := f.before(s); err != nil {
				return err
			}
		}
	}
	s.log = append(s.log, statement)
	return nil
}

func (s *session) callThen() {
	if then := s.then; then != nil {
		s.then = nil
		s.unlocked(then)
	}
}
