package waysin

import (
	"cmp"
	"context"
	"errors"
	"net"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func acquire(t *testing.T, p *pgxpool.Pool) *pgxpool.Conn {
	t.Helper()
	conn, err := p.Acquire(h.Context(t))
	require.NoError(t, err)
	t.Cleanup(conn.Release)
	return conn
}

// queue starts a call on a pool that has no connection for it.
func queue(t *testing.T, p *pgxpool.Pool) (wait func() error) {
	t.Helper()
	require.ErrorIs(t, p.Ping(h.Within(t, 20*time.Millisecond)), context.DeadlineExceeded)
	return h.Go(t, func() error { return p.Ping(t.Context()) })
}

func TestPgxpool(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{TLS: true})
	node := r.Nodes[0]

	t.Run("its connections are its own, and real to pgx", func(t *testing.T) {
		ctx := h.Context(t)
		_, db := r.registry(t, r.url("max_conns=1", "application_name=mine", "channel_binding=require"))
		_, id := r.pin(t, db.DB)
		shared := id()
		p := pgxpoolOf(t, db)
		assert.Same(t, p, pgxpoolOf(t, db))
		assert.EqualValues(t, 1, p.Config().MaxConns)

		conn := acquire(t, p)
		var pid uint32
		var encrypted bool
		require.NoError(t, conn.QueryRow(ctx, "select pid, ssl from pg_stat_ssl where pid = pg_backend_pid()").Scan(&pid, &encrypted))
		assert.True(t, encrypted)
		assert.NotEqualValues(t, shared, pid)
		assert.Equal(t, pid, conn.Conn().PgConn().PID())
		assert.Equal(t, "mine", conn.Conn().PgConn().ParameterStatus("application_name"))
		assert.EqualValues(t, node.Addr.Port, conn.Conn().Config().Port)
	})

	t.Run("a hijacked connection gets notifications", func(t *testing.T) {
		ctx := h.Context(t)
		_, db := r.registry(t, r.url())
		p := pgxpoolOf(t, db)
		pooled, err := p.Acquire(ctx)
		require.NoError(t, err)
		listener := pooled.Hijack()
		defer listener.Close(ctx)
		_, err = listener.Exec(ctx, "listen news")
		require.NoError(t, err)
		_, err = listener.WaitForNotification(h.Within(t, 10*time.Millisecond))
		require.True(t, pgconn.Timeout(err), "%v", err)
		_, err = p.Exec(ctx, "notify news, 'hello'")
		require.NoError(t, err)
		got, err := listener.WaitForNotification(ctx)
		require.NoError(t, err)
		assert.Equal(t, "hello", got.Payload)
	})

	t.Run("an ended context stops the statement on the server, after a restart too", func(t *testing.T) {
		svc, db := r.registry(t, r.url())
		ctx, cancel := context.WithCancel(t.Context())
		wait := h.Go(t, func() error { return pgxpoolWay(pgxpoolOf(t, db)).exec(ctx, r.sleep()) })
		r.awaitSleepers(t, 1)
		require.NoError(t, svc.Restart("default"))
		cancel()
		require.ErrorIs(t, wait(), context.Canceled)
		r.awaitSleepers(t, 0)
	})

	t.Run("a write in a read-only transaction costs no connection", func(t *testing.T) {
		_, db := r.registry(t, r.url("failover.mode=strict-writer"))
		p := pgxpoolOf(t, db)
		for range 3 {
			err := pgx.BeginTxFunc(h.Context(t), p, pgx.TxOptions{AccessMode: pgx.ReadOnly}, func(tx pgx.Tx) error {
				_, err := tx.Exec(h.Context(t), "delete from items")
				return err
			})
			require.Equal(t, "25006", h.SQLState(err))
		}
		assert.EqualValues(t, 2, p.Stat().NewConnsCount(), "Pgxpool itself counts as one")
	})

	t.Run("connect hooks prepare the connection that callers get", func(t *testing.T) {
		_, db := r.registry(t, r.url(), pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
			if _, err := c.Pgx().Prepare(ctx, "zone", "select current_setting('timezone')"); err != nil {
				return err
			}
			return c.Exec(ctx, "select set_config('timezone', $1, false)", "Asia/Tokyo")
		}))
		var zone string
		require.NoError(t, pgxpoolOf(t, db).QueryRow(h.Context(t), "zone").Scan(&zone))
		assert.Equal(t, "Asia/Tokyo", zone)
	})

	t.Run("a failed hook and a refused login are errors", func(t *testing.T) {
		failure := errors.New("no such tenant")
		_, db := r.registry(t, r.url(), pool.WithConnectHook(func(context.Context, *pool.NewConn) error { return failure }))
		require.ErrorIs(t, pgxpoolOf(t, db).Ping(h.Context(t)), failure)

		require.NoError(t, node.SetPassword(h.Context(t), "another"))
		defer func() { require.NoError(t, node.SetPassword(h.Context(t), testdb.Password)) }()
		assert.Equal(t, "28P01", h.SQLState(pgxpoolOf(t, db).Ping(h.Context(t))))
	})

	t.Run("a host that only the monitor reaches is an error", func(t *testing.T) {
		_, db := r.registry(t, r.url("monitoring.application_name=monitor", "failover.reconnect_interval=10ms"),
			pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
				if cfg.RuntimeParams["application_name"] != "monitor" {
					cfg.DialFunc = func(context.Context, string, string) (net.Conn, error) { return nil, syscall.ECONNREFUSED }
				}
				return nil
			}))
		require.ErrorIs(t, pgxpoolOf(t, db).Ping(h.Context(t)), failover.ErrFailed)
	})

	t.Run("a copy of its config opens nothing", func(t *testing.T) {
		_, db := r.registry(t, r.url())
		p := pgxpoolOf(t, db)
		for _, cfg := range []*pgx.ConnConfig{p.Config().ConnConfig, acquire(t, p).Conn().Config()} {
			_, err := pgx.ConnectConfig(h.Context(t), cfg)
			require.ErrorContains(t, err, "Acquire and Hijack")
		}
		plain, err := pgx.ParseConfig(node.DriverDSN())
		require.NoError(t, err)
		whole, mixed := p.Config(), p.Config()
		mixed.ConnConfig, mixed.BeforeConnect = plain, nil
		for _, cfg := range []*pgxpool.Config{whole, mixed} {
			clone, err := pgxpool.NewWithConfig(t.Context(), cfg)
			require.NoError(t, err)
			require.ErrorContains(t, clone.Ping(h.Context(t)), "Acquire and Hijack")
			clone.Close()
		}
	})

	t.Run("a pool that its user has closed is replaced", func(t *testing.T) {
		_, db := r.registry(t, r.url())
		p := pgxpoolOf(t, db)
		require.NoError(t, p.Ping(h.Context(t)))
		p.Close()
		require.NoError(t, pgxpoolOf(t, db).Ping(h.Context(t)))
	})

	t.Run("it follows a restart, and the old connections go", func(t *testing.T) {
		awaitConnections(t, node, 0)
		svc, db := r.registry(t, r.url())
		p := pgxpoolOf(t, db)
		held := acquire(t, p)
		require.NoError(t, p.Ping(h.Context(t)))
		require.NoError(t, svc.Restart("default"))
		require.NoError(t, held.Ping(h.Context(t)))
		held.Release()
		awaitConnections(t, node, 1)
		require.NoError(t, p.Ping(h.Context(t)))
	})

	t.Run("Close releases the waiters, and aborts the calls in flight", func(t *testing.T) {
		svc, db := r.registry(t, r.url("max_conns=1"))
		p := pgxpoolOf(t, db)
		awaitAborts, wait := r.hang(t, []way{pgxpoolWay(p)}), queue(t, p)
		ctx, abort := context.WithCancel(t.Context())
		closed := h.Go(t, func() error { return svc.Close(ctx) })
		require.ErrorIs(t, wait(), pool.ErrClosed)
		abort()
		require.ErrorContains(t, closed(), "aborted 1 connections")
		awaitAborts()
		_, err := db.Pgxpool()
		require.ErrorIs(t, err, pool.ErrClosed)
	})

	t.Run("a trip releases the waiters", func(t *testing.T) {
		_, db := r.registry(t, r.url("max_conns=1", "fail_fast=true", "topology.refresh=50ms"))
		p := pgxpoolOf(t, db)
		acquire(t, p)
		wait := queue(t, p)
		node.Kill()
		require.ErrorIs(t, wait(), failfast.ErrTripped)
	})
}

