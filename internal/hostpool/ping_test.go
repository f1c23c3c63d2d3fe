package hostpool_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
)

const pingWait = 200 * ms

func TestOnlyAConnectionIdleForOverASecondIsPinged(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.makeIdle(1)[0]
		pass(time.Second)
		r.take().Release()
		assert.Zero(t, fake(c).Pings)
		pass(time.Second + 1)
		r.take()
		assert.Equal(t, 1, fake(c).Pings)
	})
}

func TestDroppedIdleConnectionsDelayOneCallBriefly(t *testing.T) {
	withPool(t, limits(3), func(t *testing.T, r *rig) {
		dropped := r.makeIdle(3)
		for _, c := range dropped {
			fake(c).Silent = true
		}
		pass(time.Minute)
		_, err := r.try()
		assert.ErrorIs(t, err, hostpool.ErrReroute)
		for range 3 {
			assert.NotContains(t, dropped, r.take())
		}
		assert.Equal(t, time.Minute+pingWait, time.Since(r.began))
		assert.Equal(t, 3, r.open(), "each replacement ends a dropped one")
	})
}

func TestUnansweredPingClosesOnlyItsOwnConnection(t *testing.T) {
	withPool(t, limits(3), func(t *testing.T, r *rig) {
		fake(r.makeIdle(3)[2]).Silent = true
		pass(time.Minute)
		_, err := r.try()
		assert.ErrorIs(t, err, hostpool.ErrReroute)
		pass(connectTimeout)
		assert.Equal(t, 2, r.open())
		assert.Equal(t, []hoststate.FaultKind{hoststate.ConnLost}, r.faults)
		assert.Less(t, r.host.Health.Score(), 1.0)
	})
}

func TestSlowPingServesWhenNoConnectWorks(t *testing.T) {
	for _, login := range []error{errNetwork, errLogin, errFull} {
		withPool(t, limits(1), func(t *testing.T, r *rig) {
			c := r.makeIdle(1)[0]
			fake(c).PingTakes = 2 * time.Second
			r.driver.SetLogin(0, login)
			pass(time.Minute)
			_, err := r.try()
			require.ErrorIs(t, err, hostpool.ErrReroute)
			assert.Same(t, c, r.take())
		})
	}
}

func TestPingEndsWhenTheHostChanges(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		fake(r.makeIdle(1)[0]).Silent = true
		pass(time.Minute)
		q := r.ask(t.Context(), "A")
		require.True(t, q.waiting())
		r.become(hoststate.Down)
		require.False(t, q.waiting())
		assert.ErrorIs(t, q.err, hostpool.ErrReroute)
	})
}

func TestCallerWhoLeavesDuringAPingCastsNoDoubtOnThePool(t *testing.T) {
	kept := limits(5)
	kept.MinConns = 5
	withPool(t, kept, func(t *testing.T, r *rig) {
		for _, c := range r.makeIdle(5) {
			fake(c).PingTakes = 2 * ms
		}
		r.SetRouted(true)
		r.driver.SetLogin(20*ms, nil)
		pass(time.Minute)

		ctx, cancel := context.WithTimeout(t.Context(), ms)
		defer cancel()
		<-r.ask(ctx, "Orders").done
		pass(time.Second)
		assert.EqualValues(t, 5, r.Stats().Dials)
		assert.Zero(t, r.refreshes)
	})
}
