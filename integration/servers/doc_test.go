// Package servers tests what differs between the servers that speak MySQL's
// protocol, and between Go versions. For a server that the tests do not run on, a
// proxy imitates the one trait in question.
package servers

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/mysql"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/topology"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	mariadb = h.Suite{Engine: dsn.MySQL}
	// quick has the hosts probed often.
	quick = topology.Config{Refresh: 50 * time.Millisecond}
)

// admin runs statements as the superuser of a node.
func admin(t *testing.T, n *testdb.Node, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := n.Admin().ExecContext(h.Context(t), statement)
		require.NoError(t, err, statement)
	}
}

// counter returns a status variable of a node.
func counter(t *testing.T, n *testdb.Node, name string) (value int) {
	t.Helper()
	require.NoError(t, n.Admin().QueryRowContext(h.Context(t), "show global status like '"+name+"'").Scan(new(string), &value))
	return value
}

// connect opens a connection to the first host of url, as a monitor would.
func connect(t *testing.T, url string) engine.Conn {
	t.Helper()
	source, err := dsn.Parse(url)
	require.NoError(t, err)
	driver, err := mysql.New(engine.Settings{Source: &source, Monitor: true}, nil)
	require.NoError(t, err)
	conn, err := driver.Connect(h.Context(t), source.Hosts[0], wire.New(nil))
	require.NoError(t, err)
	t.Cleanup(func() { <-conn.Close() })
	return conn
}

func probe(t *testing.T, conn engine.Conn) engine.Report {
	t.Helper()
	report, err := conn.Probe(h.Context(t))
	require.NoError(t, err)
	return report
}
