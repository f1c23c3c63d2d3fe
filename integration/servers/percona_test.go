package servers

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// percona returns the pairs for a Percona XtraDB Cluster node, whose wsrep_on is on
// only among the variables of a session.
func percona(provider, ready string) []string {
	return []string{
		"SHOW VARIABLES", variablesWith("('wsrep_on', 'ON'), ('wsrep_provider', '" + provider + "')"),
		"SHOW GLOBAL STATUS LIKE 'wsrep_ready'", "SELECT '" + ready + "' AS Value",
	}
}

func TestPerconaNodeThatIsCutOff(t *testing.T) {
	needsMariaDB(t)
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{})
	door := imitate(t, c.Nodes[0], percona("libgalera_smm.so", "ON")...)
	svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URLFor(door.Addr), Topology: quick}))
	require.NoError(t, svc.View("Slow").Insert(ctx, 1))

	door.replace(percona("libgalera_smm.so", "OFF")...)
	svc.AwaitHost(door.Addr, pool.HostDown)
	assert.Contains(t, svc.Host(door.Addr).Problem, "not ready")

	door.replace(percona("libgalera_smm.so", "ON")...)
	require.NoError(t, svc.View("Slow").Insert(ctx, 2))
}

func TestPerconaNodeThatRunsAlone(t *testing.T) {
	needsMariaDB(t)
	t.Parallel()
	c := mariadb.Start(t, testdb.Options{})
	door := imitate(t, c.Nodes[0], percona("none", "OFF")...)
	assert.True(t, probe(t, connect(t, c.URLFor(door.Addr))).Writer)
}
