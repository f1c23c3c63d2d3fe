package hostpool_test

import (
	"cmp"
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/internal/wiring"
)

func TestTheLastReleasedConnectionIsLentFirst(t *testing.T) {
	withPool(t, limits(5), func(t *testing.T, r *rig) {
		conns := r.makeIdle(3)
		assert.Same(t, conns[2], r.take())
		assert.Same(t, conns[1], r.take())
		assert.Len(t, r.driver.Dials(r.began), 3)
	})
}

func TestWaitersAreServedInOrder(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		first, second := r.ask(t.Context(), "A"), r.ask(t.Context(), "B")
		assert.Equal(t, 3, r.Load())
		pass(time.Second)
		c.Release()
		require.False(t, first.waiting())
		assert.Same(t, c, first.conn)
		assert.Equal(t, time.Second, first.waited)
		assert.True(t, second.waiting())
		c.Release()
		require.False(t, second.waiting())
		assert.Same(t, c, second.conn)
	})
}

func TestTimeoutNamesTheHolders(t *testing.T) {
	withPool(t, limits(3), func(t *testing.T, r *rig) {
		for _, name := range []string{"Reports", "Orders", "Reports"} {
			r.ask(t.Context(), name)
		}
		_, err := r.try()
		assert.Equal(t, &hostpool.TimeoutError{Addr: addr, InUse: 3, Holders: map[string]int{"Reports": 2, "Orders": 1}}, err)
		assert.Equal(t, acquireTimeout, time.Since(r.began))
	})
}

func TestWaitEndsWithItsContextAndLeavesTheQueue(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		q := r.ask(ctx, "A")
		pass(time.Second)
		require.False(t, q.waiting())
		assert.IsType(t, &hostpool.TimeoutError{}, q.err)
		c.Release()
		assert.Equal(t, 1, r.Stats().Idle)
		assert.Zero(t, r.Load())
	})
}

func TestPrivateConnectionGoesOnlyToItsOwner(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		c := r.take()
		c.MarkPrivate()
		c.Release()
		other := r.ask(t.Context(), "Reports").conn
		assert.NotSame(t, c, other)
		assert.Same(t, c, r.take())

		c.Release()
		third := r.ask(t.Context(), "Reports")
		require.False(t, third.waiting(), "an idle one makes room")
		assert.NotSame(t, c, third.conn)
		assert.Equal(t, 2, r.open())
	})
}

func TestOwnerOfAPrivateConnectionStarvesNobody(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		c.MarkPrivate()
		other := r.ask(t.Context(), "Reports")
		for other.waiting() {
			own := r.ask(t.Context(), "Orders")
			pass(10 * ms)
			c.Release()
			require.True(t, own.waiting() || own.conn == c)
		}
		assert.NoError(t, other.err)
		assert.Equal(t, 100*ms, other.waited)
	})
}

func TestIdlePrivateConnectionMakesRoomOnAFullServer(t *testing.T) {
	withPool(t, limits(5), func(t *testing.T, r *rig) {
		c := r.take()
		c.MarkPrivate()
		c.Release()
		r.driver.SetLogin(0, errFull)
		q := r.ask(t.Context(), "Reports")
		assert.Zero(t, r.open())
		r.driver.SetLogin(0, nil)
		pass(reconnect)
		require.False(t, q.waiting())
		assert.NoError(t, q.err)
	})
}

func TestBorrowerWhoMayNotUseThePoolIsRerouted(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		moved, overtaken, stays := r.ask(t.Context(), "A"), r.ask(t.Context(), "B"), r.ask(t.Context(), "C")
		moved.barred.Store(true)
		r.Reroute()
		require.False(t, moved.waiting())
		assert.ErrorIs(t, moved.err, hostpool.ErrReroute)

		overtaken.barred.Store(true) // and a release comes before the Reroute
		c.Release()
		require.False(t, overtaken.waiting() || stays.waiting())
		assert.ErrorIs(t, overtaken.err, hostpool.ErrReroute)
		assert.Same(t, c, stays.conn)

		c.Release()
		_, err := r.Acquire(t.Context(), &moved.borrower, time.Now(), time.Now().Add(time.Hour))
		assert.ErrorIs(t, err, hostpool.ErrReroute)
	})
}

