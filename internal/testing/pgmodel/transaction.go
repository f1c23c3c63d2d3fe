package pgmodel

import "slices"

// transaction is a session's work that has not committed. Outside a BEGIN it lasts for one request.
type transaction struct {
	open, failed, readOnly bool
	// role is empty for the login's own.
	role       string
	writes     []write
	savepoints map[string]int // how many writes came before each
}

// write is a change that others see once it has committed.
type write struct {
	apply func()
	// items are the rows that it inserts, and key is the row of the commit table that it locks.
	items            []int64
	key              string
	dropsCommitTable bool
}

func (t *transaction) status() byte {
	switch {
	case t.failed:
		return 'E'
	case t.open:
		return 'T'
	}
	return 'I'
}

func (s *session) isReadOnly() bool {
	return s.readOnly || s.tx.readOnly || s.host != s.writer || s.host.readOnly
}

// write waits for any other transaction that has locked the same key.
func (s *session) write(w write) error {
	if s.isReadOnly() {
		return failure("25006")
	}
	err := s.await(func() bool {
		for _, other := range s.sessions {
			if other != s && w.key != "" && slices.ContainsFunc(other.tx.writes, func(theirs write) bool { return theirs.key == w.key }) {
				return false
			}
		}
		return true
	})
	if err == nil {
		s.tx.writes = append(s.tx.writes, w)
	}
	return err
}

func (s *session) commit() {
	for _, w := range s.tx.writes {
		w.apply()
	}
	s.rollback()
}

func (s *session) rollback() {
	s.tx = transaction{}
	s.changed.Broadcast()
}

func (s *session) begin(m []string) (result, error) {
	s.tx.open, s.tx.readOnly, s.tx.savepoints = true, m[1] != "", map[string]int{}
	return result{tag: "BEGIN"}, nil
}

func (s *session) finish(m []string) (result, error) {
	if m[1] == "rollback" || s.tx.failed {
		s.rollback()
		return result{tag: "ROLLBACK"}, nil
	}
	s.commit()
	return result{tag: "COMMIT"}, nil
}

func (s *session) savepoint(m []string) (result, error) {
	verb, name := m[1], m[2]
	kept, exists := s.tx.savepoints[name]
	switch {
	case !s.tx.open:
		return result{}, failure("25P01")
	case verb == "":
		s.tx.savepoints[name] = len(s.tx.writes)
	case !exists:
		return result{}, failure("3B001")
	case verb == "release ":
		delete(s.tx.savepoints, name)
	default:
		s.tx.writes, s.tx.failed = s.tx.writes[:kept], false
		s.changed.Broadcast()
	}
	return result{tag: "SAVEPOINT"}, nil
}
