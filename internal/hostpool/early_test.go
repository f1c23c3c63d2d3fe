package hostpool_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

const login = 20 * ms

// standBy leaves the pool with its early logins to a reader, and returns how many it has made.
func (r *rig) standBy() int {
	r.become(hoststate.Reader)
	r.driver.SetLogin(login, nil)
	r.ExpectPromotion(true)
	pass(time.Second)
	return r.open()
}

func (r *rig) promote(bootID string) {
	r.become(hoststate.Unknown)
	r.ExpectPromotion(false)
	r.change(func(h *hoststate.Host) { h.Report = engine.Report{Writer: true, BootID: bootID} })
	r.become(hoststate.Writer)
	r.ExpectPromotion(false)
}

func TestEarlyLoginsServeTheFirstCallersAfterAPromotion(t *testing.T) {
	withPool(t, limits(10), func(t *testing.T, r *rig) {
		setUps := 0
		r.setUp = func(context.Context, engine.Conn) error { setUps++; return nil }
		require.Equal(t, 3, r.standBy())
		assert.Zero(t, setUps)
		r.promote("")
		promoted := time.Now()
		for range 3 {
			assert.True(t, r.take().ToWriter(), "so that it is fenced at the next failover")
		}
		assert.Zero(t, time.Since(promoted))
		assert.Equal(t, 3, setUps)
		r.take()
		assert.Equal(t, login, time.Since(promoted))
	})
}

func TestEarlyLoginsStayWithinMaxConns(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		r.become(hoststate.Reader)
		r.take()
		r.ExpectPromotion(true)
		assert.Equal(t, 2, r.open())
	})
}

func TestEarlyLoginsThatAreNotNeededAreClosed(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"another host is the writer": func(r *rig) { r.ExpectPromotion(false) },
		"no caller comes":            func(r *rig) { r.promote(""); pass(time.Minute); r.Maintain(time.Now()) },
		"the server has restarted":   func(r *rig) { r.promote("another run"); c := r.take(); c.Retire(); c.Release() },
		"the pool is closed":         func(r *rig) { r.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			withPool(t, limits(10), func(t *testing.T, r *rig) {
				require.Positive(t, r.standBy())
				end(r)
				assert.Zero(t, r.open())
			})
		})
	}
}

func TestFailedEarlyLoginIsNotRepeatedAndFailsNobody(t *testing.T) {
	withPool(t, limits(10), func(t *testing.T, r *rig) {
		r.become(hoststate.Reader)
		r.driver.SetLogin(0, errLogin)
		for range 5 {
			r.ExpectPromotion(true)
			pass(time.Second)
		}
		assert.Len(t, r.driver.Dials(r.began), 1)
		r.driver.SetLogin(0, nil)
		r.take()
	})
}