// pgx would keep the slot for 15s, as it tries to cancel the call on the frozen host.
func TestPgxpoolFreesTheSlotOfACallOnADeadReader(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{Nodes: 2})
	svc, db := r.registry(t, r.url("max_conns=1", "mode=reader-or-writer", "connect_timeout=2", "efm.enabled=false"))
	svc.AwaitHost(r.Nodes[1].Addr, pool.HostReader)
	p := pgxpoolOf(t, db)
	conn := acquire(t, p)
	require.EqualValues(t, r.Nodes[1].Addr.Port, conn.Conn().Config().Port)
	cleaned := conn.Conn().PgConn().CleanupDone()
	require.NoError(t, r.Nodes[1].Freeze())
	require.Error(t, conn.Ping(h.Within(t, 50*time.Millisecond)))
	conn.Release()
	svc.AwaitHost(r.Nodes[1].Addr, pool.HostDown)
	select {
	case <-cleaned:
	case <-time.After(10 * time.Second):
		require.FailNow(t, "pgx still waits for the dead host")
	}
	assert.EqualValues(t, r.Nodes[0].Addr.Port, acquire(t, p).Conn().Config().Port)
}

func TestPgxpoolConnectsAgainWhileABalancerLeadsToTheStandby(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{Nodes: 2})
	// A caller's context reaches the dialer, so the monitor's connects are not led astray.
	type callerKey struct{}
	var astray atomic.Int64
	balancer := pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		if ctx.Value(callerKey{}) != nil && astray.Add(-1) >= 0 {
			address = r.Nodes[1].Addr.String()
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	})
	insert := func(options string) (int64, error) {
		_, db := r.registry(t, r.URL(r.Nodes[0])+"?sslmode=disable&connect_timeout=20&mode=strict-writer"+options, balancer)
		statement, id := r.insert()
		_, err := pgxpoolOf(t, db).Exec(context.WithValue(h.Context(t), callerKey{}, true), statement)
		return id, err
	}

	astray.Store(4)
	id, err := insert("")
	require.NoError(t, err)
	assert.True(t, has(t, r.Nodes[0], id))
	assert.Negative(t, astray.Load())

	astray.Store(1 << 30)
	_, err = insert("&failover.timeout=500ms")
	assert.ErrorContains(t, err, "the name led to a server in another role")
}

func TestPgxpoolNeedsPostgres(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.MySQL}
	svc := s.Open(t, h.Config(alias.Pool{URL: "app@unix(" + filepath.Join(t.TempDir(), "none") + ")/shop"}))
	_, err := svc.DB("Slow").Pgxpool()
	require.ErrorContains(t, err, "a pgxpool needs PostgreSQL")
}

func TestAcquireFunc(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{})
	svc, db := r.registry(t, r.url())
	view, err := db.Pgx()
	require.NoError(t, err)
	failure := errors.New("the caller's own")
	require.ErrorIs(t, view.AcquireFunc(h.Context(t), func(c *pool.PgxConn) error {
		assert.Equal(t, 1, svc.Alias("default").InUse)
		return cmp.Or(c.Ping(h.Context(t)), failure)
	}), failure)
	assert.Panics(t, func() { _ = view.AcquireFunc(h.Context(t), func(*pool.PgxConn) error { panic(failure) }) })
	assert.Zero(t, svc.Alias("default").InUse)
}
