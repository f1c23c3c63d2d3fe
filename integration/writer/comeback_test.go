package writer

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

func TestRestartedPrimaryGetsNoWriteWhileItsHeirIsSlowToAnswer(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		ctx, old, heir := h.Context(t), r.Nodes[0], r.Nodes[1]
		svc, v := r.serve(t, alias.Pool{ConnectTimeout: never})
		old.Kill()
		require.NoError(t, heir.Promote(ctx))
		require.NoError(t, heir.Freeze())
		require.NoError(t, old.Start(ctx))

		err := v.Insert(h.Within(t, 2*time.Second), r.id())
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.True(t, pool.SafeToRetry(err))

		require.NoError(t, heir.Thaw())
		require.NoError(t, v.Insert(ctx, r.id()))
		svc.AwaitHost(old.Addr, pool.HostBarred)
		assert.Equal(t, []int{0, 1}, []int{h.Count(t, old), h.Count(t, heir)})
	})
}
