package haproxy

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// createGate makes a view whose readers wait while the test holds a lock on their server. So a
// read lasts as long as a case needs, and to the pool it is an ordinary SELECT.
func (c *cluster) createGate(t *testing.T) {
	admin(t, c.primary, "create view gate as select "+c.Pick(
		"length(pg_advisory_xact_lock_shared(1)::text) + 1", "get_lock('gate', 600) * release_lock('gate')")+" as passed")
}

// closeGate makes reads of the gate on a node wait, until open is called or the case ends.
func (r *rig) closeGate(n *testdb.Node) (open func()) {
	r.t.Helper()
	conn, err := n.Admin().Conn(h.Context(r.t))
	require.NoError(r.t, err)
	open = sync.OnceFunc(func() { assert.NoError(r.t, conn.Close()) })
	r.t.Cleanup(open)
	_, err = conn.ExecContext(h.Context(r.t), r.Pick("select pg_advisory_lock(1)", "select get_lock('gate', 600)"))
	require.NoError(r.t, err)
	return open
}

// session is a connection as its server knows it.
type session struct {
	node *testdb.Node
	id   int64
}

// atGate returns the sessions that wait at the gate of a standby.
func (r *rig) atGate() (sessions []session) {
	r.t.Helper()
	query := r.Pick("select pid from pg_locks where locktype = 'advisory' and not granted",
		"select id from information_schema.processlist where state = 'User lock'")
	for _, n := range r.standbys() {
		for _, id := range h.Column[int64](r.t, n, query) {
			sessions = append(sessions, session{n, id})
		}
	}
	return sessions
}

// read is a read of the gate in the background.
type read struct {
	// session is the one on which it first ran.
	session
	// leave ends its context, which has no deadline.
	leave func()
	// ended is closed when the call has returned.
	ended chan struct{}
	// wait waits for the call, and returns the port of the server that has answered.
	wait func() (int, error)
}

// startRead returns when its read waits at a closed gate.
func (r *rig) startRead(v h.View) read {
	r.t.Helper()
	ctx, leave := context.WithCancel(r.t.Context())
	before, rd := r.atGate(), read{leave: leave, ended: make(chan struct{})}
	var port int64
	wait := h.Go(r.t, func() (err error) {
		defer close(rd.ended)
		port, err = v.Int(ctx, "select "+r.Pick("current_setting('port')::bigint", "@@port")+" from gate where passed = 1")
		return err
	})
	rd.wait = func() (int, error) {
		err := wait()
		return int(port), err
	}
	var running bool
	rd.session, running = r.awaitRun(rd, before)
	if !running {
		require.FailNow(r.t, "the read has not waited at the gate", "%v", wait())
	}
	return rd
}

// awaitRun waits until a session other than the known ones is at a gate, or the read has ended.
func (r *rig) awaitRun(rd read, known []session) (found session, running bool) {
	r.t.Helper()
	h.Eventually(r.t, "the read is at a gate, or has ended", func() bool {
		for _, s := range r.atGate() {
			if !slices.Contains(known, s) {
				found, running = s, true
			}
		}
		select {
		case <-rd.ended:
			return true
		default:
			return running
		}
	})
	return found, running
}

// answeredBy checks that the read succeeds on a node.
func (rd read) answeredBy(t *testing.T, n *testdb.Node) {
	t.Helper()
	port, err := rd.wait()
	require.NoError(t, err)
	assert.Equal(t, n.Addr.Port, port)
}
