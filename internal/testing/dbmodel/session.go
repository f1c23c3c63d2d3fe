package dbmodel

import (
	"errors"
	"time"
)

// session is a server's side of one connection, which may be a pooler's.
type session struct {
	*Cluster
	node    *Node
	run     *run
	id      uint32
	started time.Time
	// client is nil while it lies idle in a pooler.
	client *client

	tx transaction
	// readOnly is default_transaction_read_only.
	readOnly bool
	// insertID is MySQL's insert_id: the next key that it generates in any table, or zero.
	insertID int64
	// used has the tables that it has run statements on.
	used map[string]bool

	state state
	// text is that of its latest request, and wants the row that it has last asked to lock.
	text  string
	wants rowID

	ended, cancelled bool
	// doomed is true if it is to end as soon as a standby has confirmed its commit.
	doomed bool
}

// state is what a session waits for. A statement that need not wait takes no time.
type state int

const (
	idle state = iota
	sleeping
	awaitingLock
	awaitingStandby
)

func (n *Node) newSession() *session {
	c := n.cluster
	counter := &n.run.lastID
	if c.isPostgres() {
		counter = &c.lastID
	}
	*counter++
	s := &session{Cluster: c, node: n, run: n.run, id: *counter, started: c.clock(), used: map[string]bool{}}
	n.run.sessions[s.id] = s
	return s
}

// end rolls back and closes the connection. Anyone may call it. lastWords may be nil.
func (s *session) end(lastWords *failure) {
	if s.ended {
		return
	}
	s.ended = true
	s.endTx()
	delete(s.run.sessions, s.id)
	if s.client != nil {
		s.client.sessionEnded(lastWords)
	}
	s.changed.Broadcast()
}

// kill is end by another session. MySQL cannot end one that waits for a replica, but MariaDB can.
func (s *session) kill() {
	if s.state == awaitingStandby && s.opts.Flavour == MySQL {
		s.doomed = true
		s.client.hangUp(nil)
		return
	}
	s.end(errTerminated)
}

// await waits until done returns true and the server is not frozen. A cancel ends the wait too.
func (s *session) await(state state, done func() bool) error {
	s.state, s.cancelled = state, false
	defer func() { s.state = idle }()
	for ; ; s.changed.Wait() {
		switch {
		case s.ended:
			return errEnded
		case s.run.frozen > 0:
		case s.cancelled && state != idle:
			return errCancelled
		case done():
			if s.doomed {
				return errEnded
			}
			return nil
		}
	}
}

func (s *session) sleep(d time.Duration) error { return s.await(sleeping, s.after(d)) }

// execute runs a statement in the session's transaction.
func (s *session) execute(st *statement, args []string) (result, error) {
	if s.opts.Trace != nil {
		s.opts.Trace(s.node, s.id, execution{st.text, args})
	}
	if s.tx.failed && !st.endsFailedTx {
		return result{}, errInFailedTx
	}
	s.startTx()
	before := len(s.tx.changes)
	r, err := st.run(scope{session: s, args: args})
	if err != nil && !s.isPostgres() { // there an error undoes only its statement, but for a deadlock
		if s.undoTo(before); errors.Is(err, errDeadlock) {
			s.endTx()
		}
	}
	return r, err
}
