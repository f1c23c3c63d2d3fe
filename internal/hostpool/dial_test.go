package hostpool_test

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/wire"
)

func TestDialsStartOneAtATimeAndThenDouble(t *testing.T) {
	withPool(t, limits(8), func(t *testing.T, r *rig) {
		r.driver.SetLogin(10*ms, nil)
		for range 7 {
			r.ask(t.Context(), "A")
		}
		pass(time.Second)
		assert.Equal(t, []time.Duration{0, 10 * ms, 10 * ms, 20 * ms, 20 * ms, 20 * ms, 20 * ms}, r.driver.Dials(r.began))
	})
}

func TestSlowLoginHoldsTheOtherDialsBackOnlyBriefly(t *testing.T) {
	withPool(t, limits(3), func(t *testing.T, r *rig) {
		r.driver.SetLogin(time.Second, nil)
		for range 5 {
			r.ask(t.Context(), "A")
		}
		pass(2 * time.Second)
		assert.Equal(t, []time.Duration{0, 100 * ms, 100 * ms}, r.driver.Dials(r.began))
	})
}

func TestDialOutlivesItsCaller(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		r.driver.SetLogin(time.Second, nil)
		ctx, cancel := context.WithTimeout(t.Context(), ms)
		defer cancel()
		q := r.ask(ctx, "A")
		pass(time.Second)
		assert.Equal(t, &hostpool.TimeoutError{Addr: addr, Connecting: true, Holders: map[string]int{}}, q.err)
		assert.Equal(t, 1, r.Stats().Idle)
	})
}

func TestDeadlineDoesNotCutADialShort(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		r.driver.SetLogin(2*time.Second, nil)
		_, err := r.Acquire(t.Context(), &borrower{}, time.Now(), time.Now().Add(ms))
		assert.NoError(t, err)
	})
}

func TestReaderHasItsOwnConnectTimeout(t *testing.T) {
	for state, timeout := range map[hoststate.State]time.Duration{hoststate.Writer: connectTimeout, hoststate.Reader: time.Second} {
		withPool(t, limits(1), func(t *testing.T, r *rig) {
			r.become(state)
			r.driver.SetLogin(time.Hour, nil)
			r.ask(t.Context(), "A")
			pass(timeout - 1)
			assert.NoError(t, r.Stats().ConnectErr)
			pass(1)
			assert.ErrorIs(t, r.Stats().ConnectErr, engine.ErrSilent)
		})
	}
}

func TestUnreachableHostIsReportedAndRetriedWhileCallersWait(t *testing.T) {
	withPool(t, limits(4), func(t *testing.T, r *rig) {
		r.driver.SetLogin(0, errNetwork)
		first, second := r.ask(t.Context(), "A"), r.ask(t.Context(), "B")
		pass(2 * reconnect)
		assert.Equal(t, []time.Duration{0, reconnect, 2 * reconnect}, r.driver.Dials(r.began))
		assert.Equal(t, slices.Repeat([]hoststate.FaultKind{hoststate.NeedsNewConn}, 3), r.faults)
		require.True(t, first.waiting() && second.waiting())
		r.driver.SetLogin(0, nil)
		pass(reconnect)
		require.False(t, first.waiting() || second.waiting())
		assert.NoError(t, errors.Join(first.err, second.err))
	})
}

func TestCallersStopWaitingIfOnlyTheMonitorCanConnect(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		r.driver.SetLogin(0, errNetwork)
		q := r.ask(t.Context(), "A")
		r.change(func(h *hoststate.Host) { h.Rechecked = 1 })
		pass(reconnect)
		require.False(t, q.waiting())
		assert.Equal(t, &hostpool.ConnectError{Addr: addr, Err: errNetwork}, q.err)
	})
}

func TestRefusedLoginFailsCallersAtOnceAndIsNotRepeatedForEach(t *testing.T) {
	withPool(t, limits(4), func(t *testing.T, r *rig) {
		r.driver.SetLogin(0, errLogin)
		for range 5 {
			_, err := r.try()
			assert.ErrorIs(t, err, errLogin)
			assert.IsType(t, &hostpool.ConnectError{}, err)
		}
		assert.Equal(t, []time.Duration{0}, r.driver.Dials(r.began))
		assert.Empty(t, r.faults, "the host is alive")
	})
}

