package servers

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// asMySQL hides what tells MariaDB from MySQL.
var asMySQL = h.Flavour([]string{"SHOW VARIABLES", variablesWith("('gtid_mode', 'OFF')")}, nil)

// withoutStatus takes away every way to ask for the replica status.
var withoutStatus = []string{"SHOW ALL", "NO SUCH", "SHOW REPLICA", "NO SUCH", "SHOW SLAVE", "NO SUCH"}

// sourcesOf probes each node through an imitation.
func sourcesOf(t *testing.T, c *testdb.Cluster, pairs ...string) (sources []engine.Source) {
	t.Helper()
	for _, n := range c.Nodes {
		sources = append(sources, probe(t, connect(t, c.URLFor(imitate(t, n, pairs...).Addr))).Source)
	}
	return sources
}

func grantReplicaStatus(t *testing.T, c *testdb.Cluster) {
	t.Helper()
	admin(t, c.Nodes[0], h.GrantReplicaStatus())
	require.NoError(t, c.WaitReplicated(h.Context(t)))
}

func TestMaxLagOnAReplicaWithANamedConnection(t *testing.T) {
	mariadb.SkipOnMySQL(t, "only MariaDB leaves named connections out of its status")
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{Nodes: 2})
	primary, replica := c.Nodes[0], c.Nodes[1]
	admin(t, primary, "create user feed identified by 'feed'", "grant replication slave on *.* to feed")
	grantReplicaStatus(t, c)
	admin(t, replica, "stop slave", "reset slave all", fmt.Sprintf(`change master 'east' to master_host = '%s', master_port = %d,
		master_user = 'feed', master_password = 'feed', master_use_gtid = slave_pos`, primary.Addr.Host, primary.Addr.Port), "start slave 'east'")

	// Before 10.5, MariaDB knows only the word SLAVES.
	older := imitate(t, replica, "REPLICAS", "NO SUCH WORD")
	progress, err := connect(t, c.URLFor(older.Addr)).Progress(ctx, false)
	require.NoError(t, err)
	require.NoError(t, progress.Err)

	svc := mariadb.Open(t, h.Config(alias.Pool{
		URL: c.URL(), Topology: quick, Failover: failover.Config{Mode: failover.StrictReader, MaxLag: h.Patience},
	}))
	port, err := svc.View("Slow").Port(ctx)
	require.NoError(t, err)
	assert.Equal(t, replica.Addr.Port, port)

	admin(t, replica, "stop slave 'east'")
	h.Eventually(t, "the replica is out", func() bool { return strings.Contains(svc.Host(replica.Addr).Problem, "stopped applying") })
}

func TestSourceOfAReadOnlyServer(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{Nodes: 3})
	primary, stopped := c.Nodes[0], c.Nodes[2]
	require.NoError(t, primary.SetReadOnly(ctx, true))
	// sources returns those of the primary, the replica and the stopped replica.
	sources := func(pairs ...string) []engine.Source { return sourcesOf(t, c, pairs...) }
	const yes, no, unknown = engine.Replicating, engine.NotReplicating, engine.SourceUnknown

	admin(t, stopped, h.Reword("STOP SLAVE"))
	assert.Equal(t, h.Flavour([]engine.Source{no, yes, no}, []engine.Source{unknown, unknown, unknown}), sources(), "without the privilege")
	assert.Equal(t, []engine.Source{unknown, unknown, unknown}, sources(asMySQL...), "MySQL, without the privilege")

	admin(t, stopped, h.Reword("START SLAVE"))
	grantReplicaStatus(t, c)
	admin(t, stopped, h.Reword("STOP SLAVE"))
	assert.Equal(t, []engine.Source{no, yes, unknown}, sources())
	assert.Equal(t, []engine.Source{no, yes, unknown}, sources(asMySQL...), "MySQL")
	assert.Equal(t, []engine.Source{unknown, unknown, unknown}, sources("@@innodb_read_only", "1"), "Aurora's readers")
	assert.Equal(t, []engine.Source{unknown, unknown, unknown}, sources(withoutStatus...), "a server without a replica status")
}

func TestSourceOfAWritableServer(t *testing.T) {
	t.Parallel()
	c := mariadb.Start(t, testdb.Options{Nodes: 3})
	admin(t, c.Nodes[1], "set global read_only = 0")
	admin(t, c.Nodes[2], "set global read_only = 0")
	const yes, no, unknown = engine.Replicating, engine.NotReplicating, engine.SourceUnknown

	door := imitate(t, c.Nodes[1], asMySQL...)
	denied := connect(t, c.URLFor(door.Addr))
	assert.Equal(t, unknown, probe(t, denied).Source, "MySQL, without the privilege")
	door.sent()
	probe(t, denied)
	assert.Len(t, door.sent(), 1, "it does not ask again")

	grantReplicaStatus(t, c)
	admin(t, c.Nodes[2], h.Reword("STOP SLAVE"))
	assert.Equal(t, []engine.Source{no, yes, no}, sourcesOf(t, c))
	assert.Equal(t, []engine.Source{no, yes, no}, sourcesOf(t, c, asMySQL...), "MySQL")
	assert.Equal(t, []engine.Source{unknown, unknown, unknown}, sourcesOf(t, c, slices.Concat(asMySQL, withoutStatus)...), "a server without a replica status")
}

func TestReadOnlyServerIsAskedForItsSourceOnceASecond(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{Nodes: 2})
	grantReplicaStatus(t, c)
	replica := c.Nodes[1]
	door := imitate(t, replica)
	conn := connect(t, c.URLFor(door.Addr))
	probe(t, conn) // which may have to find the server's words for it
	door.sent()

	const probes = 50
	began := time.Now()
	for range probes {
		require.Equal(t, engine.Replicating, probe(t, conn).Source)
	}
	assert.LessOrEqual(t, len(door.sent())-probes, 1+int(time.Since(began).Seconds()))

	admin(t, replica, h.Reword("STOP SLAVE"))
	h.Eventually(t, "it asks again", func() bool { return probe(t, conn).Source == engine.SourceUnknown })

	// What it said before it was a writer no longer counts.
	admin(t, replica, h.Reword("RESET SLAVE ALL"), "set global read_only = 0")
	require.True(t, probe(t, conn).Writer)
	_, err := replica.Admin().ExecContext(ctx, "set global read_only = 1")
	require.NoError(t, err)
	assert.Equal(t, engine.NotReplicating, probe(t, conn).Source)
}

func TestReadOnlyPrimaryIsToldFromItsReplica(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{Nodes: 2})
	primary := c.Nodes[0]
	if mariadb.OnMySQL() { // MariaDB tells them apart without it
		grantReplicaStatus(t, c)
	}
	require.NoError(t, primary.SetReadOnly(ctx, true))
	svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URL(c.Nodes[1], primary), Failover: failover.Config{ReadOnlyPrimary: true}}))
	port, err := svc.View("Slow").Port(ctx)
	require.NoError(t, err)
	assert.Equal(t, primary.Addr.Port, port)
}
