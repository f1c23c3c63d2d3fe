// Package withserver holds what the releases promised and only a database can
// show. Package compat has the rest, and the rules for both.
package withserver

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/compat"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestMain(m *testing.M) { compat.RunWithCommand(m) }

// server is the one database of an engine, which the tests use in turn.
type server struct {
	harness.Suite
	*testdb.Cluster
}

func TestReleases(t *testing.T) {
	harness.Engines(t, func(t *testing.T, suite harness.Suite) {
		s := server{suite, suite.Start(t, testdb.Options{})}
		t.Run("the sample commit table settles lost commits", s.testSampleTableSettlesLostCommits)
		t.Run("a sweep tells the release what is gone", s.testSweepTellsTheRelease)
		t.Run("the release uses a commit table of today", s.testReleaseUsesTodaysTable)
		t.Run("sample bookmarks find their pool", s.testSampleBookmarksFindTheirPool)
		t.Run("a bookmark names the server as the release does", s.testBookmarkNamesTheServerAsTheReleaseDoes)
		if s.isPostgres() { // these answers are the same for both engines
			t.Run("ready route", s.testReadyRoute)
			t.Run("check", s.testCheck)
			t.Run("audit replay", s.testAuditReplay)
			t.Run("watch events", s.testWatchEvents)
			t.Run("histogram and span of a wait", s.testHistogramAndSpanOfAWait)
		}
	})
}

func (s server) isPostgres() bool { return s.Suite.Engine == dsn.Postgres }

const addItem = "insert into items values (?)"

// clear removes what an earlier test has stored.
func (s server) clear(t *testing.T) {
	s.exec(t, "drop table if exists standfast_commits")
	s.exec(t, "delete from items")
}

func (s server) exec(t *testing.T, statement string) {
	t.Helper()
	_, err := s.Nodes[0].Admin().ExecContext(harness.Context(t), statement)
	require.NoError(t, err, statement)
}

// column returns the values of a query that has one column.
func (s server) column(t *testing.T, query string) (values []string) {
	t.Helper()
	rows, err := s.Nodes[0].Admin().QueryContext(harness.Context(t), query)
	require.NoError(t, err, query)
	defer rows.Close()
	for rows.Next() {
		var value string
		require.NoError(t, rows.Scan(&value))
		values = append(values, value)
	}
	require.NoError(t, rows.Err())
	return values
}
