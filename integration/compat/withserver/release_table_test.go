package withserver

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
)

// This file stands for a process of add823f that shares the commit table. It has that
// release's statements and its layout of a key, and uses none of today's code for either.

// key is 32 hexadecimal digits in lower case. The first 12 are a time in milliseconds.
type key string

const headerKey key = "00000000000000000000000000000000"

func keyAt(at time.Time) key {
	var random [10]byte
	_, _ = rand.Read(random[:]) // it never fails
	return key(fmt.Sprintf("%012x%x", at.UnixMilli(), random))
}

func (k key) time(t *testing.T) time.Time {
	require.Len(t, k, len(headerKey))
	millis, err := strconv.ParseInt(string(k[:12]), 16, 64)
	require.NoError(t, err)
	return time.UnixMilli(millis)
}

func parseKey(column string) key { return key(strings.ToLower(strings.ReplaceAll(column, "-", ""))) }

func (s server) literal(k key) string { return s.Pick("'", "x'") + string(k) + "'" }

func (s server) selectKey(column string) string { return s.Pick(column, "HEX("+column+")") }

type header struct {
	format      int
	tableID     key
	sweptBefore time.Time
}

func (s server) releaseReadsHeader(t *testing.T) (h header) {
	var tableID string
	var sweptBefore int64
	require.NoError(t, s.Nodes[0].Admin().QueryRowContext(harness.Context(t),
		"SELECT format_version, "+s.selectKey("table_id")+", swept_before FROM standfast_commits WHERE id = "+s.literal(headerKey)+" LIMIT 1",
	).Scan(&h.format, &tableID, &sweptBefore))
	h.tableID, h.sweptBefore = parseKey(tableID), time.UnixMilli(sweptBefore)
	return h
}

func (s server) releaseWritesHeader(t *testing.T, tableID key) {
	s.exec(t, "INSERT INTO standfast_commits (id, applied, format_version, table_id, swept_before) VALUES ("+
		s.literal(headerKey)+", 0, 1, "+s.literal(tableID)+", 0)"+s.onDuplicateSet("applied = 0"))
}

func (s server) releaseMarks(t *testing.T, k key) error {
	_, err := s.Nodes[0].Admin().ExecContext(harness.Context(t), "INSERT INTO standfast_commits (id, applied) VALUES ("+s.literal(k)+", 1)")
	return err
}

// releaseSettles reports whether k has a marker, and leaves a tombstone if it has none.
func (s server) releaseSettles(t *testing.T, k key) (committed bool) {
	s.exec(t, "INSERT INTO standfast_commits (id, applied) VALUES ("+s.literal(k)+", 0)"+s.onDuplicateSet("asked = standfast_commits.asked + 1"))
	var applied string
	require.NoError(t, s.Nodes[0].Admin().QueryRowContext(harness.Context(t),
		"SELECT applied FROM standfast_commits WHERE id = "+s.literal(k)+" LIMIT 1 FOR UPDATE").Scan(&applied))
	return applied == "1"
}

// releaseSweeps removes the rows from before a time.
func (s server) releaseSweeps(t *testing.T, before time.Time) {
	first := key(fmt.Sprintf("%012x%020x", before.UnixMilli(), 0))
	old := s.column(t, "SELECT "+s.selectKey("id")+" FROM standfast_commits WHERE id > "+s.literal(headerKey)+" AND id < "+s.literal(first)+" LIMIT 256")
	require.NotEmpty(t, old)
	s.exec(t, fmt.Sprintf("UPDATE standfast_commits SET swept_before = GREATEST(swept_before, %d) WHERE id = %s", before.UnixMilli(), s.literal(headerKey)))
	for i, column := range old {
		old[i] = s.literal(parseKey(column))
	}
	s.exec(t, s.Pick(
		"DELETE FROM standfast_commits WHERE id IN ("+strings.Join(old, ", ")+")",
		"DELETE standfast_commits FROM (SELECT "+strings.Join(old, " AS done UNION ALL SELECT ")+" AS done) AS list"+
			" STRAIGHT_JOIN standfast_commits FORCE INDEX (PRIMARY) ON id = done"))
}

func (s server) onDuplicateSet(assignment string) string {
	return s.Pick(" ON CONFLICT (id) DO UPDATE SET ", " ON DUPLICATE KEY UPDATE ") + assignment
}
