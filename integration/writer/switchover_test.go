package writer

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestAWriteRejectedInASwitchoverIsSafeToRetry(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{Nodes: 2})
		old, heir := c.Nodes[0], c.Nodes[1]
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL()}))
		conn := pin(t, svc.View("Slow"))
		require.NoError(t, old.SetReadOnly(ctx, true))
		h.Eventually(t, "the session is read-only", func() bool {
			on, err := conn.Int(ctx, s.Pick("select current_setting('transaction_read_only')::bool::int", "select @@read_only"))
			return err == nil && on == 1
		})
		rejected := h.Go(t, func() error { return conn.Insert(ctx, 1) })
		h.Eventually(t, "the call waits", func() bool { return svc.HeldBack("Slow") == 1 })
		require.NoError(t, heir.Promote(ctx))

		err := rejected()
		is(t, err, failover.ErrReconnected)
		assert.True(t, pool.SafeToRetry(err))
		require.NoError(t, conn.Insert(ctx, 1))
		assert.Equal(t, []int{0, 1}, []int{h.Count(t, old), h.Count(t, heir)})
	})
}
