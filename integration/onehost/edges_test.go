package onehost

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

type bomb struct{}

func (bomb) Value() (driver.Value, error) { panic("boom") }

func TestEdges(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})

		t.Run("a panicking argument leaks no connection", func(t *testing.T) {
			cfg := h.Config(alias.Pool{URL: c.URL(), MaxConns: 1})
			cfg.Aliases["Capped"] = alias.Alias{Pool: "main", MaxConns: 1}
			ctx, v := h.Context(t), s.Open(t, cfg).View("Capped")
			assert.Panics(t, func() { _, _ = v.Int(ctx, "select id from items where id = ?", bomb{}) })
			assert.Panics(t, func() { _ = v.Exec(ctx, "insert into items values (?)", bomb{}) })
			assert.Panics(t, func() {
				_ = v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, "insert into items values (?)", bomb{}) })
			})
			assert.NoError(t, v.Ping(ctx))
		})

		t.Run("a second Begin is refused", func(t *testing.T) {
			ctx, conn := h.Context(t), pin(t, s.Open(t, h.Config(alias.Pool{URL: c.URL()})).View("Slow"), 1)[0]
			tx, err := conn.Begin(ctx)
			require.NoError(t, err)
			_, err = conn.Begin(ctx)
			require.ErrorContains(t, err, "already open")
			assert.NoError(t, tx.Commit())
		})

		t.Run("a first connect that hangs does not hold up the others", func(t *testing.T) {
			var hang atomic.Bool
			p := alias.Pool{URL: c.URL(), ConnectTimeout: time.Hour}
			svc := s.Open(t, h.Config(p), pool.WithConnectHook(func(ctx context.Context, _ *pool.NewConn) error {
				if hang.CompareAndSwap(false, true) {
					<-ctx.Done()
				}
				return ctx.Err()
			}))
			ctx, v := h.Context(t), svc.View("Slow")
			first := h.Go(t, func() error { return v.Ping(ctx) })
			h.Eventually(t, "it hangs", hang.Load)
			require.NoError(t, v.Ping(ctx))
			require.NoError(t, first(), "it takes the other's connection")
		})

		t.Run("EFM does not blame the host for a failure of DNS", func(t *testing.T) {
			var broken atomic.Bool
			var failures atomic.Int64
			p := alias.Pool{URL: c.URL(), EFM: efm.Config{
				DetectionTime: 50 * time.Millisecond, Interval: 300 * time.Millisecond, Count: 4, DisposalTime: 100 * time.Millisecond,
			}}
			svc := s.Open(t, h.Config(p), pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
				if broken.Load() {
					failures.Add(1)
					return nil, &net.DNSError{Err: "server misbehaving", IsTemporary: true}
				}
				return new(net.Dialer).DialContext(ctx, network, address)
			}))
			conn := pin(t, svc.View("Fast"), 1)[0]
			broken.Store(true)
			h.Eventually(t, "EFM has no connection from a slow start", func() bool {
				n, err := c.Nodes[0].Connections(h.Context(t))
				return err == nil && n == 2
			})
			require.NoError(t, conn.Sleep(h.Context(t), 2.5))
			assert.Positive(t, failures.Load())
			assert.Empty(t, svc.RecentEvents())
		})
	})
}

func TestStatementsInABusyPool(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		proxy := h.Proxy(t, c.Nodes[0])
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URLFor(proxy.Addr), MaxConns: 1, AcquireTimeout: time.Hour}))
		db := svc.DB("Slow")
		stmt, err := db.PrepareContext(ctx, s.Pick("insert into items values ($1)", "insert into items values (?)"))
		require.NoError(t, err)

		var messages atomic.Int64
		proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
			if chunk.ToServer {
				messages.Add(1)
			}
			return testdb.Pass
		})
		var wg sync.WaitGroup
		for worker := range 8 {
			wg.Go(func() {
				for i := range 25 {
					_, err := stmt.ExecContext(ctx, worker*100+i)
					assert.NoError(t, err)
				}
			})
		}
		wg.Wait()
		assert.Less(t, messages.Load(), int64(260), "200 calls, and hardly a prepare")

		held := pin(t, svc.View("Fast"), 1)
		waiter := h.Go(t, func() error { return db.PingContext(ctx) })
		h.Eventually(t, "it queues", func() bool { return svc.Host(proxy.Addr).Waiting == 1 })
		require.NoError(t, stmt.Close())
		assert.NoError(t, ctx.Err(), "Close does not wait for the caller in the queue")
		release(held)
		assert.NoError(t, waiter())
	})
}

// resetting fails one write when told to, with nothing sent.
type resetting struct {
	net.Conn
	now *atomic.Bool
}

func (r resetting) Write(p []byte) (int, error) {
	if r.now.CompareAndSwap(true, false) {
		return 0, syscall.ECONNRESET
	}
	return r.Conn.Write(p)
}

