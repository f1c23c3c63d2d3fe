package dbmodel

import (
	"slices"
	"strings"
	"time"
)

const quotedTable = `"public"."` + commitTable + `"`

// The starts of statements that the library sends, for [Pair.On] and [Pair.Log].
const (
	Marker       = "insert into " + quotedTable + " (id, applied) values"
	Tombstone    = "insert into " + quotedTable + " (id, applied) select"
	ReadMarker   = "select applied from"
	ReadHeader   = "select format_version"
	WriteHeader  = "insert into " + quotedTable + " (id, applied, format_version"
	UpdateHeader = "update " + quotedTable
	AskAboutTx   = "select pg_catalog.txid_current_if_assigned()"
	ListRows     = "select id from " + quotedTable
	RemoveRows   = "delete from " + quotedTable
	Probe        = "select case when pg_catalog.pg_is_in_recovery()"
	Ping         = "-- ping"
)

// Fault is what happens to one statement. The zero Fault lets it run.
type Fault struct {
	// before runs in its place if it returns an error.
	before func(*client) error
	then   func()
}

// script is the faults that wait for their statements, and the log of those that have run.
type script struct {
	faults []scriptedFault
	logs   bool
	log    []string
}

type scriptedFault struct {
	prefix string
	Fault
}

// scripted is what a fault has set on a connection.
type scripted struct {
	mute bool
	// late is true while a statement is still on its way, so that a cancel misses it.
	late    bool
	lastRow *int
	then    func()
}

// Then returns f with a function that is called before the client learns of the fault.
func (f Fault) Then(do func()) Fault {
	f.then = do
	return f
}

// Times returns f so many times.
func (f Fault) Times(n int) []Fault { return slices.Repeat([]Fault{f}, n) }

// LoseRequest closes the connection, and the statement does not run.
func LoseRequest() Fault { return Fault{before: func(*client) error { return errEnded }} }

// LoseReply runs the statement and those sent with it, and closes the connection in place of an answer.
func LoseReply() Fault {
	return Fault{before: func(c *client) error { c.mute = true; return nil }}
}

// HangUpAfter closes the connection after so many rows of the statement's result. Its transaction does not commit.
func HangUpAfter(rows int) Fault {
	return Fault{before: func(c *client) error { c.lastRow = &rows; return nil }}
}

// Fail answers with an error of that SQLSTATE.
func Fail(code string) Fault { return Fault{before: func(*client) error { return refusal(code) }} }

// Fatal is Fail that also closes the connection.
func Fatal(code string) Fault {
	return Fault{before: func(*client) error { return fatal(code) }}
}

// Crash closes the connection without a word. The host ends its other sessions, and tells them why.
func Crash() Fault {
	return Fault{before: func(c *client) error {
		for _, other := range c.node.run.sessions {
			if other != c.session {
				other.end(fatal("57P02"))
			}
		}
		return errEnded
	}}
}

// Delay has the statement take so long, unless it is cancelled.
func Delay(d time.Duration) Fault { return Fault{before: func(c *client) error { return c.sleep(d) }} }

// DeliverLate closes the connection for the client at once. The server keeps the session, and runs
// the statement and those sent with it after d, unless the session has been ended.
func DeliverLate(d time.Duration) Fault {
	return Fault{before: func(c *client) error {
		c.callThen()
		_ = c.socket.CloseWrite() // it never fails
		c.late = true
		return c.sleep(d)
	}}
}

// sleep is the session's, if the connection has one.
func (c *client) sleep(d time.Duration) error {
	if c.session == nil {
		return c.await(c.after(d))
	}
	return c.session.sleep(d)
}

// admit applies the first fault that waits for a statement, and logs the statement if it is to run.
func (c *client) admit(statement string) error {
	s := &c.script
	if i := slices.IndexFunc(s.faults, func(f scriptedFault) bool { return strings.HasPrefix(statement, f.prefix) }); i >= 0 {
		f := s.faults[i]
		s.faults, c.then = slices.Delete(s.faults, i, i+1), f.then
		if f.before != nil {
			if err := f.before(c); err != nil {
				return err
			}
		}
	}
	if s.logs {
		s.log = append(s.log, statement)
	}
	return nil
}

func (c *client) callThen() {
	if then := c.then; then != nil {
		c.then = nil
		c.unlocked(then)
	}
}
