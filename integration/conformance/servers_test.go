package conformance

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/internal/wire"
)

// The two nodes, by the roles in which they start.
const primary, standby = 0, 1

// wait is what holds a call up.
type wait int

const (
	forLock wait = iota
	forStandby
	forSleep
	forPooler
)

// servers is what an operator can do to a cluster.
type servers interface {
	url(node int) string
	// dialer is nil for the machine's own.
	dialer() wire.DialFunc
	// awaitWaiter returns when a call that has been sent to the primary has come to its wait.
	awaitWaiter(wait)

	crash(node int)
	shutDown(node int)
	start(node int)
	freezePrimary() (thaw func())
	setReadOnly(on bool)
	pauseReplication() (resume func())
	pauseApply() (resume func())
	promoteStandby()
	followStandby()
	// startPooler puts one with two sessions before the primary.
	startPooler() (url string, pause func() (resume func()))
}

type model struct {
	*dbmodel.Cluster
	network *simnet.Network
}

func startModel(t *testing.T, flavour dbmodel.Flavour, sync bool) model {
	millisecond := func() time.Duration { return time.Millisecond }
	network := simnet.New(millisecond)
	return model{dbmodel.Start(t, dbmodel.Options{Flavour: flavour, Network: network, Nodes: 2, Sync: sync, Lag: millisecond}), network}
}

func (m model) url(node int) string   { return m.URL(m.Nodes[node].Addr.String()) }
func (m model) dialer() wire.DialFunc { return m.network.Dial }

// awaitWaiter lets enough virtual time pass for any call that does not wait to end.
func (model) awaitWaiter(wait) { time.Sleep(time.Second) }

func (m model) crash(node int)           { m.Nodes[node].Kill() }
func (m model) shutDown(node int)        { m.Nodes[node].Stop() }
func (m model) start(node int)           { m.Nodes[node].Start(0) }
func (m model) freezePrimary() func()    { return m.Nodes[primary].Freeze() }
func (m model) setReadOnly(on bool)      { m.Nodes[primary].SetReadOnly(on) }
func (m model) pauseReplication() func() { return m.Nodes[standby].PauseReplication() }
func (m model) pauseApply() func()       { return m.Nodes[standby].PauseApply() }
func (m model) promoteStandby()          { m.Nodes[standby].Promote() }
func (m model) followStandby()           { m.Nodes[primary].Follow(m.Nodes[standby]) }

func (m model) startPooler() (string, func() func()) {
	p := m.NewPooler(m.Nodes[primary], 2)
	return m.URL(p.Addr.String()), p.Pause
}

type realServers struct {
	*testdb.Cluster
	t     *testing.T
	suite h.Suite
	// console is PgBouncer's.
	pooler *h.Pooler
}

func startReal(t *testing.T, suite h.Suite, sync bool) *testdb.Cluster {
	c := suite.Start(t, testdb.Options{Nodes: 2, Sync: sync})
	// The model's user may read the replica status.
	_, err := c.Nodes[primary].Admin().ExecContext(h.Context(t), suite.Pick("select", h.GrantReplicaStatus()))
	require.NoError(t, err)
	return c
}

// useReal removes what an earlier case has left.
func useReal(t *testing.T, suite h.Suite, c *testdb.Cluster) *realServers {
	require.NoError(t, c.Nodes[primary].KillConnections(h.Context(t)))
	_, err := c.Nodes[primary].Admin().ExecContext(h.Context(t), "drop table if exists stock, orders")
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(h.Context(t)))
	return &realServers{Cluster: c, t: t, suite: suite}
}

func (r *realServers) must(err error) {
	r.t.Helper()
	require.NoError(r.t, err)
}

func (r *realServers) url(node int) string { return r.URL(r.Nodes[node]) }
func (*realServers) dialer() wire.DialFunc { return nil }

func (r *realServers) awaitWaiter(w wait) {
	const activity = "select count(*) from pg_stat_activity where "
	query := map[wait]string{
		forLock:    r.suite.Pick(activity+"wait_event_type = 'Lock'", h.StatusQuery("global", "innodb_row_lock_current_waits")),
		forStandby: r.suite.Pick(activity+"wait_event = 'SyncRep'", h.StatusQuery("global", "rpl_semi_sync_master_wait_sessions")),
		forSleep:   r.suite.Pick(activity+"wait_event = 'PgSleep'", "select count(*) from information_schema.processlist where state = 'User sleep'"),
	}[w]
	h.Eventually(r.t, "a call waits", func() bool {
		if w == forPooler {
			return r.poolerQueues()
		}
		var waiters int
		r.must(r.Nodes[primary].Observer().QueryRowContext(h.Context(r.t), query).Scan(&waiters))
		return waiters > 0
	})
}

func (r *realServers) crash(node int)    { r.Nodes[node].Kill() }
func (r *realServers) shutDown(node int) { r.must(r.Nodes[node].Stop(h.Context(r.t))) }
func (r *realServers) start(node int)    { r.must(r.Nodes[node].Start(h.Context(r.t))) }
func (r *realServers) promoteStandby()   { r.must(r.Nodes[standby].Promote(h.Context(r.t))) }
func (r *realServers) followStandby() {
	r.must(r.Nodes[primary].Follow(h.Context(r.t), r.Nodes[standby]))
}
func (r *realServers) setReadOnly(on bool) { r.must(r.Nodes[primary].SetReadOnly(h.Context(r.t), on)) }

func (r *realServers) freezePrimary() func() {
	r.must(r.Nodes[primary].Freeze())
	return func() { r.must(r.Nodes[primary].Thaw()) }
}

func (r *realServers) pauseReplication() func() {
	r.must(r.Nodes[standby].PauseReplication(h.Context(r.t)))
	return func() { r.must(r.Nodes[standby].ResumeReplication(h.Context(r.t))) }
}

func (r *realServers) pauseApply() func() {
	r.must(r.Nodes[standby].PauseApply(h.Context(r.t)))
	return func() { r.must(r.Nodes[standby].ResumeApply(h.Context(r.t))) }
}

func (r *realServers) startPooler() (string, func() func()) {
	r.pooler = h.StartPooler(r.t, r.Nodes[primary])
	return r.URLFor(r.pooler.Addr), func() func() {
		r.pooler.Tell("pause")
		return func() { r.pooler.Tell("resume") }
	}
}

func (r *realServers) poolerQueues() bool {
	const database, waitingClients = 0, 3
	for _, row := range r.pooler.Tell("show pools") {
		if string(row[database]) == testdb.Database {
			return string(row[waitingClients]) != "0"
		}
	}
	return false
}
