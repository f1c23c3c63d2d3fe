package onehost

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// TestClose is not parallel, as it counts goroutines.
func TestClose(t *testing.T) {
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		node := c.Nodes[0]
		cfg := h.Config(alias.Pool{URL: c.URL(), MinConns: 2, MaxConns: 3})
		closeWithin := func(svc *h.Service, d time.Duration) error {
			return h.Go(t, func() error { return svc.Close(h.Within(t, d)) })()
		}
		nothingLeft := func(t *testing.T, before goleak.Option) {
			t.Helper()
			goleak.VerifyNone(t, before)
			require.NoError(t, node.Thaw())
			h.Eventually(t, "the server has no connection", func() bool {
				n, err := node.Connections(ctx)
				return err == nil && n == 0
			})
		}

		t.Run("drains calls and releases waiters", func(t *testing.T) {
			defer nothingLeft(t, goleak.IgnoreCurrent())
			svc := s.Open(t, cfg)
			v := svc.View("Slow")
			conns := pin(t, v, 2)
			tx, err := v.Begin(ctx)
			require.NoError(t, err)
			queued := h.Go(t, func() error { return v.Ping(ctx) })
			h.Eventually(t, "it queues", func() bool { return svc.Host(node.Addr).Waiting == 1 })

			closed := h.Go(t, func() error { return svc.Close(ctx) })
			require.ErrorIs(t, queued(), pool.ErrClosed)
			require.NoError(t, tx.Insert(ctx, 1))
			require.NoError(t, tx.Commit())
			release(conns)
			require.NoError(t, closed())
			assert.Equal(t, 1, h.Count(t, node))
			_, err = svc.Get("Slow")
			require.ErrorIs(t, err, pool.ErrClosed)
			assert.Error(t, v.Ping(ctx))
		})

		t.Run("with a leaked connection", func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			svc := s.Open(t, cfg)
			leaked := pin(t, svc.View("Slow"), 1)[0]
			err := closeWithin(svc, 100*time.Millisecond)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.ErrorContains(t, err, "aborted 1 ")
			nothingLeft(t, before)
			assert.ErrorIs(t, leaked.Exec(ctx, "select 1"), pool.ErrClosed)
		})

		t.Run("with a silent host", func(t *testing.T) {
			defer nothingLeft(t, goleak.IgnoreCurrent())
			svc := s.Open(t, cfg)
			v := svc.View("Slow")
			conn := pin(t, v, 1)[0]
			require.NoError(t, node.Freeze())
			calls := []func() error{h.Go(t, func() error { defer conn.Release(); return conn.Exec(context.Background(), "select 1") })}
			for range 5 {
				calls = append(calls, h.Go(t, func() error { return v.Ping(context.Background()) }))
			}
			h.Eventually(t, "some queue", func() bool { return svc.Host(node.Addr).Waiting >= 3 })
			require.ErrorIs(t, closeWithin(svc, 100*time.Millisecond), context.DeadlineExceeded)
			for _, wait := range calls {
				assert.Error(t, wait())
			}
		})

		t.Run("idle, with a silent host and no deadline", func(t *testing.T) {
			defer nothingLeft(t, goleak.IgnoreCurrent())
			svc := s.Open(t, cfg)
			require.NoError(t, svc.View("Slow").Ping(ctx))
			require.NoError(t, node.Freeze())
			require.NoError(t, h.Go(t, func() error { return svc.Close(context.Background()) })())
		})
	})
}
