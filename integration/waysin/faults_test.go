package waysin

import (
	"context"
	"database/sql"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestAFrozenWriterIsReplaced(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		ways := r.ways(t, "connect_timeout=3", "topology.stall_after=100ms", "efm.enabled=false")
		awaitAborts := r.hang(t, ways)
		require.NoError(t, r.Nodes[0].Freeze())
		require.NoError(t, r.Nodes[1].Promote(h.Context(t)))
		awaitAborts()
		r.writeTo(t, ways, r.Nodes[1])

		require.NoError(t, r.Nodes[0].Thaw())
		r.writeTo(t, ways, r.Nodes[1])
		assert.Len(t, ways, h.Count(t, r.Nodes[0]))
	})
}

func TestEFMAbortsTheCallsOnAFrozenHost(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		ways := r.ways(t, "efm.detection_time=50ms", "efm.interval=1s", "efm.count=3", "failover.timeout=100ms")
		awaitAborts := r.hang(t, ways)
		require.NoError(t, r.Nodes[0].Freeze())
		awaitAborts()
	})
}

func TestAnOutageTripsAndClears(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		ways := r.ways(t, "fail_fast=true")
		r.Nodes[0].Kill()
		for _, w := range ways {
			require.Error(t, w.exec(h.Context(t), "select 1"), w.name)
			require.ErrorIs(t, w.exec(h.Context(t), "select 1"), failfast.ErrTripped, w.name)
		}
		require.NoError(t, r.Nodes[0].Start(h.Context(t)))
		for _, w := range ways {
			h.Eventually(t, w.name+" has cleared", func() bool { return w.exec(h.Context(t), "select 1") == nil })
		}
		r.writeTo(t, ways, r.Nodes[0])
	})
}

func TestCallsWaitOutAnOutage(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		ways := r.ways(t)
		r.Nodes[0].Kill()
		var waits []func() error
		for _, w := range ways {
			h.Eventually(t, w.name+" says why it waits", func() bool {
				err := w.exec(h.Within(t, 100*time.Millisecond), "select 1")
				return errors.Is(err, failover.ErrFailed) && errors.Is(err, context.DeadlineExceeded)
			})
			statement, _ := r.insert()
			waits = append(waits, h.Go(t, func() error { return w.exec(t.Context(), statement) }))
		}
		require.NoError(t, r.Nodes[0].Start(h.Context(t)))
		for i, wait := range waits {
			require.NoError(t, wait(), ways[i].name)
		}
		assert.Equal(t, 2*len(ways), h.Count(t, r.Nodes[0]))
	})
}

func TestAnOldPrimaryThatComesBackGetsNoWrites(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		ctx, old, promoted := h.Context(t), r.Nodes[0], r.Nodes[1]
		ways := r.ways(t)
		old.Kill()
		require.NoError(t, promoted.Promote(ctx))
		r.writeTo(t, ways, promoted)

		require.NoError(t, old.Start(ctx))
		require.NoError(t, old.SetReadOnly(ctx, false))
		promoted.Kill()
		for _, w := range ways {
			statement, _ := r.insert()
			require.Error(t, w.exec(h.Within(t, 300*time.Millisecond), statement), w.name)
		}
		assert.Len(t, ways, h.Count(t, old))
	})
}

// Only PostgreSQL can tell which of two live primaries is the newer.
func TestATransactionOnAReplacedWriterIsAborted(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{Nodes: 2})
	ways := r.ways(t, "topology.refresh=50ms")
	var commits []func() error
	for _, w := range ways {
		statement, _ := r.insert()
		commit, err := w.begin(t.Context(), statement)
		require.NoError(t, err, w.name)
		commits = append(commits, commit)
	}
	require.NoError(t, r.Nodes[1].Promote(h.Context(t)))
	h.Eventually(t, "the transactions are gone", func() bool {
		return ask(t, r.Nodes[0], "select count(*) from pg_stat_activity where state = 'idle in transaction'") == 0
	})
	for i, commit := range commits {
		require.Error(t, commit(), ways[i].name)
	}
	r.writeTo(t, ways, r.Nodes[1])
	assert.Len(t, ways, h.Count(t, r.Nodes[0]))
}

func TestADemotedWriterIsLeftAfterOneError(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		ways := r.ways(t, "topology.refresh=1h")
		require.NoError(t, r.Nodes[0].SetReadOnly(h.Context(t), true))
		require.NoError(t, r.Nodes[1].Promote(h.Context(t)))
		for _, w := range ways {
			statement, _ := r.insert()
			_ = w.exec(h.Context(t), statement) // it fails, unless the pool has happened to look
		}
		r.writeTo(t, ways, r.Nodes[1])
	})
}

// mutedConn drops what is written once its host is gone.
type mutedConn struct {
	net.Conn
	gone *atomic.Bool
}

func (c mutedConn) Write(p []byte) (int, error) {
	if c.gone.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestAnIdleConnectionOfAnotherPoolDoesNotVouchForAHostThatIsGone(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{})
	var gone atomic.Bool
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if gone.Load() {
			return nil, &net.OpError{Op: "dial", Net: network, Err: syscall.EHOSTUNREACH}
		}
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return mutedConn{conn, &gone}, nil
	}
	_, db := r.registry(t, r.url("fail_fast=true", "topology.refresh=200ms", "monitoring.application_name=monitor"), pool.WithDialer(dial))
	r.writeTo(t, []way{pgxpoolWay(pgxpoolOf(t, db)), sqlWay("wrapper", closeWithTest(t, sql.OpenDB(blindConnector{db.Connector()})))}, r.Nodes[0])
	gone.Store(true)
	ask(t, r.Nodes[0], "select count(pg_terminate_backend(pid)) from pg_stat_activity where application_name = 'monitor'")
	h.Eventually(t, "the alias has tripped", db.Tripped)
}