func TestUnfitConnectionIsNotLentAgain(t *testing.T) {
	for name, spoil := range map[string]func(*rig, *hostpool.Conn){
		"broken":           func(_ *rig, c *hostpool.Conn) { _ = fake(c).Break() },
		"in a transaction": func(_ *rig, c *hostpool.Conn) { fake(c).Tx = true },
		"retired":          func(_ *rig, c *hostpool.Conn) { c.Retire() },
		"host changed":     func(r *rig, _ *hostpool.Conn) { r.become(hoststate.Reader) },
	} {
		t.Run(name, func(t *testing.T) {
			withPool(t, limits(1), func(t *testing.T, r *rig) {
				c := r.take()
				spoil(r, c)
				c.Release()
				assert.Zero(t, r.open())
				assert.NotSame(t, c, r.take())
			})
		})
	}
}

func TestClosingConnectionKeepsItsSlot(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		fake(c).CloseTakes = 500 * ms
		c.Retire()
		c.Release()
		r.take()
		assert.Equal(t, []time.Duration{0, 500 * ms}, r.driver.Dials(r.began))
	})
}

func TestFenceAbortsOnlyCallsOnAReplacedWriter(t *testing.T) {
	other := hoststate.Host{Addr: dsn.Addr{Host: "db2"}, State: hoststate.Writer}
	for name, c := range map[string]struct {
		opened  hoststate.State
		hosts   []hoststate.Host
		aborted bool
	}{
		"still the writer":   {hoststate.Writer, []hoststate.Host{{Addr: addr, State: hoststate.Writer}}, false},
		"no successor yet":   {hoststate.Writer, []hoststate.Host{{Addr: addr, State: hoststate.Down}}, false},
		"successor":          {hoststate.Writer, []hoststate.Host{{Addr: addr, State: hoststate.Down}, other}, true},
		"barred":             {hoststate.Writer, []hoststate.Host{{Addr: addr, State: hoststate.Barred}}, true},
		"opened to a reader": {hoststate.Reader, []hoststate.Host{{Addr: addr, State: hoststate.Reader}, other}, false},
	} {
		t.Run(name, func(t *testing.T) {
			withPool(t, limits(1), func(t *testing.T, r *rig) {
				r.become(c.opened)
				conn := r.take()
				r.Fence(&hoststate.Snapshot{Hosts: c.hosts})
				assert.Equal(t, c.aborted, conn.Broken())
			})
		})
	}
}

func TestMaintainKeepsMinConnsOnlyWhileRouted(t *testing.T) {
	l := limits(5)
	l.MinConns = 2
	withPool(t, l, func(t *testing.T, r *rig) {
		assert.Zero(t, r.open())
		r.SetRouted(true)
		assert.Equal(t, 2, r.open())
		r.makeIdle(5)
		pass(l.IdleTimeout - 1)
		r.Maintain(time.Now())
		assert.Equal(t, 5, r.open())
		pass(1)
		r.Maintain(time.Now())
		assert.Equal(t, 2, r.open())

		old := r.driver.Open()
		pass(l.MaxLifetime)
		r.Maintain(time.Now())
		assert.Equal(t, 2, r.open())
		assert.NotContains(t, old, r.driver.Open()[0])

		r.SetRouted(false)
		pass(l.IdleTimeout)
		r.Maintain(time.Now())
		assert.Zero(t, r.open())
	})
}

func TestLimitsChangeInPlace(t *testing.T) {
	withPool(t, limits(3), func(t *testing.T, r *rig) {
		r.makeIdle(3)
		held := r.take()
		r.SetLimits(limits(1))
		r.Maintain(time.Now())
		assert.Equal(t, 1, r.open())
		assert.False(t, held.Broken())

		q := r.ask(t.Context(), "A")
		r.SetLimits(limits(2))
		r.Maintain(time.Now())
		require.False(t, q.waiting())
		assert.NoError(t, q.err)
	})
}

func TestLongHoldIsReportedOnce(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		r.take()
		pass(time.Minute)
		r.take()
		holds := r.LongHolds(time.Now(), time.Minute)
		require.Len(t, holds, 1)
		assert.Equal(t, time.Minute, time.Since(holds[0].Since))
		assert.NotEmpty(t, holds[0].Stack)
		assert.Empty(t, r.LongHolds(time.Now(), time.Minute))
	})
}

func TestCloseReroutesWaitersAndLetsCallsFinish(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c, q := r.take(), r.ask(t.Context(), "A")
		r.Close()
		require.False(t, q.waiting())
		assert.ErrorIs(t, q.err, hostpool.ErrReroute)
		assert.False(t, c.Broken() || r.IsDrained())
		c.Release()
		assert.Zero(t, r.open())
		assert.True(t, r.IsDrained())
	})
}

