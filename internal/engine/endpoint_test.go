package engine_test

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

const stagger = 250 * time.Millisecond

func silent() *host  { return &host{thereafter: hang} }
func closed() *host  { return &host{dialErr: errors.New("connection refused")} }
func standby() *host { return &host{standby: true} }

// dial returns the address that a connect has ended on, and how long it took.
func dial(t *testing.T, n *name, e *engine.Endpoint, want engine.Role) (string, time.Duration) {
	t.Helper()
	began := time.Now()
	link, report, err := e.Dial(t.Context(), engine.DialOptions{Driver: n, Timeout: timeout, Want: want})
	require.NoError(t, err)
	defer link.Drop(net.ErrClosed)
	return report.Via, time.Since(began)
}

func TestDialTakesTheFirstAddressThatSuits(t *testing.T) {
	for title, c := range map[string]struct {
		hosts []*host
		want  engine.Role
		via   string
		takes time.Duration
	}{
		"any":                   {[]*host{standby(), {}}, engine.AnyRole, "0", 0},
		"the writer":            {[]*host{standby(), {}}, engine.WriterRole, "1", 0},
		"a reader":              {[]*host{{}, standby()}, engine.ReaderRole, "1", 0},
		"none suits":            {[]*host{closed(), standby()}, engine.WriterRole, "1", 0},
		"after a closed port":   {[]*host{closed(), {}}, engine.AnyRole, "1", 0},
		"after silent ones":     {[]*host{silent(), silent(), {}}, engine.AnyRole, "2", 2 * stagger},
		"a slow one is alive":   {[]*host{{greets: true, logins: []step{take(3 * stagger)}}, {}}, engine.AnyRole, "0", 3 * stagger},
		"the writer is the far": {[]*host{standby(), {logins: []step{take(2 * time.Second)}}}, engine.WriterRole, "1", 2 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := nameOf(c.hosts...)
			via, took := dial(t, n, n.endpoint(), c.want)
			assert.Equal(t, c.via, via, title)
			assert.Equal(t, c.takes, took, title)
			time.Sleep(time.Minute)
			for _, h := range c.hosts {
				assert.Zero(t, h.open, title)
			}
		})
	}
}

func TestSilentAddressIsTriedLastForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(silent(), &host{})
		e := n.endpoint()
		for _, want := range []time.Duration{stagger, 0, stagger} {
			_, took := dial(t, n, e, engine.AnyRole)
			assert.Equal(t, want, took)
			time.Sleep(20 * time.Second)
		}
	})
}

func TestLookupIsNotPartOfTheTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(&host{logins: []step{take(timeout - 1)}})
		n.lookupTakes = 2 * timeout
		_, took := dial(t, n, n.endpoint(), engine.AnyRole)
		assert.Equal(t, 3*timeout-1, took)
	})
}

func TestRefusalSaysMoreThanAClosedPort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(closed(), &host{thereafter: fail(serverError(engine.SQL))}, closed())
		_, _, err := n.endpoint().Dial(t.Context(), engine.DialOptions{Driver: n, Timeout: timeout})
		assert.True(t, engine.Refused(err))
	})
}

func TestMonitorChoosesTheNewestWriterAndThePoolFollows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(&host{timeline: 1}, standby(), &host{timeline: 2})
		e := n.endpoint()
		p := engine.NewProber(engine.ProberConfig{Endpoint: e, Driver: n, Timeout: timeout})
		defer p.Close()
		answer, err := p.Probe(t.Context(), engine.ProbeRequest{Want: engine.WriterRole})
		require.NoError(t, err)
		assert.Equal(t, "2", answer.Via)
		assert.Equal(t, 3, answer.Addresses)
		assert.True(t, answer.BothRoles)
		via, _ := dial(t, n, e, engine.WriterRole)
		assert.Equal(t, "2", via)
	})
}

func TestServerProberCountsOnlyItsOwnServer(t *testing.T) {
	for title, c := range map[string]struct {
		own      *host
		answered bool
	}{
		"alive":        {&host{boot: "a"}, true},
		"frozen":       {silent(), false},
		"out of reach": {&host{boot: "b"}, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := nameOf(&host{boot: "b"}, c.own)
			p := engine.NewServerProber(n.endpoint(), n, engine.Server{BootID: "a", Via: "1"}, timeout)
			defer p.Close()
			_, err := p.Probe(t.Context(), engine.ProbeRequest{})
			assert.Equal(t, c.answered, engine.Answered(err), title)
		})
	}
}

func TestServerThatTheNameHasLeftIsJudgedByItsLastConnection(t *testing.T) {
	for answered, lastWords := range map[bool]step{true: take(0), false: hang} {
		synctest.Test(t, func(t *testing.T) {
			proxy := &host{boot: "a", queries: []step{take(0), take(0), lastWords}}
			e := engine.NewEndpoint(dsn.Addr{Host: "db"}, nil)
			monitor := engine.NewProber(engine.ProberConfig{Endpoint: e, Driver: proxy, Timeout: timeout})
			defer monitor.Close()
			for range 2 {
				_, err := monitor.Probe(t.Context(), engine.ProbeRequest{Redial: true})
				require.NoError(t, err)
				proxy.change(func() { proxy.boot = "b" })
			}
			time.Sleep(timeout + 1)
			_, err := engine.NewServerProber(e, proxy, engine.Server{BootID: "a"}, timeout).Probe(t.Context(), engine.ProbeRequest{})
			assert.Equal(t, answered, engine.Answered(err))
		})
	}
}

