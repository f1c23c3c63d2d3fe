// Package withserver holds what the releases promised and only a database can
// show. Package compat has the rest, and the rules for both.
package withserver

import (
	"testing"

	"github.com/standfast-db/standfast/integration/compat"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testdb"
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
		if s.isPostgres() { // these answers are the same for both engines
			t.Run("ready route", s.testReadyRoute)
			t.Run("check", s.testCheck)
			t.Run("audit replay", s.testAuditReplay)
			t.Run("watch events", s.testWatchEvents)
		}
	})
}

func (s server) isPostgres() bool { return s.Suite.Engine == dsn.Postgres }
