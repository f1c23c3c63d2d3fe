package hostpool_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hostpool"
)

// lock leaves a lock in the session of c, and claims it.
func lock(c *hostpool.Conn, claimant uint64) *hostpool.Claim {
	c.MarkPrivate()
	c.Locks++
	return c.Claim(claimant, true, false)
}

func TestSlowSessionWithALockIsNotPassedOver(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		c := r.take()
		lock(c, 1)
		fake(c).PingTakes = time.Second
		c.Release()
		pass(time.Minute)
		assert.Same(t, c, r.take())
	})
}

func TestAnotherAliasTakesTheSlotOfASessionWithALockLast(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		locked, other := r.take(), r.take()
		claim := lock(locked, 1)
		other.MarkPrivate()
		locked.Release()
		other.Release()

		require.False(t, r.ask(t.Context(), "Reports").waiting())
		assert.True(t, claim.Stands())
		require.False(t, r.ask(t.Context(), "Reports").waiting(), "it must not starve")
		assert.False(t, claim.Stands())
	})
}

func TestSessionEndsWithItsLastLockClaim(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		first, second, settings := lock(c, 1), lock(c, 2), c.Claim(3, false, true)
		assert.Same(t, first, lock(c, 1), "claims do not pile up")
		c.Release()

		first.End()
		assert.Equal(t, 1, r.open())
		second.End()
		assert.Zero(t, r.open())
		assert.False(t, settings.Stands())
	})
}