// EFM counts the time of a probe against the server that the call is on.
func TestSlowLoginsToOtherServersDoNotDelayTheAnswer(t *testing.T) {
	for login, tries := range map[time.Duration]int{timeout / 100: 4, timeout / 5: 2, timeout * 9 / 10: 1} {
		synctest.Test(t, func(t *testing.T) {
			balancer := &host{boot: "b", thereafter: take(login / 2)} // once to log in, once to probe
			e := engine.NewEndpoint(dsn.Addr{Host: "db"}, nil)
			began := time.Now()
			_, err := engine.NewServerProber(e, balancer, engine.Server{BootID: "a"}, timeout).Probe(t.Context(), engine.ProbeRequest{})
			assert.True(t, engine.Answered(err), "%v", err)
			assert.Less(t, time.Since(began), timeout, "with logins of %v", login)
			assert.Equal(t, tries, balancer.dials, "with logins of %v", login)
		})
	}
}

func TestDistantWriterIsFoundAgainAndKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		far := &host{boot: "far", logins: []step{fail(io.EOF)}, thereafter: take(time.Second)}
		n := nameOf(standby(), far)
		p := engine.NewProber(engine.ProberConfig{Endpoint: n.endpoint(), Driver: n, Timeout: timeout})
		defer p.Close()
		findsWriter := func() bool {
			time.Sleep(timeout)
			answer, err := p.Probe(t.Context(), engine.ProbeRequest{Redial: true, Want: engine.WriterRole})
			require.NoError(t, err)
			return answer.Writer
		}
		assert.False(t, findsWriter())
		assert.False(t, findsWriter(), "it has failed before, so only a connect in the background waits for it")
		assert.True(t, findsWriter())
		far.change(func() { far.logins = []step{fail(io.EOF)} })
		assert.True(t, findsWriter(), "its open connection works")
	})
}

// monitor is a prober that wants the writer, and probes again whenever it has news.
type monitor struct {
	engine.Prober
	t    *testing.T
	news atomic.Bool
}

func newMonitor(t *testing.T, d engine.Driver, e *engine.Endpoint, w engine.Witness) *monitor {
	m := &monitor{t: t}
	m.Prober = engine.NewProber(engine.ProberConfig{Endpoint: e, Driver: d, Timeout: timeout, Witness: w, RequestRedial: func() { m.news.Store(true) }})
	t.Cleanup(m.Close)
	return m
}

func (m *monitor) probe(redial bool) engine.Answer {
	m.t.Helper()
	answer, err := m.Probe(m.t.Context(), engine.ProbeRequest{Redial: redial, Want: engine.WriterRole})
	require.NoError(m.t, err)
	return answer
}

// awaitNews returns the answer of the probe that the next news calls for.
func (m *monitor) awaitNews() engine.Answer {
	m.t.Helper()
	time.Sleep(timeout + 1)
	require.True(m.t, m.news.Swap(false))
	return m.probe(true)
}

func TestSlowNewWriterIsFoundAndKeptBesideAQuickOldOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(&host{boot: "old", timeline: 1}, &host{boot: "new", timeline: 2, thereafter: take(time.Second)})
		e := n.endpoint()
		m := newMonitor(t, n, e, nil)
		m.probe(true)
		assert.Equal(t, "new", m.awaitNews().BootID)
		for range 3 {
			assert.Equal(t, "new", m.probe(true).BootID)
			via, _ := dial(t, n, e, engine.WriterRole)
			assert.Equal(t, "1", via)
		}
	})
}

func TestPoolTakesAnotherWayToTheSameWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(&host{boot: "a", logins: []step{take(0), hang}}, &host{boot: "a"})
		e := n.endpoint()
		newMonitor(t, n, e, nil).probe(true)
		via, took := dial(t, n, e, engine.WriterRole)
		assert.Equal(t, "1", via)
		assert.Equal(t, stagger, took)
	})
}

func TestAvoidedAddressIsTriedLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(&host{}, &host{})
		e := n.endpoint()
		e.Avoid("0")
		via, _ := dial(t, n, e, engine.AnyRole)
		assert.Equal(t, "1", via)
	})
}

func TestAddressThatGreetsAndHangsHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nameOf(&host{greets: true, thereafter: hang}, &host{})
		_, took := dial(t, n, n.endpoint(), engine.AnyRole)
		assert.Equal(t, timeout/3, took)
		began := time.Now()
		assert.Equal(t, "1", newMonitor(t, n, n.endpoint(), nil).probe(true).Via)
		assert.Equal(t, timeout/3, time.Since(began))
	})
}

