package hostpool_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// lose gives a connection up in a transaction.
func (r *rig) lose(c *hostpool.Conn, id uint32, mayCommit bool) {
	_ = fake(c).Break()
	c.MayBeOrphaned(engine.Orphan{Session: engine.Session{ID: id}, MayCommit: mayCommit})
	c.Release()
	synctest.Wait()
}

func withOrphans(t *testing.T, test func(*testing.T, *rig)) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		r.driver.BootID = "first run"
		r.change(func(h *hoststate.Host) { h.Report.BootID = "first run" })
		test(t, r)
	})
}

func TestOrphanIsEndedWhileThePoolIsFull(t *testing.T) {
	withOrphans(t, func(t *testing.T, r *rig) {
		r.lose(r.take(), 1, true)
		r.lose(r.take(), 2, false)
		r.take()
		assert.Equal(t, []uint32{2}, r.driver.Ended(), "the first may be committing")
		r.driver.KeepOrphansBusy(time.Minute)
		pass(time.Minute - time.Second)
		assert.Len(t, r.driver.Ended(), 1)
		pass(2 * time.Second)
		assert.Equal(t, []uint32{2, 1}, r.driver.Ended())
	})
}

func TestOrphanIsEndedWhenItsHostIsBack(t *testing.T) {
	for bootID, want := range map[string][]uint32{"first run": {1}, "second run": nil} {
		withOrphans(t, func(t *testing.T, r *rig) {
			c := r.take()
			r.become(hoststate.Down)
			r.lose(c, 1, false)
			pass(time.Minute)
			assert.Len(t, r.driver.Dials(r.began), 1)
			r.change(func(h *hoststate.Host) { h.Report.BootID = bootID })
			r.become(hoststate.Writer)
			pass(2 * time.Second)
			assert.Equal(t, want, r.driver.Ended(), bootID)
		})
	}
}

func TestConnectionThatRecoversIsNoOrphan(t *testing.T) {
	withOrphans(t, func(t *testing.T, r *rig) {
		c := r.take()
		c.Expect(engine.OnInterrupt{Recover: true})
		fake(c).Interrupt()
		c.MayBeOrphaned(engine.Orphan{Session: engine.Session{ID: 1}})
		c.Release()
		require.Same(t, c, r.take())
		_ = fake(c).Break()
		c.Release()
		pass(time.Minute)
		assert.Empty(t, r.driver.Ended())
	})
}

func TestOrphanThatCannotBeEndedIsReported(t *testing.T) {
	withOrphans(t, func(t *testing.T, r *rig) {
		c := r.take()
		r.driver.SetLogin(0, errLogin)
		r.lose(c, 1, false)
		pass(time.Hour)
		assert.EqualValues(t, 1, r.notStopped.Load())
		assert.Len(t, r.driver.Dials(r.began), 4)
	})
}

func TestOrphanIsEndedAlthoughAReloadClosesItsPool(t *testing.T) {
	t.Run("lost before", func(t *testing.T) {
		withOrphans(t, func(t *testing.T, r *rig) {
			r.lose(r.take(), 1, true)
			r.Close()
			pass(time.Minute)
			assert.Equal(t, []uint32{1}, r.driver.Ended())
		})
	})
	t.Run("lost while it drains", func(t *testing.T) {
		withOrphans(t, func(t *testing.T, r *rig) {
			c := r.take()
			r.Close()
			r.lose(c, 1, false)
			pass(time.Minute)
			assert.Equal(t, []uint32{1}, r.driver.Ended())
		})
	})
}
