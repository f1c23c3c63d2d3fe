package differential

import (
	"errors"
	"sync"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// starting lets one cluster start at a time, which leaves the processor to the
// scenarios that are under way.
var starting sync.Mutex

// shared holds the clusters that no scenario may break, each a *sharedCluster.
var shared sync.Map

type sharedCluster struct {
	once    sync.Once
	cluster *testdb.Cluster
}

// trio is a shared primary, node 0, with two standbys.
func (r *run) trio() *testdb.Cluster {
	return r.share("trio", testdb.Options{Nodes: 3, Settings: map[string]string{"max_connections": "500"}})
}

// primary is the address of the trio's primary.
func (r *run) primary() dsn.Addr { return r.trio().Nodes[0].Addr }

// impatient is a shared server that closes a session which has been idle for 4 s.
func (r *run) impatient() *testdb.Node {
	settings := map[string]string{r.Pick("idle_session_timeout", "wait_timeout"): r.Pick("4s", "4")}
	return r.share("impatient", testdb.Options{Settings: settings}).Nodes[0]
}

func (r *run) share(kind string, opts testdb.Options) *testdb.Cluster {
	testdb.SkipIfShort(r.t)
	r.SkipWithoutTLS(r.t, opts)
	entry, _ := shared.LoadOrStore(string(r.Engine)+" "+kind, &sharedCluster{})
	s := entry.(*sharedCluster)
	s.once.Do(func() { s.cluster = r.start(opts) })
	require.NotNil(r.t, s.cluster, "the shared cluster failed to start in another test")
	return s.cluster
}

// ownCluster starts a cluster that the scenario may break.
func (r *run) ownCluster(nodes int) *testdb.Cluster {
	testdb.SkipIfShort(r.t)
	c := r.start(testdb.Options{Nodes: nodes})
	r.t.Cleanup(func() { require.NoError(r.t, c.Close()) })
	return c
}

func (r *run) start(opts testdb.Options) *testdb.Cluster {
	starting.Lock()
	defer starting.Unlock()
	c, err := testdb.Start(r.ctx(), r.Engine, opts)
	require.NoError(r.t, err)
	_, err = c.Nodes[0].Admin().ExecContext(r.ctx(), "create table items (id bigint primary key)")
	require.NoError(r.t, err)
	require.NoError(r.t, c.WaitReplicated(r.ctx()))
	return c
}

func closeShared() (err error) {
	for _, entry := range shared.Range {
		if c := entry.(*sharedCluster).cluster; c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	return err
}
