package dbmodel

import (
	"iter"
	"slices"
	"time"
)

// transaction is a session's work that has not committed. Outside a BEGIN it lasts for one request.
// Each statement sees all that has been committed before it, as under READ COMMITTED.
type transaction struct {
	began                  time.Time // zero before its first statement
	open, failed, readOnly bool
	// noWait is synchronous_commit = off.
	noWait bool
	// role is empty for the login's own.
	role string

	changes []change
	// wrote stays true when its changes are undone. logs is true if its commit is logged even so.
	wrote, logs bool
	locked      []rowID
	savepoints  []savepoint
	// logged is set while its commit waits for a standby.
	logged *record
}

type rowID struct{ table, key string }

func (s *session) startTx() {
	if s.tx.began.IsZero() {
		s.tx.began = s.clock()
		s.tx.readOnly = s.readOnly || s.isPostgres() && s.node.refusesWrites()
	}
}

func (n *Node) refusesWrites() bool { return n.standby || n.readOnly }

func (s *session) checkWritable() error {
	switch {
	case s.tx.readOnly:
		return errReadOnlyTx
	case s.node.standby, s.node.readOnly && !s.isPostgres():
		return errReadOnly
	}
	return nil
}

func (s *session) add(c change) {
	s.tx.changes = append(s.tx.changes, c)
	s.noteWrite()
}

func (s *session) noteWrite() { s.tx.wrote, s.tx.logs = true, s.tx.logs || s.isPostgres() }

// table returns one as the transaction sees it. Its rows are those that have been committed.
func (s *session) table(name string) (*table, error) {
	t := s.node.data[name]
	for _, c := range s.tx.changes {
		switch {
		case c.kind == putRow, c.kind == deleteRow, c.schema.name != name:
		case c.kind == dropTable:
			t = nil
		case c.kind == truncateTable, t == nil:
			t = &table{schema: c.schema}
		}
	}
	if t == nil {
		return nil, errNoTable
	}
	return t, nil
}

// row returns nil if there is none with that key.
func (s *session) row(t *table, key string) row {
	for _, c := range slices.Backward(s.tx.changes) {
		switch {
		case c.row == nil, c.row[0] != key, c.schema.name != t.name:
		case c.kind == deleteRow:
			return nil
		default:
			return c.row
		}
	}
	return t.rows[key]
}

// rows yields all that the transaction sees, in any order.
func (s *session) rows(t *table) iter.Seq[row] {
	own := map[string]change{}
	for _, c := range s.tx.changes {
		if c.row != nil && c.schema.name == t.name {
			own[c.row[0]] = c
		}
	}
	return func(yield func(row) bool) {
		for key, r := range t.rows {
			if _, changed := own[key]; !changed && !yield(r) {
				return
			}
		}
		for _, c := range own {
			if c.kind == putRow && !yield(c.row) {
				return
			}
		}
	}
}

// lock waits for any other transaction that has locked the key, and keeps it until this one ends.
func (s *session) lock(t *table, key string) error {
	id, locks := rowID{t.name, key}, s.run.locks
	if locks[id] == s {
		return nil
	}
	for holder := locks[id]; holder != nil && holder.state == awaitingLock; holder = locks[holder.wants] {
		if locks[holder.wants] == s {
			return errDeadlock
		}
	}
	s.wants = id
	if err := s.await(awaitingLock, func() bool { return locks[id] == nil }); err != nil {
		return err
	}
	locks[id], s.tx.locked = s, append(s.tx.locked, id)
	return nil
}

// Commit is one that a node has logged.
type Commit struct {
	Node *Node
	// Sent is when the client wrote the request that has made it. It is zero for [Node.Exec].
	Sent    time.Time
	changes []change
}

// Values returns those of one column, in the rows of a table that it has inserted or updated.
func (c Commit) Values(table, column string) (values []string) {
	for _, change := range c.changes {
		if change.kind == putRow && change.schema.name == table {
			values = append(values, change.row[change.schema.index(column)])
		}
	}
	return values
}

// commit ends the transaction. Its locks last, and others do not see it, until a standby has confirmed it.
func (s *session) commit() error {
	defer s.endTx()
	n := s.node
	if s.tx.failed || len(s.tx.changes) == 0 && !s.tx.logs {
		return nil
	}
	if n.standby || n.readOnly && !s.isPostgres() {
		return errReadOnly
	}
	s.tx.logged = n.append(s.tx.changes)
	end := len(n.log)
	if tell := s.opts.Committed; tell != nil {
		commit := Commit{Node: n, changes: s.tx.changes}
		if s.client != nil {
			commit.Sent = s.client.socket.SentAt()
		}
		tell(commit)
	}
	s.replicate()
	err := s.await(awaitingStandby, func() bool { return s.tx.noWait || !n.sync || n.confirmed >= end })
	if err == errCancelled { //nolint:errorlint // the model wraps no error
		s.client.unconfirmed = true
		return nil
	}
	return err
}

// endTx frees the locks. It is a rollback, unless the commit has been logged.
func (s *session) endTx() {
	if s.tx.logged != nil {
		s.node.show(s.tx.logged)
	}
	s.unlock(anyRow)
	s.tx = transaction{}
}

func anyRow(rowID) bool { return true }

// unlock frees those of its locks that match.
func (s *session) unlock(matches func(rowID) bool) {
	s.tx.locked = slices.DeleteFunc(s.tx.locked, func(id rowID) bool {
		if !matches(id) {
			return false
		}
		delete(s.run.locks, id)
		s.changed.Broadcast()
		return true
	})
}

// failTx is what an error does on PostgreSQL. It undoes all since the latest savepoint, without waiting for a ROLLBACK.
func (s *session) failTx() {
	s.tx.failed = true
	switch {
	case !s.tx.open:
		s.endTx()
	case len(s.tx.savepoints) == 0:
		s.unlock(anyRow)
	default:
		s.undoTo(s.tx.savepoints[len(s.tx.savepoints)-1].kept)
	}
}

// undoTo takes back all but the first changes. The locks stay, but for those of rows that are gone with that.
func (s *session) undoTo(kept int) {
	s.tx.changes = s.tx.changes[:min(kept, len(s.tx.changes))]
	s.unlock(func(id rowID) bool {
		t, err := s.table(id.table)
		return err == nil && t.rows[id.key] == nil && s.row(t, id.key) == nil
	})
}
