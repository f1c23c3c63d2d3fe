package haproxy

import (
	"context"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/topology"
)

func TestReadersPort(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		c := startCluster(t, s)
		c.createGate(t)
		bothSettings(t, func(t *testing.T, shutdownSessions bool) {
			c.run(t, "both standbys serve", shutdownSessions, bothStandbysServe)
			c.run(t, "standby is drained", shutdownSessions, standbyIsDrained)
			c.run(t, "caller leaves", shutdownSessions, callerLeaves)
			c.run(t, "operator kills on the only standby", shutdownSessions, operatorKillsOnTheOnlyStandby)
			c.run(t, "standby dies", shutdownSessions, standbyDies)
		})
		// In these no standby is marked down with a session on it, so the setting plays no part.
		c.run(t, "callers leave together", true, callersLeaveTogether)
		c.run(t, "operator kills on either standby", true, operatorKillsOnEitherStandby)
	})
}

// startReadsOnBoth starts reads until one waits at the closed gate of each standby. Each takes a
// connection of its own, as the earlier ones are busy.
func (r *rig) startReadsOnBoth(v h.View) (reads []read) {
	r.t.Helper()
	for served := map[*testdb.Node]bool{}; len(served) < 2; {
		require.Less(r.t, len(reads), 5, "one standby gets all the reads")
		rd := r.startRead(v)
		reads, served[rd.node] = append(reads, rd), true
	}
	return reads
}

// closeGates is closeGate for both standbys.
func (r *rig) closeGates() (open func()) {
	first, second := r.closeGate(r.standbys()[0]), r.closeGate(r.standbys()[1])
	return func() { first(); second() }
}

func bothStandbysServe(t *testing.T, r *rig) {
	svc, open := r.open(alias.Pool{}), r.closeGates()
	reads := r.startReadsOnBoth(svc.View("Reports"))
	open()
	for _, rd := range reads {
		rd.answeredBy(t, rd.node)
	}
	assert.Zero(t, svc.Alias("Reports").Repeated)
}

// The standby fails its health check, and is otherwise well.
func standbyIsDrained(t *testing.T, r *rig) {
	drained, other := r.standbys()[0], r.standbys()[1]
	watchful := efm.Config{DetectionTime: 200 * time.Millisecond, Interval: 500 * time.Millisecond, Count: 2}
	r.Readers.Route(drained)
	svc, open := r.open(alias.Pool{EFM: watchful}), r.closeGate(drained)
	rd := r.startRead(svc.View("Reports"))

	r.Readers.Route(drained, other)
	r.Readers.Route(other)
	if r.shutdownSessions {
		rd.answeredBy(t, other)
		assert.EqualValues(t, 1, svc.Alias("Reports").Repeated)
		return
	}
	// Time for EFM to give up twice over, if it took the standby for dead.
	time.Sleep(2 * (watchful.DetectionTime + time.Duration(watchful.Count)*watchful.Interval))
	open()
	rd.answeredBy(t, drained)
	assert.Zero(t, svc.Alias("Reports").Repeated)
}

func standbyDies(t *testing.T, r *rig) {
	lost, other := r.standbys()[0], r.standbys()[1]
	r.Readers.Route(lost)
	svc := r.open(alias.Pool{})
	r.closeGate(lost)
	rd := r.startRead(svc.View("Reports"))
	r.Readers.Route(lost, other)

	lost.Kill()
	defer func() { assert.NoError(t, lost.Start(h.Context(t))) }()
	r.Readers.Route(other)
	rd.answeredBy(t, other)
	assert.Positive(t, svc.Alias("Reports").Repeated)
}

// HAProxy may send the request to stop a statement to the other standby, where the session's
// number means nothing, or means someone else.
func callerLeaves(t *testing.T, r *rig) {
	svc, open := r.open(alias.Pool{}), r.closeGates()
	reports := svc.View("Reports")
	bystanders := r.startReadsOnBoth(reports)
	waiting := r.atGate()

	for i, rd := range r.startReadsOnBoth(reports) {
		other := r.standbys()[1-slices.Index(r.standbys(), rd.node)]
		here, there := r.kills(rd.node), r.kills(other)
		r.abandon(svc, rd)
		if r.Suite.Engine != dsn.MySQL {
			continue
		}
		// MySQL ends a wait for the gate by itself when the client hangs up, which may be before the kill.
		h.Eventually(t, "its server has had a kill", func() bool { return r.kills(rd.node) > here })
		if i == 0 { // later, the other may still get the last kill for an earlier read
			assert.Equal(t, there, r.kills(other))
		}
	}

	assert.ElementsMatch(t, waiting, r.atGate())
	open()
	for _, rd := range bystanders {
		rd.answeredBy(t, rd.node)
	}
}

