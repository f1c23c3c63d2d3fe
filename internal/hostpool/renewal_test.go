package hostpool_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hostpool"
)

func TestOldConnectionServesUntilItsReplacementIsOpen(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		old := r.take()
		r.driver.SetLogin(0, errNetwork)
		pass(time.Hour)
		for range 3 {
			old.Release()
			pass(time.Second)
			assert.Same(t, old, r.take())
		}
		old.Release()
		r.driver.SetLogin(0, nil)
		pass(10 * time.Second)
		r.Maintain(time.Now())
		assert.Equal(t, 1, r.open())
		assert.NotSame(t, old, r.take())
	})
}

func TestRenewalDoesNotKeepAnUnusedConnection(t *testing.T) {
	for name, login := range map[string]error{"logins work": nil, "logins fail": errLogin} {
		l := limits(1)
		l.MaxLifetime = time.Minute
		withPool(t, l, func(t *testing.T, r *rig) {
			r.makeIdle(1)
			r.driver.SetLogin(0, login)
			for time.Since(r.began) <= l.IdleTimeout {
				pass(time.Second)
				r.Maintain(time.Now())
			}
			assert.Zero(t, r.open(), name)
			dials := r.driver.Dials(r.began)
			pass(time.Minute)
			assert.Len(t, r.driver.Dials(r.began), len(dials), name)
		})
	}
}

func TestRefusedRenewalIsRareAndFailsNobody(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		r.driver.SetLogin(time.Second, errLogin)
		pass(time.Hour)
		for range 30 {
			q := r.ask(t.Context(), "A")
			pass(2 * time.Second)
			r.Maintain(time.Now())
			c.Release()
			require.False(t, q.waiting())
			require.Same(t, c, q.conn)
		}
		assert.LessOrEqual(t, len(r.driver.Dials(r.began)), 7)
	})
}

func TestBusyPoolIsRenewedOneAtATime(t *testing.T) {
	l := limits(3)
	l.IdleTimeout = 2 * l.MaxLifetime
	withPool(t, l, func(t *testing.T, r *rig) {
		old := r.makeIdle(3)
		r.driver.SetLogin(time.Second, nil)
		pass(time.Hour)
		r.Maintain(time.Now())
		held := []*hostpool.Conn{r.take(), r.take(), r.take()}
		pass(time.Minute)
		assert.Equal(t, 4, r.open())
		for _, c := range held {
			c.Release()
			assert.GreaterOrEqual(t, r.open(), 3)
		}
		pass(time.Minute)
		assert.Equal(t, 3, r.open())
		assert.Len(t, r.driver.Dials(r.began), 6)
		for range 3 {
			assert.NotContains(t, old, r.take())
		}
	})
}
