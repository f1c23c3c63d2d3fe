package onehost

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestPool(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		node := c.Nodes[0]

		t.Run("calls, transactions and server errors", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
			v := svc.View("Fast")
			require.NoError(t, v.Ping(ctx))
			require.NoError(t, v.Insert(ctx, 1))

			err := v.Insert(ctx, 1)
			_, isPg := errors.AsType[*pgconn.PgError](err)
			_, isMySQL := errors.AsType[*mysql.MySQLError](err)
			assert.True(t, isPg || isMySQL, "%v", err)
			assert.False(t, pool.SafeToRetry(err))

			for id, keep := range map[int64]bool{2: true, 3: false} {
				tx, err := v.Begin(ctx)
				require.NoError(t, err)
				require.NoError(t, tx.Insert(ctx, id))
				if keep {
					require.NoError(t, tx.Commit())
				} else {
					require.NoError(t, tx.Rollback())
				}
				require.Error(t, tx.Insert(ctx, 99))
			}
			sum, err := svc.View("Slow").Int(ctx, "select sum(id) from items where id > ?", 0)
			require.NoError(t, err)
			assert.EqualValues(t, 3, sum)
			assert.EqualValues(t, 1, svc.Host(node.Addr).Dials, "both aliases share one connection")
			assert.Empty(t, svc.Log(), "a healthy day logs nothing")
		})

		t.Run("max_conns holds under load", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 3}))
			var wg sync.WaitGroup
			var sessions sync.Map
			for range 40 {
				wg.Go(func() {
					for range 20 {
						id, err := svc.View("Fast").SessionID(ctx)
						assert.NoError(t, err)
						sessions.Store(id, true)
					}
				})
			}
			wg.Wait()
			count := 0
			sessions.Range(func(_, _ any) bool { count++; return true })
			assert.LessOrEqual(t, count, 3)
			stats := svc.Alias("Fast")
			assert.EqualValues(t, 800, stats.Acquired)
			assert.Positive(t, stats.Waits)
			assert.Zero(t, stats.InUse)
		})

		t.Run("a busy pool names its holders and does not trip", func(t *testing.T) {
			svc := s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 3, AcquireTimeout: 50 * time.Millisecond}))
			fast := svc.View("Fast")
			held := append(pin(t, svc.View("Slow"), 2), pin(t, fast, 1)...)
			assert.Equal(t, 2, svc.DB("Slow").Stats().InUse)

			err := fast.Ping(h.Context(t))
			require.ErrorIs(t, err, pool.ErrBusy)
			assert.ErrorContains(t, err, "Slow (2), Fast (1)")
			assert.NotErrorIs(t, err, context.DeadlineExceeded)
			assert.True(t, pool.SafeToRetry(err))
			assert.False(t, fast.DB.Tripped())
			assert.EqualValues(t, 1, svc.Alias("Fast").Timeouts)

			release(held)
			assert.NoError(t, fast.Ping(h.Context(t)))
		})

		t.Run("a deadline in a busy pool names them too", func(t *testing.T) {
			svc := s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1}))
			pin(t, svc.View("Slow"), 1)
			err := svc.View("Fast").Ping(h.Within(t, 200*time.Millisecond))
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.ErrorContains(t, err, "Slow (1)")
		})

		t.Run("an alias's cap leaves the rest to others", func(t *testing.T) {
			cfg := h.Config(alias.Pool{URL: c.URL(), MaxConns: 4})
			cfg.Aliases["Reports"] = alias.Alias{Pool: "main", MaxConns: 2}
			ctx, svc := h.Context(t), s.Open(t, cfg)
			reports := svc.View("Reports")
			held := pin(t, reports, 2)
			err := reports.Ping(h.Within(t, 200*time.Millisecond))
			require.ErrorIs(t, err, pool.ErrBusy)
			assert.ErrorContains(t, err, "max_conns")
			pin(t, svc.View("Fast"), 2)

			third := h.Go(t, func() error { return reports.Ping(ctx) })
			h.Eventually(t, "it queues", func() bool { return svc.HeldBack("Reports") == 1 })
			held[0].Release()
			assert.NoError(t, third())
		})

		t.Run("an open transaction never reaches the next caller", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1}))
			v := svc.View("Fast")
			before := h.Count(t, node)
			for i, opener := range []string{"begin", s.Pick("start transaction", "set autocommit = 0")} {
				conn := pin(t, v, 1)[0]
				require.NoError(t, conn.Exec(ctx, opener))
				require.NoError(t, conn.Insert(ctx, int64(100+i)))
				conn.Release()
				require.NoError(t, v.Exec(ctx, opener))
				require.NoError(t, v.Insert(ctx, int64(200+i)))
				assert.Equal(t, before+i+1, h.Count(t, node), "only the later insert is committed")
			}
		})

		t.Run("min_conns, idle_timeout and max_lifetime", func(t *testing.T) {
			svc := s.Open(t, h.Config(alias.Pool{URL: c.URL(), MinConns: 2, MaxConns: 5, IdleTimeout: 100 * time.Millisecond}))
			idle := func(n int) func() bool { return func() bool { return svc.Host(node.Addr).Idle == n } }
			h.Eventually(t, "min_conns are open", idle(2))
			release(pin(t, svc.View("Fast"), 5))
			h.Eventually(t, "the spare ones are closed", idle(2))

			ctx, v := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1, MaxLifetime: 100 * time.Millisecond})).View("Fast")
			first, err := v.SessionID(ctx)
			require.NoError(t, err)
			h.Eventually(t, "the connection is replaced", func() bool {
				id, err := v.SessionID(ctx)
				require.NoError(t, err)
				return id != first
			})
		})

		t.Run("idle connections that were killed cost no call", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
			v := svc.View("Fast")
			release(pin(t, v, 4))
			require.NoError(t, node.KillConnections(ctx))
			require.NoError(t, v.Insert(ctx, 300))
			assert.Empty(t, svc.Events(pool.EventTripped))
			assert.Empty(t, svc.Events(pool.EventHostDown))
		})

		t.Run("a pinned connection never moves unannounced", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
			conn := pin(t, svc.View("Slow"), 1)[0]
			require.ErrorIs(t, conn.Sleep(h.Within(t, 100*time.Millisecond), 1), context.DeadlineExceeded)
			err := conn.Exec(ctx, "select 1")
			require.ErrorIs(t, err, failover.ErrReconnected)
			assert.NotErrorIs(t, err, context.Canceled)
			assert.True(t, pool.SafeToRetry(err))
			assert.NoError(t, conn.Exec(ctx, "select 1"))
		})

		t.Run("hooks run on every new connection", func(t *testing.T) {
			var broken atomic.Bool
			errHook := errors.New("no vault")
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL()}), pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
				if broken.Load() {
					return errHook
				}
				return c.Exec(ctx, s.Pick("select set_config('app.mark', $1, false)", "set @mark = ?"), "7")
			}))
			v := svc.View("Fast")
			conns := pin(t, v, 3)
			for _, conn := range conns {
				mark, err := conn.Int(ctx, s.Pick("select current_setting('app.mark')::int", "select @mark"))
				require.NoError(t, err)
				assert.EqualValues(t, 7, mark)
			}
			broken.Store(true)
			require.ErrorIs(t, v.Ping(ctx), errHook)
			assert.False(t, v.DB.Tripped())
		})

		t.Run("a habitual Close harms nobody", func(t *testing.T) {
			ctx, svc := h.Context(t), s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
			v := svc.View("Fast")
			require.NoError(t, svc.DB("Fast").Close())
			require.NoError(t, v.Ping(ctx))
			require.NoError(t, v.DB.DB.Close())
			require.NoError(t, v.Ping(ctx), "a kept handle survives a library that closes its *sql.DB")
			require.NoError(t, svc.DB("Fast").DB.PingContext(ctx))
			assert.NotContains(t, fmt.Sprintf("%v %+v %#v", svc.Registry, svc.Registry, svc.Stats()), testdb.Password[:8])
		})
	})
}

func TestTLS(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{TLS: true})
		encrypted, err := s.Open(t, h.Config(alias.Pool{URL: c.URL()})).View("Fast").Int(ctx, s.Pick(
			"select count(*) from pg_stat_ssl where pid = pg_backend_pid() and ssl",
			"select ("+h.StatusQuery("session", "Ssl_cipher")+") <> ''"))
		require.NoError(t, err)
		assert.EqualValues(t, 1, encrypted)

		other := s.Start(t, testdb.Options{TLS: true})
		base, _, _ := strings.Cut(c.URL(), "?")
		v := s.Open(t, h.Config(alias.Pool{URL: base + "?sslmode=verify-full&sslrootcert=" + other.CAFile})).View("Fast")
		err = v.Ping(ctx)
		require.ErrorContains(t, err, "certificate")
		assert.NotErrorIs(t, err, failover.ErrFailed)
		assert.False(t, v.DB.Tripped())
	})
}