func TestFullServerKeepsCallersWaitingForOpenConnections(t *testing.T) {
	withPool(t, limits(4), func(t *testing.T, r *rig) {
		c := r.take()
		r.driver.SetLogin(0, errFull)
		q := r.ask(t.Context(), "A")
		pass(10 * time.Second)
		require.True(t, q.waiting())
		c.Release()
		require.False(t, q.waiting())
		assert.Same(t, c, q.conn)
	})
}

func TestConnectionThatIsNotAdmittedOrSetUpIsNeverLent(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		errRole, errHook := errors.New("another role"), errors.New("the hook failed")
		r.admitErr = errRole
		q := r.ask(t.Context(), "A")
		assert.True(t, q.waiting())
		assert.ErrorContains(t, r.Stats().ConnectErr, errRole.Error())

		r.admitErr, r.setUp = nil, func(context.Context, engine.Conn) error { return errHook }
		r.Maintain(time.Now())
		pass(reconnect)
		require.False(t, q.waiting())
		assert.ErrorIs(t, q.err, errHook)
		assert.Zero(t, r.open())
	})
}

func TestHostThatIsDownIsNotDialled(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		r.driver.SetLogin(time.Second, nil)
		r.ask(t.Context(), "A")
		r.become(hoststate.Down)
		pass(10 * time.Second)
		assert.Len(t, r.driver.Dials(r.began), 1)
		assert.Zero(t, r.open(), "the dial under way was cancelled")
		assert.Zero(t, r.Stats().DialErrors)
	})
}

func TestConnectThatFailedLongAgoDoesNotKeepAnAliasFromAPrivateSlot(t *testing.T) {
	for name, fillAfterAFailure := range map[string]func(*testing.T, *rig){
		"a slow ping was answered": func(t *testing.T, r *rig) {
			c := r.take()
			c.MarkPrivate()
			c.Release()
			fake(c).PingTakes = time.Second
			r.driver.SetLogin(0, errNetwork)
			pass(time.Minute)
			_, err := r.try()
			require.ErrorIs(t, err, hostpool.ErrReroute)
			require.Same(t, c, r.take())
			c.Release()
		},
		"a detached connection came back": func(t *testing.T, r *rig) {
			c := r.take()
			c.MarkPrivate()
			c.Detach()
			r.driver.SetLogin(0, errLogin)
			_, err := r.try()
			require.ErrorIs(t, err, errLogin)
			c.Release()
		},
	} {
		t.Run(name, func(t *testing.T) {
			withPool(t, limits(1), func(t *testing.T, r *rig) {
				fillAfterAFailure(t, r)
				r.driver.SetLogin(0, nil)
				pass(time.Minute)
				r.Maintain(time.Now())
				other := r.ask(t.Context(), "Audit")
				<-other.done
				assert.NoError(t, other.err)
			})
		})
	}
}

func TestFullServerIsReportedOnlyWhileNoConnectionIsOpen(t *testing.T) {
	for held, want := range [][]hoststate.FaultKind{{hoststate.Full}, nil} {
		withPool(t, limits(2), func(t *testing.T, r *rig) {
			for range held {
				r.take()
			}
			r.driver.SetLogin(0, errFull)
			r.ask(t.Context(), "Orders")
			assert.Equal(t, want, r.faults)
		})
	}
}

// diesOnce is a socket whose server has hung up at the first look, and then is another.
type diesOnce struct {
	net.Conn
	looks atomic.Int32
}

func (s *diesOnce) Peek() wire.Pending {
	if s.looks.Add(1) == 1 {
		return wire.Hangup
	}
	return wire.Nothing
}

func TestConnectionThatDiesDuringItsAdmissionIsNotLent(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		socket, _ := net.Pipe()
		r.driver.Socket = &diesOnce{Conn: socket}
		r.take().Release()
		assert.Len(t, r.driver.Dials(r.began), 2)
	})
}

func TestShutdownOfOneServerBehindABalancerIsNotThatOfTheHost(t *testing.T) {
	for second, want := range map[string]hoststate.FaultKind{"a": hoststate.ShuttingDown, "b": hoststate.ConnLost} {
		withPool(t, limits(3), func(t *testing.T, r *rig) {
			for _, boot := range []string{"a", second} {
				r.driver.BootID = boot
				r.take()
			}
			r.driver.SetLogin(0, &engine.ShuttingDown{Err: enginetest.ServerError(engine.Lost)})
			r.ask(t.Context(), "A")
			assert.Equal(t, []hoststate.FaultKind{want}, r.faults)
		})
	}
}
