package hostpool_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// interrupt breaks off a call that the server takes the given time to let go of.
func interrupt(c *hostpool.Conn, on engine.OnInterrupt, stopTakes time.Duration) {
	c.Expect(on)
	fake(c).StopTakes = stopTakes
	c.Transport.Interrupt(context.Canceled)
}

func TestInterruptedCallKeepsItsSlotUntilTheServerLetsGo(t *testing.T) {
	for name, tc := range map[string]struct {
		recover          bool
		stopTakes, freed time.Duration
		dials            int64
	}{
		"recovered":     {true, time.Second, time.Second, 1},
		"closed":        {false, time.Second, time.Second, 2},
		"never stopped": {true, time.Hour, 5 * time.Second, 2},
	} {
		t.Run(name, func(t *testing.T) {
			withPool(t, limits(1), func(t *testing.T, r *rig) {
				c := r.take()
				interrupt(c, engine.OnInterrupt{Recover: tc.recover}, tc.stopTakes)
				var freed atomic.Bool
				assert.True(t, c.ReleaseThen(func() { freed.Store(true) }).Interrupted)
				next := r.ask(t.Context(), "Orders")
				pass(tc.freed - ms)
				assert.True(t, next.waiting())
				assert.False(t, freed.Load())
				assert.Equal(t, tc.freed > time.Second, len(r.Stats().Holders) == 1, "a stop that drags on counts as a use")
				pass(ms)
				require.False(t, next.waiting())
				assert.True(t, freed.Load())
				assert.False(t, next.conn.Broken())
				assert.Equal(t, tc.dials, r.Stats().Dials)
				assert.Empty(t, r.faults)
			})
		})
	}
}

func TestStopNeedNotWaitForTheRelease(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		require.False(t, c.StopInterrupted())
		interrupt(c, engine.OnInterrupt{Recover: true}, time.Second)
		require.True(t, c.StopInterrupted())
		next := r.ask(t.Context(), "Orders")
		pass(10 * time.Second)
		assert.True(t, next.waiting())
		c.Release()
		require.False(t, next.waiting())
		assert.Same(t, c, next.conn)
	})
}

func TestStopEndsWithItsHostButNotWithClose(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		interrupt(c, engine.OnInterrupt{Recover: true}, time.Hour)
		c.Release()
		r.become(hoststate.Down)
		assert.Zero(t, r.open())

		r.become(hoststate.Writer)
		c = r.take()
		interrupt(c, engine.OnInterrupt{Recover: true}, time.Second)
		c.Release()
		r.Close()
		pass(time.Second - ms)
		assert.False(t, r.IsDrained())
		pass(ms)
		assert.True(t, r.IsDrained())
	})
}

func TestDeadlineDuringALoginBlamesTheHostOnlyOnEvidence(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		r.driver.SetLogin(2*time.Second, nil)
		for _, silent := range []bool{false, true} {
			r.change(func(h *hoststate.Host) { h.Silent = silent })
			ctx, cancel := context.WithTimeout(t.Context(), ms)
			q := r.ask(ctx, "Orders")
			<-q.done
			cancel()
			var timeout *hostpool.TimeoutError
			require.ErrorAs(t, q.err, &timeout)
			assert.True(t, timeout.Connecting)
			assert.Equal(t, silent, timeout.Silent)
			assert.False(t, timeout.Unreachable)
		}
	})
}

func TestCommitsThatNeverEndDoNotFillTheServer(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		for range 4 {
			c := r.take()
			interrupt(c, engine.OnInterrupt{Recover: true, LetFinish: true}, time.Hour)
			c.Release()
		}
		pass(4 * time.Minute)
		assert.Equal(t, 2, r.open())
		assert.EqualValues(t, 4, r.Stats().Dials)
		assert.EqualValues(t, 1, r.notStopped.Load())
		pass(2 * time.Minute)
		assert.Zero(t, r.open())
	})
}

func TestCommitOnAReplacedWriterDoesNotHoldItsAliasBack(t *testing.T) {
	for _, state := range []hoststate.State{hoststate.Barred, hoststate.Reader} {
		withPool(t, limits(1), func(t *testing.T, r *rig) {
			var freed atomic.Int64
			for range 2 { // the pool gives up only the first
				c := r.take()
				interrupt(c, engine.OnInterrupt{LetFinish: true}, time.Hour)
				c.ReleaseThen(func() { freed.Add(1) })
			}
			pass(time.Minute)
			require.EqualValues(t, 1, freed.Load())

			r.become(state)
			promoted := hoststate.Host{State: hoststate.Writer, Report: engine.Report{Writer: true, BootID: "another server"}}
			r.Fence(&hoststate.Snapshot{Hosts: []hoststate.Host{r.host, promoted}})
			pass(10 * time.Second)
			assert.EqualValues(t, 2, freed.Load(), state)
		})
	}
}
