package differential

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// In these scenarios new connects fail while the open connections work. The plain
// driver does not notice, because it has no reason to connect.

// A slow query has the host probed, and by then the monitor needs a new connection.
func TestSlowQueryAfterTheServerClosedTheMonitorsConnection(t *testing.T) {
	compareUnder(t, connectFaults, func(t *testing.T, r *run, f fault) {
		h := r.host(r.impatient().Addr)
		c := r.open(h.Addr)
		harness.Eventually(t, "only the connection in use is open", func() bool {
			c.session()
			time.Sleep(100 * time.Millisecond)
			return h.Proxies[0].Open() == 1
		})

		f.begin(h)
		require.NoError(t, c.sleep(r.ctx(), 1600*time.Millisecond))
		c.keepsServing(alarmTime)
	})
}

// The only connection that works has data waiting on it all the while that the host
// is probed.
func TestLargeResultIsReadSlowlyWhileConnectsAreRefused(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		h := r.host(r.primary())
		isPooled := watchFor(h.Proxies[0], r.sessionQuery())
		c := r.open(h.Addr)
		c.session()

		connectsRefused.begin(h)
		h.Proxies[0].Intercept(when(func(c testdb.Chunk) bool { return !isPooled(c.Conn) }, testdb.Cut))
		rows, err := c.db.QueryContext(r.ctx(), "select repeat('x', 1000) from "+r.Series(2000))
		require.NoError(t, err)
		defer rows.Close()
		require.Error(t, c.read(harness.Within(t, 2*time.Second)), "a second call needs a second connection")

		count := 0
		for rows.Next() {
			count++
		}
		require.NoError(t, rows.Err())
		assert.Equal(t, 2000, count)
		c.keepsServing(time.Second)
	})
}

// Standfast gives a slow ping up and asks for another connection, but there is none.
func TestServerPausesBrieflyWhileConnectsFail(t *testing.T) {
	compareUnder(t, []fault{dnsFails, connectsRefused, loginsRefused}, func(t *testing.T, r *run, f fault) {
		server := harness.Proxy(t, r.trio().Nodes[0])
		h := r.host(server.Addr)
		c := r.open(h.Addr)
		c.session()

		f.begin(h)
		time.Sleep(pingAfter)
		last := server.Accepted()
		server.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if c.ToServer && c.Conn <= last {
				time.Sleep(600 * time.Millisecond)
			}
			return testdb.Pass
		})
		require.NoError(t, c.read(r.ctx()))
		server.Intercept(nil)
		c.keepsServing(time.Second)
	})
}

// The error is the one that a demoted primary gives, but here the caller has asked for it.
func TestWriteInAReadOnlyTransactionCostsOneError(t *testing.T) {
	faults := append([]fault{{"all is well", func(*host) {}}}, connectFaults...)
	compareUnder(t, faults, func(t *testing.T, r *run, f fault) {
		for _, mode := range []failover.Mode{"", failover.StrictWriter} {
			h := r.host(r.primary())
			c := r.openWith(setup{hosts: []dsn.Addr{h.Addr}, pool: alias.Pool{Failover: failover.Config{Mode: mode}}})
			before := c.sessions(maxConns)

			f.begin(h)
			conn, err := c.db.Conn(r.ctx())
			require.NoError(t, err)
			defer conn.Close()
			// By a statement, since BeginTx would tell the pool to expect the error.
			_, err = conn.ExecContext(r.ctx(), "start transaction read only")
			require.NoError(t, err)
			_, err = conn.ExecContext(r.ctx(), insertItem())
			assert.True(t, isReadOnlyError(err), "mode %q: %v", mode, err)
			assert.NotErrorIs(t, err, failover.ErrTxUnknown)
			_, err = conn.ExecContext(r.ctx(), "rollback")
			require.NoError(t, err)
			require.NoError(t, conn.Close())

			require.NoError(t, c.write(r.ctx()))
			c.keepsServing(time.Second)
			assert.ElementsMatch(t, before, c.sessions(maxConns), "mode %q: connections were replaced", mode)
		}
	})
}

// The plain driver has no lifetime by default. Standfast has, shortened here.
func TestLifetimePassesWhileConnectsFail(t *testing.T) {
	compareUnder(t, connectFaults, func(t *testing.T, r *run, f fault) {
		h := r.host(r.primary())
		c := r.openWith(setup{hosts: []dsn.Addr{h.Addr}, pool: alias.Pool{MaxLifetime: time.Second}})
		first := c.session()
		if db, ok := c.db.(*sql.DB); ok {
			db.SetConnMaxLifetime(0)
		} else {
			harness.Eventually(t, "the connection has been replaced for its age", func() bool { return c.session() != first })
		}

		f.begin(h)
		c.keepsServing(time.Second + alarmTime)
	})
}

// A program on the plain driver keeps its pool when it reads its settings again.
func TestReloadWhileDNSIsDown(t *testing.T) {
	compareUnder(t, dnsFaults, func(t *testing.T, r *run, f fault) {
		h := r.host(r.primary())
		s := setup{hosts: []dsn.Addr{h.Addr}}
		c := r.openWith(s)
		before := c.session()

		f.begin(h)
		if !r.plain {
			s.pool.EFM.Count = 4 // a setting that cannot change in place
			require.NoError(t, c.svc.Reload(r.config(s)))
			assert.NotEqual(t, before, c.session(), "the reload has kept the pool")
		}
		c.keepsServing(time.Second)
	})
}

// Close must not wait for a look-up, which the system gives up only after several tries.
func TestCloseWhileDNSIsSilent(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		h := r.host(r.primary())
		h.FallSilent()
		c := r.open(h.Addr)
		ctx, cancel := context.WithCancel(r.ctx())
		defer cancel()
		call := harness.Go(t, func() error { return c.read(ctx) })
		harness.Eventually(t, "the name is looked up", func() bool { return h.Queries() > 0 })
		cancel()
		require.Error(t, call())

		if db, ok := c.db.(*sql.DB); ok {
			assert.NoError(t, db.Close())
		} else {
			assert.NoError(t, c.svc.Close(harness.Within(t, harness.Patience/6)))
		}
	})
}
