package topology_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hoststate"
)

func TestRestartedWriterWaitsForAPromotedHostThatIsSlowToAnswer(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		db[1].latency = 4 * grace
		s.start()
		pass(5 * time.Second)
		db[1].promote()
		db[0].restart()
		assert.Error(t, db[0].admit(t.Context()))
		pass(5 * time.Second)
		assert.Equal(t, "barred writer", s.states())
	})
}

func TestDeadWriterComesBackBeforeAPromotedHostAnswers(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].kill()
		db[0].recheck()
		s.onView = func(v *hoststate.Snapshot) { assert.NotEqual(t, hoststate.Writer, v.Hosts[0].State) }
		db[1].freeze(true)
		db[1].promote()
		db[0].restart()
		pass(time.Second)
		db[1].freeze(false)
		pass(time.Second)
		assert.Equal(t, "barred writer", s.states())
	})
}

func TestRestartedWriterWaitsForAFrozenHostOnlyUntilItIsDown(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[1].freeze(true)
		for range 2 { // a host that is down already is tried once more
			began := time.Now()
			db[0].restart()
			require.NoError(t, db[0].admit(t.Context()))
			assert.InDelta(t, probeTimeout, time.Since(began), float64(2*grace))
			assert.Equal(t, "writer down", s.states())
		}
	})
}

func TestWriterThatCameBackYieldsToAPromotedHostThatIsSlowToConnect(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		db[1].latency = 4 * grace
		s.start()
		pass(5 * time.Second)
		db[0].sever(true)
		db[1].sever(true)
		db[0].recheck()
		pass(10 * time.Second)
		require.Equal(t, "down down", s.states())
		db[1].promote()
		db[1].sever(false)
		db[0].sever(false)
		pass(2 * probeTimeout)
		assert.Equal(t, "barred writer", s.states())
	})
}
