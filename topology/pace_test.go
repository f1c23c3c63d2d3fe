package topology_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

func TestHealthyHostsAreProbedAtRefreshOverOneConnection(t *testing.T) {
	simulate(t, "wrr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		require.Equal(t, "writer reader reader", s.states())
		snapshot := s.Snapshot()
		for _, v := range db {
			assert.Equal(t, []time.Duration{30 * time.Second, time.Minute}, v.probesIn(time.Minute))
			assert.Equal(t, 1, v.probers)
			assert.Equal(t, 1, v.links)
		}
		assert.Same(t, snapshot, s.Snapshot(), "the same answers must wake nobody")
		assert.Empty(t, s.events)
	})
}

func TestHostsAreAskedInParallel(t *testing.T) {
	simulate(t, "rrw", timelines, func(t *testing.T, s *sim, db []*server) {
		for _, v := range db {
			v.latency = 40 * ms
		}
		s.start()
		pass(40 * ms)
		assert.Equal(t, "reader reader unknown", s.states())
		pass(40 * ms) // the others are asked once more after the claim
		assert.Equal(t, "reader reader writer", s.states())
	})
}

func TestSearchEasesOffAndNeverGivesUp(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].kill()
		db[0].recheck()
		for _, want := range []time.Duration{25 * ms, 50 * ms, 100 * ms, 200 * ms, reconnect, reconnect} {
			assert.Equal(t, []time.Duration{want}, slices.Compact(gaps(db[1].probesIn(29*time.Second))))
			pass(time.Second)
		}
		pass(10 * time.Minute)
		db[1].promote()
		pass(reconnect)
		assert.Equal(t, "down writer", s.states())
	})
}

func TestNoSearchForWhatNobodyWants(t *testing.T) {
	simulate(t, "rr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.demand = wiring.Demand{Reader: true}
		s.start()
		assert.Len(t, db[0].probesIn(time.Minute), 2)
		s.Watch(wiring.Demand{Reader: true, Writer: true})
		synctest.Wait()
		assert.Len(t, db[0].probesIn(time.Second), 40)
	})
}

func TestDeadHostIsRedialledWithJitteredBackoff(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].kill()
		began := time.Now()
		s.start()
		pass(10 * time.Second)
		pauses := gaps(db[0].probed(began))
		for i, pause := range pauses {
			longest := min(25*ms<<min(i, 10), reconnect)
			assert.GreaterOrEqual(t, pause, longest/2, "pause %d", i)
			assert.LessOrEqual(t, pause, longest, "pause %d", i)
		}
		assert.Greater(t, len(slices.Compact(pauses)), 30, "the pauses must vary")
		assert.Equal(t, []string{"db0:5432"}, s.emitted(event.HostDown))
		db[0].restart()
		pass(reconnect)
		assert.Equal(t, "writer reader", s.states())
		assert.Equal(t, []string{"db0:5432"}, s.emitted(event.HostUp))
	})
}

func TestRefusedLoginIsRetriedNoFasterThanReconnectInterval(t *testing.T) {
	simulate(t, "w", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].refuse(true)
		began := time.Now()
		s.start()
		require.Equal(t, "refusing", s.states())
		assert.ErrorIs(t, db[0].shown().Err, errLogin)
		for range 200 {
			s.Refresh()
			s.Recheck(hoststate.Fault{Addr: db[0].addr, Kind: hoststate.NeedsNewConn})
			pass(10 * ms)
		}
		assert.Equal(t, slices.Repeat([]time.Duration{reconnect}, 8), gaps(db[0].probed(began)))
		db[0].refuse(false)
		pass(reconnect)
		assert.Equal(t, "writer", s.states())
	})
}

func TestHighRefreshLastsThirtySecondsAfterAFailover(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].kill()
		db[0].recheck()
		pass(time.Second)
		waiting := s.Snapshot()
		db[1].promote()
		pass(25*ms - 1)
		require.Same(t, waiting, s.Snapshot())
		pass(1)
		require.Equal(t, "down writer", s.states())
		<-waiting.Replaced
		assert.Greater(t, s.Snapshot().Epoch, waiting.Epoch)
		assert.Equal(t, []string{"db1:5432"}, s.emitted(event.WriterChanged))

		assert.Equal(t, slices.Repeat([]time.Duration{100 * ms}, 298), gaps(db[1].probesIn(30*time.Second)))
		assert.Equal(t, []time.Duration{30*time.Second - 100*ms}, db[1].probesIn(59*time.Second))
	})
}