func TestServerThatWasLeftIsSilentOnlyIfThePoolHearsNothingFromIt(t *testing.T) {
	for _, c := range []struct{ redial, poolHears bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		synctest.Test(t, func(t *testing.T) {
			proxy := &host{boot: "a", queries: []step{take(0), hang}}
			if c.redial { // the new connection asks first
				proxy.queries = []step{take(0), take(0), hang}
			}
			m := newMonitor(t, proxy, engine.NewEndpoint(dsn.Addr{Host: "db"}, nil), witness{open: true, answers: c.poolHears})
			m.probe(false)
			proxy.change(func() { proxy.boot = "b" })
			answer := m.probe(c.redial)
			if time.Sleep(timeout + 1); m.news.Load() {
				answer = m.probe(true)
			}
			if assert.Equal(t, c.poolHears, answer.FellSilent == nil, "%+v", c) && !c.poolHears {
				assert.Equal(t, "a", answer.FellSilent.BootID)
			}
		})
	}
}

func TestOpenSocketsDoNotSpeakForAHostThatHasFallenSilent(t *testing.T) {
	for _, poolHears := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			h := &host{queries: []step{take(0), hang}}
			m := newMonitor(t, h, engine.NewEndpoint(dsn.Addr{Host: "db"}, nil), witness{open: true, answers: poolHears})
			m.probe(false)
			h.dialErr = errors.New("no route to host")
			for range 2 {
				_, err := m.Probe(t.Context(), engine.ProbeRequest{})
				_, serving := errors.AsType[*engine.StillServing](err)
				assert.Equal(t, poolHears, serving)
			}
		})
	}
}

func TestRedialReportsTheFrozenAddressThatItLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := &host{boot: "old"}
		n := nameOf(old, &host{boot: "new"})
		m := newMonitor(t, n, n.endpoint(), nil)
		require.Equal(t, "old", m.probe(true).BootID)
		old.change(func() { old.thereafter = hang })
		answer := m.probe(true)
		assert.Equal(t, "new", answer.BootID)
		require.NotNil(t, answer.FellSilent)
		assert.Equal(t, "old", answer.FellSilent.BootID)
	})
}

// Without timelines, the other one may be a former writer.
func TestWriterWhoseConnectionBrokeIsKeptBesideAQuickerOne(t *testing.T) {
	for _, redial := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			chosen := &host{boot: "chosen"}
			n := nameOf(chosen, &host{boot: "other"})
			m := newMonitor(t, n, n.endpoint(), nil)
			require.Equal(t, "chosen", m.probe(false).BootID)
			chosen.change(func() { chosen.queries, chosen.thereafter = []step{fail(io.EOF)}, take(2*stagger) })
			assert.Equal(t, "chosen", m.probe(redial).BootID, "redial: %v", redial)

			chosen.change(func() { chosen.queries, chosen.thereafter = []step{fail(io.EOF)}, hang })
			assert.Equal(t, "other", m.probe(redial).BootID, "redial: %v", redial)
		})
	}
}

func TestReplacedWriterIsNotTakenWhileItsSuccessorIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		successor := &host{boot: "successor"}
		n := nameOf(successor, &host{boot: "former"})
		before, after := n.endpoint(), n.endpoint()
		require.Equal(t, "successor", newMonitor(t, n, before, nil).probe(false).BootID)

		successor.change(func() { successor.thereafter = fail(serverError(engine.Full)) })
		after.Inherit(before)
		m, request := newMonitor(t, n, after, nil), engine.ProbeRequest{Want: engine.WriterRole, Replaced: engine.Replaced{{BootID: "former"}}}
		_, err := m.Probe(t.Context(), request)
		assert.True(t, engine.RefusedAsFull(err), "the monitor got: %v", err)
		_, _, err = after.Dial(t.Context(), engine.DialOptions{Driver: n, Timeout: timeout, Want: engine.WriterRole})
		assert.True(t, engine.RefusedAsFull(err), "the pool got: %v", err)

		successor.change(func() { successor.dialErr = errors.New("connection refused") })
		answer, err := m.Probe(t.Context(), request)
		require.NoError(t, err)
		assert.Equal(t, "former", answer.BootID, "the election judges it once its successor is gone")
	})
}

// The login ends at the instant at which the race gives up on it, so either may come first.
func TestWriterThatAnswersAsTheRaceEndsIsKept(t *testing.T) {
	for range 200 {
		synctest.Test(t, func(t *testing.T) {
			chosen := &host{boot: "chosen"}
			n := nameOf(chosen, &host{boot: "other"})
			m := newMonitor(t, n, n.endpoint(), nil)
			require.Equal(t, "chosen", m.probe(false).BootID)
			// One stagger passes before the other address is tried, and one after it has answered.
			chosen.change(func() { chosen.queries, chosen.logins = []step{fail(io.EOF)}, []step{take(2 * stagger)} })
			require.Equal(t, "chosen", m.probe(false).BootID)
		})
	}
}