func TestPgxEdges(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.Postgres, Native: true}
	ctx, c := h.Context(t), s.Start(t, testdb.Options{})
	cfg := h.Config(alias.Pool{URL: c.URL(), MaxConns: 1})

	t.Run("a COPY that has read its source is not safe to retry", func(t *testing.T) {
		var reset atomic.Bool
		p := s.Open(t, cfg, pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return resetting{conn, &reset}, err
		})).View("Slow").Pgx
		conn, err := p.Acquire(ctx)
		require.NoError(t, err)
		defer conn.Release()
		copyOne := func(id int) error {
			_, err := conn.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}}))
			return err
		}
		require.NoError(t, copyOne(1))
		reset.Store(true)
		err = copyOne(2)
		require.ErrorIs(t, err, failover.ErrReconnected)
		assert.False(t, pool.SafeToRetry(err))
	})

	t.Run("a panicking batch leaks no connection", func(t *testing.T) {
		p := s.Open(t, cfg).View("Slow").Pgx
		var argument, callback pgx.Batch
		argument.Queue("select $1::int", bomb{})
		callback.Queue("select 1").Exec(func(pgconn.CommandTag) error { panic("boom") })
		assert.Panics(t, func() { p.SendBatch(ctx, &argument) })
		assert.Panics(t, func() { _ = p.SendBatch(ctx, &callback).Close() })
		assert.NoError(t, p.Ping(ctx))
	})

	t.Run("open rows stop a batch and a commit", func(t *testing.T) {
		tx, err := s.Open(t, cfg).View("Slow").Pgx.Begin(ctx)
		require.NoError(t, err)
		rows, err := tx.Query(ctx, "select generate_series(1, 10)")
		require.NoError(t, err)
		var b pgx.Batch
		b.Queue("select 1")
		require.ErrorContains(t, tx.SendBatch(ctx, &b).Close(), "busy")
		err = tx.Commit(ctx)
		require.ErrorContains(t, err, "busy")
		assert.NotContains(t, err.Error(), "may have committed")
		assert.False(t, rows.Next())
	})

	t.Run("a deferred rollback ends with its request", func(t *testing.T) {
		request, end := context.WithCancel(ctx)
		tx, err := s.Open(t, cfg).View("Slow").Pgx.Begin(request)
		require.NoError(t, err)
		c.Nodes[0].Kill()
		end()
		assert.ErrorIs(t, h.Go(t, func() error { return tx.Rollback(context.Background()) })(), failover.ErrFailed)
	})
}

func TestMySQLEdges(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.MySQL}
	ctx, c := h.Context(t), s.Start(t, testdb.Options{Settings: map[string]string{"innodb_rollback_on_timeout": "ON"}})
	v := s.Open(t, h.Config(alias.Pool{URL: c.URL() + "?innodb_lock_wait_timeout=0"})).View("Slow")
	require.NoError(t, errors.Join(v.Insert(ctx, 1), v.Insert(ctx, 2)))

	t.Run("an error in rows that are skipped", func(t *testing.T) {
		rows, err := v.DB.QueryContext(ctx, "select id, (select id from items i where i.id <= items.id) from items order by id")
		require.NoError(t, err)
		assert.False(t, rows.NextResultSet())
		assert.ErrorContains(t, rows.Err(), "1242")
	})

	t.Run("a statement while rows are open is not sent", func(t *testing.T) {
		tx, err := v.DB.BeginTx(ctx, nil)
		require.NoError(t, err)
		rows, err := tx.QueryContext(ctx, "select seq, repeat('x', 3000) from "+s.Series(200)+" order by seq")
		require.NoError(t, err)
		for i := 0; i < 199 && rows.Next(); i++ {
			_, err = tx.ExecContext(ctx, "insert into items values (50)")
			require.ErrorContains(t, err, "busy")
		}
		require.NoError(t, rows.Close())
		require.NoError(t, tx.Commit())
		assert.Equal(t, 2, h.Count(t, c.Nodes[0]))
	})

	t.Run("a lock timeout that rolls back ends the transaction", func(t *testing.T) {
		holder, err := v.Begin(ctx)
		require.NoError(t, err)
		defer func() { require.NoError(t, holder.Rollback()) }()
		require.NoError(t, holder.Exec(ctx, "delete from items where id = 1"))

		conn := pin(t, v, 1)[0]
		id, err := conn.SessionID(ctx)
		require.NoError(t, err)
		tx, err := conn.Begin(ctx)
		require.NoError(t, err)
		require.NoError(t, tx.Insert(ctx, 10))
		require.ErrorContains(t, tx.Exec(ctx, "delete from items where id = 1"), "1205")
		require.ErrorContains(t, tx.Insert(ctx, 11), "1205", "it would be committed without the first")
		assert.Equal(t, 2, h.Count(t, c.Nodes[0]))

		_, err = c.Nodes[0].Admin().ExecContext(ctx, fmt.Sprint("kill ", id))
		require.NoError(t, err)
		require.NoError(t, tx.Rollback())
		assert.ErrorIs(t, conn.Exec(ctx, "select 1"), failover.ErrReconnected, "it does not move unannounced")
	})
}
