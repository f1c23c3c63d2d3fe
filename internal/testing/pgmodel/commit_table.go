package pgmodel

import (
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	commitTable = `"public"."standfast_commits"`
	// HeaderKey is that of the commit table's header row.
	HeaderKey = "00000000000000000000000000000000"
)

// CommitRow is a row of the commit table. Only the header has the last three fields.
type CommitRow struct {
	Applied     bool
	Asked       int
	Format      int64
	TableID     string
	SweptBefore int64
}

// CommitRows returns the committed rows by their keys in hex digits, or nil if there is no commit table.
func (c *Cluster) CommitRows() map[string]CommitRow {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.commits)
}

// PutCommitRow writes a row as another process would. The table must exist.
func (c *Cluster) PutCommitRow(key string, row CommitRow) { c.change(func() { c.commits[key] = row }) }

func (s *session) hasCommitTable() bool {
	return s.commits != nil && !slices.ContainsFunc(s.tx.writes, func(w write) bool { return w.dropsCommitTable })
}

// onCommitTable makes a statement fail without the table. No role but the login's may use it.
func onCommitTable(run func(*session, []string) (result, error)) func(*session, []string) (result, error) {
	return func(s *session, m []string) (result, error) {
		switch {
		case !s.hasCommitTable():
			return result{}, failure("42P01")
		case s.tx.role != "":
			return result{}, failure("42501")
		}
		return run(s, m)
	}
}

// changeRow locks a row, and at the commit stores what change makes of it.
func (s *session) changeRow(key string, change func(row *CommitRow, exists bool) (store bool)) (result, error) {
	rows := s.commits
	return result{tag: "INSERT 0 1"}, s.write(write{key: key, apply: func() {
		if row, exists := rows[key]; change(&row, exists) {
			rows[key] = row
		}
	}})
}

func (s *session) locateCommitTable([]string) (result, error) {
	if !s.hasCommitTable() {
		return oneRow(s.tx.role, nil)
	}
	return oneRow(s.tx.role, "public")
}

func (s *session) describeTx(m []string) (result, error) {
	flag, setting := map[bool]string{true: "t", false: "f"}, map[bool]string{true: "on", false: "off"}
	databaseID := s.databaseID()
	if literal, isLiteral := strings.CutPrefix(m[2], "'"); isLiteral {
		databaseID = strings.TrimSuffix(literal, "'")
	}
	return oneRow(flag[len(s.tx.writes) > 0], setting[s.isReadOnly()], s.tx.role, flag[m[1] == "public" && s.hasCommitTable()],
		"'remote_apply'", databaseID)
}

func (s *session) createCommitTable([]string) (result, error) {
	return result{tag: "CREATE TABLE"}, s.write(write{apply: func() {
		if s.commits == nil {
			s.commits = map[string]CommitRow{}
		}
	}})
}

func (s *session) dropCommitTable([]string) (result, error) {
	return result{tag: "DROP TABLE"}, s.write(write{dropsCommitTable: true, apply: func() { s.commits = nil }})
}

func (s *session) emptyCommitTable([]string) (result, error) {
	return result{tag: "TRUNCATE TABLE"}, s.write(write{apply: func() { clear(s.commits) }})
}

func (s *session) readHeader([]string) (result, error) {
	h, exists := s.commits[HeaderKey]
	if !exists {
		return result{tag: "SELECT 0"}, nil
	}
	return oneRow(h.Format, h.TableID, h.SweptBefore, time.Now().Add(s.clockAhead).UnixMilli())
}

func (s *session) writeHeader(m []string) (result, error) {
	return s.changeRow(HeaderKey, func(h *CommitRow, exists bool) bool {
		h.Format, h.TableID = integer(m[1]), m[2]
		return !exists
	})
}

func (s *session) raiseSweptBefore(m []string) (result, error) {
	return s.changeRow(HeaderKey, func(h *CommitRow, exists bool) bool {
		h.SweptBefore = max(h.SweptBefore, integer(m[1]))
		return exists
	})
}

func (s *session) replaceTableID(m []string) (result, error) {
	return s.changeRow(HeaderKey, func(h *CommitRow, exists bool) bool {
		h.TableID, h.SweptBefore = m[1], 0
		return exists
	})
}

func (s *session) insertMarker(m []string) (result, error) {
	r, err := s.changeRow(m[1], func(row *CommitRow, _ bool) bool {
		row.Applied = true
		return true
	})
	if _, exists := s.commits[m[1]]; exists && err == nil {
		err = failure("23505")
	}
	return r, err
}

func (s *session) insertTombstone(m []string) (result, error) {
	if onlyIn := m[2]; onlyIn != "" && onlyIn != s.databaseID() {
		return result{tag: "INSERT 0 0"}, nil
	}
	return s.changeRow(m[1], func(row *CommitRow, exists bool) bool {
		if exists {
			row.Asked++
		}
		return true
	})
}

func (s *session) readMarker(m []string) (result, error) {
	switch row, exists := s.commits[m[1]]; {
	case row.Applied:
		return oneRow(1)
	case exists && m[2] == "":
		return oneRow(0)
	}
	return result{tag: "SELECT 0"}, nil
}

func (s *session) listRows(m []string) (r result, err error) {
	after, before, onlyMarkers, limit := m[1], m[2], m[3] != "", int(integer(m[4]))
	for _, key := range slices.Sorted(maps.Keys(s.commits)) {
		inRange := key > after && (before == "" || key < before)
		if wanted := s.commits[key].Applied || !onlyMarkers; inRange && wanted && len(r.rows) < limit {
			r.rows = append(r.rows, []any{key})
		}
	}
	r.tag = "SELECT"
	return r, nil
}

func (s *session) removeRows(m []string) (result, error) {
	return result{tag: "DELETE"}, s.write(write{apply: func() {
		for literal := range strings.SplitSeq(m[1], ", ") {
			delete(s.commits, strings.Trim(literal, "'"))
		}
	}})
}
