package topology

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wiring"
)

const lagLimit = 4 * time.Second

// pair is a writer and a reader under max_lag. Position zero stands for MySQL.
type pair struct{ *script }

func newPair() pair {
	p := pair{newScript(wiring.Topology{MaxLag: lagLimit}, "w", "r")}
	p.demand = wiring.Demand{Reader: true}
	return p
}

func (p pair) writes(position uint64) {
	p.probe(p.host("w"), engine.Answer{Report: engine.Report{Writer: true}, Progress: &engine.Progress{Position: position}}, nil)
}

// reads returns why the reader is kept out after this answer.
func (p pair) reads(progress engine.Progress) error {
	p.probe(p.host("r"), engine.Answer{Progress: &progress}, nil)
	return p.host("r").published.Err
}

func inStep(t *testing.T, position uint64) pair {
	p := newPair()
	for range 2 {
		p.writes(position)
		require.NoError(t, p.reads(engine.Progress{Position: position}))
	}
	require.Equal(t, "w:writer r:reader", p.String())
	return p
}

func TestLagCountsFromTheFirstWriteThatIsMissing(t *testing.T) {
	p := inStep(t, 100)
	stuck := engine.Progress{Position: 100, Age: time.Hour}
	p.wait(time.Hour)
	p.writes(100)
	require.NoError(t, p.reads(stuck), "an idle writer")

	p.writes(200)
	p.wait(lagLimit - time.Second)
	p.writes(200)
	require.NoError(t, p.reads(stuck))
	p.wait(2 * time.Second)
	p.writes(300)
	require.EqualError(t, p.reads(stuck), "is 5s behind, and max_lag is 4s")
	assert.NoError(t, p.reads(engine.Progress{Position: 200}))
}

func TestReaderThatWasLateBeforeTheStartIsNeverLetIn(t *testing.T) {
	p := newPair()
	paused := engine.Progress{Position: 50, Lag: time.Minute, Age: time.Minute}
	require.Error(t, p.reads(paused))

	r := p.host("r")
	p.beginProbe(r, p.now)
	p.writes(100) // while the reader's answer is on its way
	p.finishProbe(r, engine.Answer{Progress: &paused}, nil, p.now)
	require.Error(t, r.lagErr)
	assert.Error(t, p.reads(engine.Progress{Position: 50, Age: time.Minute, Detached: true}))
}

func TestReadersOutliveTheWriter(t *testing.T) {
	for _, position := range []uint64{100, 0} {
		p := inStep(t, position)
		p.wait(time.Second)
		p.writes(2 * position)
		orphan := engine.Progress{Position: position, Detached: true, Age: time.Hour}
		require.NoError(t, p.reads(orphan), "the reader notices the death first")
		p.dies("w")
		p.wait(time.Hour)
		require.NoError(t, p.reads(orphan))

		p = newPair()
		p.dies("w")
		assert.NoError(t, p.reads(orphan), "a pool that starts in the outage")
	}
}

func TestDetachedReaderFallsBehindALiveWriter(t *testing.T) {
	p := inStep(t, 0)
	require.NoError(t, p.reads(engine.Progress{Lag: 3 * time.Second}))
	p.wait(2 * time.Second)
	p.writes(0)
	require.ErrorContains(t, p.reads(engine.Progress{Detached: true}), "is 5s behind")
	p.dies("w")
	require.Error(t, p.reads(engine.Progress{Detached: true}), "the writer's death does not make it current")

	p = newPair()
	p.writes(0)
	assert.ErrorIs(t, p.reads(engine.Progress{Detached: true}), errDetached, "nobody knows for how long")
}

func TestLedgerIsBoundedAndCoversTheLimit(t *testing.T) {
	p := inStep(t, 1)
	const probes = 10000
	for i := range uint64(probes) {
		p.wait(10 * time.Millisecond)
		p.writes(2 + i)
	}
	assert.LessOrEqual(t, len(p.positions.marks), maxMarks)
	require.NoError(t, p.reads(engine.Progress{Position: probes - 380}))
	require.Error(t, p.reads(engine.Progress{Position: probes - 420}))
	assert.Error(t, p.reads(engine.Progress{Position: 1}))
}

func TestUnreadableLagWarnsOnceAndIsTriedOnANewSession(t *testing.T) {
	p := inStep(t, 0)
	denied := engine.Progress{Err: errors.New("no privilege")}
	r := p.host("r")
	r.dialled = p.now
	require.ErrorIs(t, p.reads(denied), denied.Err)
	assert.False(t, r.redial)
	p.wait(resolveInterval)
	require.Error(t, p.reads(denied))
	assert.True(t, r.redial)
	require.Len(t, p.events, 1)
	require.ErrorIs(t, p.events[0].Err, denied.Err)

	p = inStep(t, 0)
	p.demand = wiring.Demand{Writer: true}
	require.Error(t, p.reads(denied))
	assert.Empty(t, p.events, "no alias wants a reader")
}

func TestDisownedHostIsNoReaderEvenWithoutALimit(t *testing.T) {
	p := inStep(t, 0)
	p.pool.MaxLag = 0
	require.ErrorIs(t, p.reads(engine.Progress{Unlisted: true}), errUnlisted)
	assert.NoError(t, p.reads(engine.Progress{Lag: time.Hour}))
}

func TestLagIsMeasuredAFewTimesWithinTheLimit(t *testing.T) {
	p := inStep(t, 0)
	for limit, want := range map[time.Duration]time.Duration{
		time.Minute: time.Second, time.Second: 250 * time.Millisecond, time.Millisecond: 50 * time.Millisecond,
	} {
		p.pool.MaxLag = limit
		assert.Equal(t, want, p.readerInterval(p.host("r")))
		assert.Equal(t, want, p.readerInterval(p.host("w")))
	}
}
