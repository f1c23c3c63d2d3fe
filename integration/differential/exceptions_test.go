package differential

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// exceptions are all the cases in which Standfast refuses, on purpose, a call that
// the plain driver serves.
var exceptions = []struct {
	name, reason string
	// call sets the scene, and returns the result of the call in question.
	call    func(*testing.T, *run) error
	refusal error
	// postgresOnly is for what MySQL does not have.
	postgresOnly bool
}{
	{
		name:   "a replaced primary returns",
		reason: "It lacks what its successor has committed, and what is written to it will be lost.",
		call:   writeToAReplacedPrimary, refusal: failover.ErrFailed,
	},
	{
		name:   "two hosts accept writes",
		reason: "Nothing says which is the right one, and processes that guess would split the data.",
		call:   writeToOneOfTwoWriters, refusal: failover.ErrFailed,
	},
	{
		name:   "none of several hosts accepts writes",
		reason: "With several hosts the default mode is strict-writer, and the pool does not read SQL to tell reads from writes.",
		call:   readFromTwoStandbys, refusal: failover.ErrFailed,
	},
	{
		name:   "a fail-fast alias has tripped",
		reason: "Its owner has asked for an error at once, in place of a wait of unknown length.",
		call:   readWhileTripped, refusal: failfast.ErrTripped,
	},
	{
		name:   "a server pauses for longer than EFM allows",
		reason: "A pause looks like a dead machine, on which the call would hang for many minutes.",
		call:   readThroughALongPause, refusal: efm.ErrHostUnhealthy,
	},
	{
		name:   "the server of a pool with a mode is shutting down",
		reason: "It waits for the sessions to end, and so does the switchover.",
		call:   readInASmartShutdown, refusal: failover.ErrFailed, postgresOnly: true,
	},
	{
		name:   "max_conns connections are in use",
		reason: "database/sql has no limit by default, and so lets one process fill the server. The driver by name has none either.",
		call:   readBesideAFullPool, refusal: pool.ErrBusy,
	},
}

// An exception that no longer occurs fails here, and must be taken off the list.
func TestExceptions(t *testing.T) {
	t.Parallel()
	for _, e := range exceptions {
		t.Run(e.name, func(t *testing.T) {
			compare := compare
			if e.postgresOnly {
				compare = compareOnPostgres
			}
			compare(t, func(t *testing.T, r *run) {
				if err := e.call(t, r); r.plain {
					assert.NoError(t, err, "the plain driver does not serve this call either")
				} else {
					assert.ErrorIs(t, err, e.refusal, e.reason)
				}
			})
		})
	}
}

// lastCall is the context of a call that Standfast would keep waiting to its end.
func (r *run) lastCall() context.Context {
	if r.plain {
		return r.ctx()
	}
	return harness.Within(r.t, 2*time.Second)
}

func writeToAReplacedPrimary(t *testing.T, r *run) error {
	nodes := r.ownCluster(2).Nodes
	c := r.openForWrites(nodes[0].Addr, nodes[1].Addr)
	c.session()

	nodes[0].Kill()
	require.NoError(t, nodes[1].Promote(r.ctx()))
	if r.canChooseRole() {
		harness.Eventually(t, "the successor takes writes", func() bool { return c.write(r.ctx()) == nil })
	}
	nodes[1].Kill()
	require.NoError(t, nodes[0].Start(r.ctx()))
	time.Sleep(pingAfter)
	if !r.plain {
		_ = c.read(r.lastCall()) // an idle pool would notice only at its next refresh
		c.svc.AwaitHost(nodes[0].Addr, pool.HostBarred)
	}
	return c.write(r.lastCall())
}

func writeToOneOfTwoWriters(_ *testing.T, r *run) (err error) {
	// A host that answers well before the other is taken, and on a busy machine one may.
	for range 5 {
		c := r.openForWrites(r.primary(), r.impatient().Addr)
		if err = c.write(r.ctx()); err != nil || r.plain {
			break
		}
	}
	return err
}

func readFromTwoStandbys(_ *testing.T, r *run) error {
	nodes := r.trio().Nodes
	return r.open(nodes[1].Addr, nodes[2].Addr).read(r.ctx())
}

func readWhileTripped(t *testing.T, r *run) error {
	h := r.host(r.primary())
	c := r.open(h.Addr)
	c.session()

	resume := r.pause(h.Proxies[0])
	noticing := harness.Go(t, func() error { return c.read(t.Context()) })
	if r.plain {
		time.AfterFunc(alarmTime, resume)
	} else {
		harness.Eventually(t, "the alias trips", func() bool { return c.svc.Alias("Fast").Tripped })
	}
	err := c.through("Fast").read(r.ctx())
	resume()
	assert.NoError(t, noticing(), "the alias without fail_fast waits for the server")
	return err
}

func readThroughALongPause(t *testing.T, r *run) error {
	h := r.host(r.primary())
	c := r.openWithQuickEFM(h.Addr)
	result := c.startSleeps(h.Proxies[0], 1, 3*time.Second)[0]

	resume := r.pause(h.Proxies[0])
	if r.plain {
		time.Sleep(pastEFM)
	} else {
		harness.Eventually(t, "EFM gives the host up", func() bool { return len(c.svc.Events(pool.EventEFMAbort)) > 0 && c.svc.Host(h.Addr).InUse == 0 })
	}
	resume()
	return result()
}

func readInASmartShutdown(t *testing.T, r *run) error {
	node := r.ownCluster(1).Nodes[0]
	c := r.openForWrites(node.Addr)
	conn, err := c.db.Conn(r.ctx())
	require.NoError(t, err)
	harness.Go(t, func() error { return node.StopWhenUnused(t.Context()) })
	harness.Eventually(t, "it takes no new session", func() bool { return node.Admin().PingContext(r.ctx()) != nil })
	require.Error(t, c.read(r.lastCall()), "a second connection")
	require.NoError(t, conn.Close())
	return c.read(r.lastCall())
}

func readBesideAFullPool(t *testing.T, r *run) error {
	c := r.open(r.primary())
	for range maxConns {
		conn, err := c.db.Conn(r.ctx())
		require.NoError(t, err)
		defer conn.Close()
	}
	return c.read(r.lastCall())
}