// Two requests that are repeated in step can each keep getting the other's standby. Whether they
// start out that way depends on whose turn it is, so there are several rounds.
func callersLeaveTogether(t *testing.T, r *rig) {
	svc := r.open(alias.Pool{})
	r.closeGates()
	for range 12 {
		reads := r.startReadsOnBoth(svc.View("Reports"))
		// One connection more gives the next turn to the other standby.
		sent := r.Readers.Sent(r.standbys()[0]) + r.Readers.Sent(r.standbys()[1])
		conn, err := new(net.Dialer).DialContext(h.Context(t), "tcp", r.Readers.Addr.String())
		require.NoError(t, err)
		h.Eventually(t, "it has had its turn", func() bool {
			return r.Readers.Sent(r.standbys()[0])+r.Readers.Sent(r.standbys()[1]) > sent
		})
		require.NoError(t, conn.Close())
		r.abandon(svc, reads...)
	}
}

// abandon cancels reads, and checks that the pool stops their statements.
func (r *rig) abandon(svc *h.Service, reads ...read) {
	t := r.t
	t.Helper()
	busy := svc.Host(r.Readers.Addr).InUse
	for _, rd := range reads {
		rd.leave()
	}
	for _, rd := range reads {
		_, err := rd.wait()
		require.ErrorIs(t, err, context.Canceled)
		h.Eventually(t, "its statement has stopped", func() bool {
			require.NotContains(t, svc.Log(), "may still run on the server", "the pool has given up")
			return !slices.Contains(r.atGate(), rd.session)
		})
	}
	h.Eventually(t, "their slots are free", func() bool { return svc.Host(r.Readers.Addr).InUse <= busy-len(reads) })
}

// kills counts the KILL statements that a node has got. PostgreSQL has none.
func (r *rig) kills(n *testdb.Node) (count int) {
	if r.Suite.Engine == dsn.MySQL {
		row := n.Observer().QueryRowContext(h.Context(r.t), "show global status like 'Com_kill'")
		require.NoError(r.t, row.Scan(new(string), &count))
	}
	return count
}

const stallAfter = 100 * time.Millisecond

// killEachRun kills the read's session whenever it has run for over stall_after, until the pool
// gives up. It returns the sessions that it has killed.
func (r *rig) killEachRun(rd read) (killed []session) {
	r.t.Helper()
	earlier := r.atGate()
	for s, running := rd.session, true; running; s, running = r.awaitRun(rd, slices.Concat(earlier, killed)) {
		time.Sleep(3 * stallAfter)
		admin(r.t, s.node, fmt.Sprintf(r.Pick("select pg_terminate_backend(%d)", "kill %d"), s.id))
		killed = append(killed, s)
	}
	_, err := rd.wait()
	r.t.Logf("%d kills ended the read: %v", len(killed), err)
	require.ErrorIs(r.t, err, failover.ErrReconnected)
	return killed
}

// assertKillsEnd checks the limits in docs/errors.md. MySQL does not say that it has killed a session.
func (r *rig) assertKillsEnd(rd read) {
	r.t.Helper()
	assert.Len(r.t, r.killEachRun(rd), map[dsn.Engine]int{dsn.Postgres: 1, dsn.MySQL: 2}[r.Suite.Engine])
}

func operatorKillsOnTheOnlyStandby(t *testing.T, r *rig) {
	r.Readers.Route(r.standbys()[0])
	svc := r.open(alias.Pool{Topology: topology.Config{StallAfter: stallAfter}})
	r.closeGates()
	r.assertKillsEnd(r.startRead(svc.View("Reports")))
}

// The statement starts on a standby that the monitor is not on.
func operatorKillsOnEitherStandby(t *testing.T, r *rig) {
	monitored, other := r.standbys()[0], r.standbys()[1]
	r.Readers.Route(monitored)
	reports := r.open(alias.Pool{Topology: topology.Config{StallAfter: stallAfter}}).View("Reports")
	r.Readers.Route(monitored, other)
	r.closeGates()
	reads := r.startReadsOnBoth(reports)
	victim := reads[slices.IndexFunc(reads, func(rd read) bool { return rd.node == other })]

	r.assertKillsEnd(victim)
}