func TestNoHighRefreshAfterASlowFirstElection(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].latency, db[1].latency = 80*ms, 5*ms
		s.start()
		pass(time.Second)
		require.Equal(t, "writer reader", s.states())
		assert.Empty(t, db[0].probesIn(28*time.Second))
		assert.Zero(t, s.Snapshot().Epoch)
	})
}

func TestLookProbesAtOnceHoweverManyAsk(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		began := time.Now()
		db[1].probed(began)
		for range 100 {
			for range 10 {
				s.Refresh()
			}
			pass(10 * ms)
		}
		assert.Equal(t, []time.Duration{0, 500 * ms}, db[1].probed(began))
		assert.Equal(t, "writer reader", s.states())
	})
}

func TestDoubtsShareProbes(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].latency, db[1].latency = 10*ms, 10*ms
		s.start()
		pass(time.Second)
		began, generation := time.Now(), db[0].shown().Generation
		db[0].probed(began)
		first, last := db[0].recheck(), hoststate.Recheck{}
		for range 1000 {
			last = s.Recheck(hoststate.Fault{Addr: db[0].addr})
		}
		pass(10 * ms)
		assert.True(t, s.Snapshot().Answers(first))
		assert.False(t, s.Snapshot().Answers(last), "a probe that began before a doubt says nothing about it")
		pass(10 * ms)
		assert.True(t, s.Snapshot().Answers(last))
		pass(time.Second)
		assert.Equal(t, []time.Duration{0, 10 * ms}, db[0].probed(began))
		assert.Equal(t, generation, db[0].shown().Generation, "a host that answers is left alone")
	})
}

func TestDoubtsDoNotHastenRedials(t *testing.T) {
	simulate(t, "w", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].kill()
		s.start()
		pass(time.Second)
		db[0].probed(time.Now())
		for range 500 {
			s.Recheck(hoststate.Fault{Addr: db[0].addr, Kind: hoststate.NeedsNewConn})
			pass(10 * ms)
		}
		assert.GreaterOrEqual(t, slices.Min(gaps(db[0].probed(time.Now()))), reconnect/2)
	})
}

func TestSilentHostGetsOnlyAGraceAtTheStart(t *testing.T) {
	simulate(t, "rw", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].freeze(true)
		s.start()
		pass(grace - 1)
		assert.Equal(t, "unknown unknown", s.states())
		pass(1)
		assert.Equal(t, "unknown writer", s.states())
		pass(probeTimeout - grace)
		assert.Equal(t, "down writer", s.states())
	})
}

func TestSilentWriterIsDownAfterTheProbeTimeout(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].freeze(true)
		d := db[0].recheck()
		pass(probeTimeout - 1)
		assert.Equal(t, "writer reader", s.states())
		assert.True(t, db[0].shown().Silent)
		assert.False(t, s.Snapshot().Answers(d))
		pass(1)
		assert.Equal(t, "down reader", s.states())
		assert.True(t, s.Snapshot().Answers(d))
	})
}

func TestCloseEndsProbesAndConnections(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].freeze(true)
		db[0].recheck()
		began := time.Now()
		s.Close()
		assert.Zero(t, time.Since(began))
		assert.Zero(t, db[0].links+db[1].links)
		db[1].recheck()
		assert.Empty(t, db[1].probesIn(time.Hour))
	})
}

func TestWriterThatHangsUpAfterEachAnswerCausesNoStormOfConnects(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].hangsUp, db[0].latency = true, ms
		s.start()
		pass(time.Second)
		db[0].recheck()
		assert.LessOrEqual(t, len(db[0].probesIn(time.Second)), int(time.Second/reconnect))
		assert.Equal(t, "writer reader", s.states())
		assert.NoError(t, db[0].admit(t.Context()))
	})
}

func TestTheGraceAtTheStartCountsFromTheFirstWritersAnswer(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		db[1].promote()
		db[0].latency, db[1].latency = 400*ms, 600*ms
		s.onView = func(v *hoststate.Snapshot) { assert.NotEqual(t, hoststate.Writer, v.Hosts[0].State) }
		s.start()
		pass(ms)
		db[0].set(func() { db[0].latency = ms }) // only the connect is slow
		pass(2 * time.Second)
		assert.Equal(t, "barred writer", s.states())
	})
}
