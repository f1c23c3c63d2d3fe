package withserver

import (
	"bytes"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func (s server) testSampleTableSettlesLostCommits(t *testing.T) {
	s.loadSampleTable(t)
	columns, header, sampleRows := s.columns(t), s.releaseReadsHeader(t), s.rows(t)
	start := time.Now()
	svc, proxy := s.openExactlyOnce(t)
	write := func(id int) { require.NoError(t, svc.View("Once").Exec(harness.Context(t), addItem, id)) }

	write(1)
	cutNextCommit(proxy, afterDelivery)
	write(2)
	cutNextCommit(proxy, beforeDelivery)
	write(3)
	assert.Equal(t, []string{"1", "2", "3"}, s.column(t, "select id from items order by id"))
	assert.EqualValues(t, 2, svc.Alias("Once").Settled)

	after := s.releaseReadsHeader(t)
	assert.Equal(t, 1, after.format)
	assert.Equal(t, header.tableID, after.tableID)
	assert.False(t, after.sweptBefore.Before(header.sweptBefore), "swept_before has gone back")
	assert.Equal(t, columns, s.columns(t))

	// Whether the sample's rows are old enough to be swept depends on today's date.
	rows := s.rows(t)
	for k, want := range sampleRows {
		if got, kept := rows[k]; kept {
			assert.Equal(t, want, got)
		} else {
			assert.True(t, k.time(t).Before(after.sweptBefore), "%s is gone, and the header does not say so", k)
		}
		delete(rows, k)
	}
	// A key has the server's time, which may be in whole seconds, unless swept_before is later.
	earliest, latest := start.Add(-time.Minute), bookmark.Later(time.Now(), header.sweptBefore).Add(time.Minute)
	var written []row
	for k, r := range rows {
		written = append(written, r)
		assert.WithinRange(t, k.time(t), earliest, latest, "the time in a key")
		assert.Equal(t, r.applied == 1, s.releaseSettles(t, k))
	}
	assert.Subset(t, written, []row{{applied: 1, asked: 1}, {applied: 0, asked: 0}}, "a marker that was asked for, and a tombstone")
}

// To the release, a missing marker means a rollback unless swept_before is later than its key.
func (s server) testSweepTellsTheRelease(t *testing.T) {
	s.loadSampleTable(t)
	s.exec(t, "update standfast_commits set swept_before = 0 where format_version = 1")
	old, recent := keyAt(time.Now().AddDate(0, -1, 0)), keyAt(time.Now().Add(-30*time.Minute))
	require.NoError(t, s.releaseMarks(t, old))
	require.NoError(t, s.releaseMarks(t, recent))

	svc, _ := s.openExactlyOnce(t)
	require.NoError(t, svc.View("Once").Exec(harness.Context(t), addItem, 1))

	harness.Eventually(t, "the old row is swept", func() bool {
		_, kept := s.rows(t)[old]
		return !kept
	})
	assert.WithinRange(t, s.releaseReadsHeader(t).sweptBefore, old.time(t).Add(time.Millisecond), recent.time(t))
	assert.True(t, s.releaseSettles(t, recent))
}

func (s server) testReleaseUsesTodaysTable(t *testing.T) {
	s.loadSampleTable(t)
	columns := s.columns(t)

	t.Run("made on first use", func(t *testing.T) {
		s.clear(t)
		svc, _ := s.openExactlyOnce(t)
		require.NoError(t, svc.View("Once").Exec(harness.Context(t), addItem, 1))
		assert.Equal(t, columns, s.columns(t))
		s.useAsTheRelease(t)
	})
	t.Run("made by CommitSchema", func(t *testing.T) {
		s.clear(t)
		ddl, err := pool.CommitSchema(string(s.Suite.Engine), "standfast_commits")
		require.NoError(t, err)
		s.exec(t, ddl)
		assert.Equal(t, columns, s.columns(t))
		s.releaseWritesHeader(t, keyAt(time.Now()))
		s.useAsTheRelease(t)
	})
}

func (s server) useAsTheRelease(t *testing.T) {
	header := s.releaseReadsHeader(t)
	assert.Equal(t, 1, header.format)
	assert.Regexp(t, "^[0-9a-f]{32}$", header.tableID)
	s.releaseWritesHeader(t, keyAt(time.Now()))
	assert.Equal(t, header, s.releaseReadsHeader(t), "the first header stands")

	committed, late := keyAt(time.Now()), keyAt(time.Now())
	require.NoError(t, s.releaseMarks(t, committed))
	assert.True(t, s.releaseSettles(t, committed))
	assert.False(t, s.releaseSettles(t, late))
	assert.ErrorContains(t, s.releaseMarks(t, late), s.Pick("duplicate key", "Duplicate entry"), "a tombstone stops a commit that comes late")

	s.releaseSweeps(t, time.Now().Add(time.Hour))
	assert.Empty(t, s.rows(t))
}

func (s server) loadSampleTable(t *testing.T) {
	s.clear(t)
	text, err := os.ReadFile("testdata/" + s.Pick("commits_format1_postgres.sql", "commits_format1_mariadb.sql"))
	require.NoError(t, err)
	for statement := range strings.SplitSeq(strings.TrimSpace(string(text)), ";\n") {
		s.exec(t, statement)
	}
}

// openExactlyOnce opens the alias Once, behind a proxy that can read along.
func (s server) openExactlyOnce(t *testing.T) (*harness.Service, *testdb.Proxy) {
	proxy := harness.Proxy(t, s.Nodes[0])
	return s.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: s.URLFor(proxy.Addr) + "?sslmode=disable", ConnectTimeout: harness.Patience}},
		Aliases: map[string]alias.Alias{"Once": {Pool: "main", ExactlyOnce: true}},
	}), proxy
}

// moment is when a commit is cut: before the server gets it, or when it begins to answer.
type moment int

const (
	beforeDelivery moment = iota
	afterDelivery
)

func cutNextCommit(proxy *testdb.Proxy, when moment) {
	const done = -1
	var conn atomic.Int64
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if c.ToServer && bytes.HasSuffix(bytes.TrimRight(bytes.ToLower(c.Data), "\x00"), []byte("commit")) {
			conn.CompareAndSwap(0, int64(c.Conn))
		}
		if c.ToServer == (when == beforeDelivery) && conn.CompareAndSwap(int64(c.Conn), done) {
			return testdb.Cut
		}
		return testdb.Pass
	})
}

// row is a marker or a tombstone.
type row struct{ applied, asked int }

// rows returns all but the header.
func (s server) rows(t *testing.T) map[key]row {
	result, err := s.Nodes[0].Admin().QueryContext(harness.Context(t),
		"select "+s.selectKey("id")+", applied, asked from standfast_commits where id <> "+s.literal(headerKey))
	require.NoError(t, err)
	defer result.Close()
	rows := map[key]row{}
	for result.Next() {
		var id string
		var r row
		require.NoError(t, result.Scan(&id, &r.applied, &r.asked))
		rows[parseKey(id)] = r
	}
	require.NoError(t, result.Err())
	return rows
}

// columns describes each column of the commit table.
func (s server) columns(t *testing.T) []string {
	columns := s.column(t, "select concat_ws(' ', column_name, data_type, character_maximum_length, is_nullable, column_default)"+
		" from information_schema.columns where table_name = 'standfast_commits' order by ordinal_position")
	require.NotEmpty(t, columns)
	return columns
}