func TestAbandonedConnectionCanStillBeReleased(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		c := r.take()
		r.Close()
		assert.Equal(t, 1, r.Interrupt(errNetwork))
		assert.ErrorIs(t, c.Transport.Err(), errNetwork)
		r.Abandon(errNetwork)
		assert.True(t, r.IsDrained())
		c.Release()
		assert.Zero(t, r.Stats().Idle)
	})
}

func TestAcquireAndReleaseAllocateNothing(t *testing.T) {
	driver, r := &enginetest.Driver{}, &rig{}
	p := hostpool.New(hostpool.Config{
		Driver: driver, Side: side.New(engine.NewEndpoint(addr)), Monitor: r, Health: hoststate.NewHealth(time.Hour), ConnectTimeout: time.Minute,
		Guard: func(wiring.Watched) (wire.Guard, func()) { return nil, func() {} },
	}, limits(1))
	p.Update(hoststate.Host{State: hoststate.Writer})
	b, now := &borrower{}, time.Now()
	assert.Zero(t, testing.AllocsPerRun(100, func() { // its first run, which dials, is not counted
		c, err := p.Acquire(t.Context(), b, now, now.Add(time.Minute))
		if err != nil {
			t.Fatal(err)
		}
		c.Note(engine.Running, "select 1")
		c.Note(engine.Pinned, "")
		c.Release()
	}))
	p.Close()
	p.Wait()
}

// Whatever happens, the server sees at most MaxConns, no connection has two
// holders or reaches another owner, and every caller is served once the host is well.
func TestRandomUse(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(rt *rapid.T) {
		maxConns := rapid.IntRange(1, 4).Draw(rt, "max_conns")
		steps := rapid.SliceOfN(rapid.SampledFrom([]string{
			"ask", "ask", "ask as B", "set", "release", "release", "break", "restart", "slow", "refuse", "mend", "wait",
		}), 0, 40).Draw(rt, "steps")
		withPool(t, limits(maxConns), func(t *testing.T, r *rig) {
			var pending []*request
			var held []*hostpool.Conn
			owners := map[*hostpool.Conn]string{}
			step := func(action string) {
				switch action {
				case "ask":
					pending = append(pending, r.ask(t.Context(), "A"))
				case "ask as B":
					pending = append(pending, r.ask(t.Context(), "B"))
				case "set":
					if len(held) > 0 {
						held[0].MarkPrivate()
						owners[held[0]] = held[0].Holder().Name()
					}
				case "break", "release":
					if len(held) > 0 {
						if action == "break" {
							_ = fake(held[0]).Break()
						}
						held[0].Release()
						held = held[1:]
					}
				case "restart":
					r.become(hoststate.Writer)
				case "slow":
					r.driver.SetLogin(70*ms, nil)
				case "refuse":
					r.driver.SetLogin(0, errNetwork)
				case "mend":
					r.driver.SetLogin(0, nil)
				case "wait":
					pass(reconnect)
				}
				pending = slices.DeleteFunc(pending, func(q *request) bool {
					if !q.waiting() && q.err == nil {
						assert.False(t, slices.Contains(held, q.conn), "lent twice: %v", steps)
						assert.Equal(t, q.name, cmp.Or(owners[q.conn], q.name), steps)
						held = append(held, q.conn)
					}
					return !q.waiting()
				})
				assert.LessOrEqual(t, r.open(), maxConns, steps)
			}
			for _, action := range steps {
				step(action)
			}
			step("mend")
			for range len(pending) + maxConns + 1 {
				step("wait")
				step("release")
			}
			assert.Empty(t, pending, steps)
		})
	})
}

func TestTroubleIsDatedFromItsFirstSign(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		r.take()
		assert.Zero(t, r.Stats().TroubleSince)
		r.driver.SetLogin(0, errFull)
		began := time.Now()
		r.ask(t.Context(), "Orders")
		pass(time.Second)
		require.Greater(t, r.Stats().DialErrors, int64(1))
		assert.Equal(t, began, r.Stats().TroubleSince)

		began = time.Now()
		for range 2 {
			r.change(func(h *hoststate.Host) { h.Silent = true })
			pass(time.Second)
		}
		assert.Equal(t, began, r.Stats().TroubleSince)
	})
}
