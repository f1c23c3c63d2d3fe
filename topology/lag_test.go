package topology

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/gtid"
	"github.com/standfast-db/standfast/internal/wiring"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

const lagLimit = 4 * time.Second

// pair is a writer and a reader under max_lag. Position zero stands for a MySQL without GTIDs.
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

// chain is a MariaDB writer w, a reader b, and a reader c that follows b. A host's name is its origin.
type chain struct {
	*script
	t *testing.T
}

func newChain(t *testing.T) chain {
	c := chain{newScript(wiring.Topology{MaxLag: lagLimit}, "w", "b", "c"), t}
	c.demand = wiring.Demand{Reader: true}
	return c
}

const noGTIDs = "none"

// answers returns why the host is kept out after this answer. It is a writer if it follows nobody.
func (c chain) answers(name, gtids string, p engine.Progress) error {
	if gtids != noGTIDs {
		var err error
		p.GTIDs, err = gtid.Parse(gtids)
		require.NoError(c.t, err)
	}
	p.Domain, p.Age = "0", p.Lag
	c.probe(c.host(name), engine.Answer{Report: engine.Report{Writer: p.Follows == "", Origin: name, BootID: name}, Progress: &p}, nil)
	return c.host(name).published.Err
}

func (c chain) writes(name, gtids string) {
	require.NoError(c.t, c.answers(name, gtids, engine.Progress{}))
}

func (c chain) last(gtids string) error { return c.answers("c", gtids, engine.Progress{Follows: "b"}) }

func chainInStep(t *testing.T, gtids string) chain {
	c := newChain(t)
	for range 2 {
		c.writes("w", gtids)
		require.NoError(t, c.answers("b", gtids, engine.Progress{Follows: "w"}))
		require.NoError(t, c.last(gtids))
	}
	require.Equal(t, "w:writer b:reader c:reader", c.String())
	return c
}

// writesFor has a writer go to a position, and stay there for some time.
func (c chain) writesFor(d time.Duration, name, gtids string) {
	c.wait(time.Second)
	c.writes(name, gtids)
	c.wait(d)
	c.writes(name, gtids)
}

func TestReaderInAChainIsComparedWithTheWriter(t *testing.T) {
	c := chainInStep(t, "0-w-5")
	c.dies("b")
	c.writesFor(time.Hour, "w", "0-w-5")
	require.NoError(t, c.last("0-w-5"), "an idle writer")
	c.writesFor(3*time.Second, "w", "0-w-6")
	require.NoError(t, c.last("0-w-5"))
	c.writesFor(time.Second, "w", "0-w-7")
	require.EqualError(t, c.last("0-w-5"), "is 5s behind, and max_lag is 4s")
	require.NoError(t, c.last("0-w-6"))
	assert.NoError(t, c.answers("c", "0-w-7", engine.Progress{Follows: "b", Lag: time.Hour}), "the writer itself is that far behind its source")
}

func TestChainThatBrokeBeforeTheStart(t *testing.T) {
	c := newChain(t)
	require.NoError(t, c.last("0-w-4"))
	require.Equal(t, "w:unknown b:unknown c:unknown", c.String(), "the writer has yet to answer")
	c.dies("b")
	c.writes("w", "0-w-5")
	require.Contains(t, c.String(), "c:unknown", "it has yet to be compared")
	require.ErrorIs(t, c.last("0-w-4"), errNeverCurrent)
	require.NoError(t, c.answers("b", "0-w-4", engine.Progress{Follows: "w", Lag: time.Second}), "the writer's own replica knows its lag")
	require.Error(t, c.answers("b", "0-w-4", engine.Progress{Follows: "w", Lag: time.Minute}))
	c.writesFor(time.Second, "w", "0-w-9")
	require.ErrorIs(t, c.last("0-w-4"), errNeverCurrent, "it is not merely behind the latest mark")
	assert.NoError(t, c.last("0-w-5"))
}

func TestAnswerOlderThanTheMarksLetsNoLateReaderBackIn(t *testing.T) {
	c := newChain(t)
	c.writes("w", "0-w-5")
	require.Error(t, c.last("0-w-1"))
	last := c.host("c")
	c.beginProbe(last, c.now)
	c.writes("w", "0-w-4") // the marks begin again
	behind, err := gtid.Parse("0-w-1")
	require.NoError(t, err)
	c.noteProgress(last, &engine.Progress{GTIDs: behind, Follows: "b"}, c.now)
	assert.ErrorIs(t, last.lagErr, errNeverCurrent)
}

func TestNewPoolWaitsForNoDeadOrSilentWriter(t *testing.T) {
	c := newChain(t)
	require.NoError(t, c.last("0-w-4"))
	c.host("w").silent = true
	c.dies("b")
	require.Equal(t, "w:unknown b:down c:reader", c.String())
	c.writes("w", "0-w-4")
	assert.Contains(t, c.String(), "c:reader", "it is not taken out again")
}

func TestReadersAreComparedBeforeTheElectionThatFollowsAReload(t *testing.T) {
	old, c := chainInStep(t, "0-w-5"), newChain(t)
	c.history = old.history.carriedTo(c.pool.Hosts)
	c.writes("w", "0-w-5")
	assert.ErrorIs(t, c.last("0-w-4"), errNeverCurrent)
}

func TestWhatAReaderLacksOfOldDomainsIsForgivenAtTheNextWrite(t *testing.T) {
	c := newChain(t)
	c.writes("w", "0-w-5,7-w-3")
	require.Error(t, c.last("0-w-5,7-w-1"))
	c.writesFor(time.Minute, "w", "0-w-6,7-w-3")
	assert.NoError(t, c.last("0-w-6,7-w-1"))
}

func TestFailoverLetsNoLateReaderBackIn(t *testing.T) {
	c := chainInStep(t, "0-w-5")
	c.writesFor(time.Minute, "w", "0-w-6")
	require.Error(t, c.last("0-w-5"))
	c.dies("w")
	for range 3 {
		c.writes("b", "0-w-6")
		require.ErrorContains(t, c.last("0-w-5"), "is 1m0s behind")
	}
	require.Same(t, c.host("b"), c.positions.of)
	assert.NoError(t, c.last("0-w-6"))
}

func TestMarksBeginAgainWhenTheWritersLogIsReset(t *testing.T) {
	c := chainInStep(t, "0-w-5")
	c.writesFor(time.Minute, "w", "0-w-1")
	assert.NoError(t, c.last("0-w-1"))
}

func TestReaderWithAGapIsAlsoAsLateAsItSays(t *testing.T) {
	c := chainInStep(t, "w:1-5")
	c.writesFor(time.Minute, "w", "w:1-9")
	require.NoError(t, c.last("w:1-6:8-9"), "it has skipped one for good")
	assert.Error(t, c.answers("c", "w:1-6:8-9", engine.Progress{Follows: "b", Lag: time.Minute}))
}

func TestDetachedReaderWithGTIDsFallsBehindAnIdleWriter(t *testing.T) {
	c := chainInStep(t, "0-w-5")
	c.writesFor(time.Minute, "w", "0-w-5")
	assert.ErrorContains(t, c.answers("b", "0-w-5", engine.Progress{Follows: "w", Detached: true}), "behind")
}

func TestWithoutGTIDsAReaderIsAsLateAsItsSource(t *testing.T) {
	stopped := engine.Progress{Follows: "w", Err: errors.New("stopped")}
	c := chainInStep(t, noGTIDs)
	c.writesFor(time.Minute, "w", noGTIDs)
	require.NoError(t, c.last(noGTIDs), "its source has not been asked since")
	require.Error(t, c.answers("b", noGTIDs, stopped))
	require.ErrorContains(t, c.last(noGTIDs), "is 1m1s behind")
	c.host("b").silent = true
	require.NoError(t, c.last(noGTIDs), "its source may have caught up unseen")
	c.dies("b")
	require.NoError(t, c.last(noGTIDs), "only the monitor may have lost its source")

	c = newChain(t)
	c.writes("w", noGTIDs)
	require.NoError(t, c.last(noGTIDs))
	require.Error(t, c.answers("b", noGTIDs, stopped))
	require.ErrorIs(t, c.last(noGTIDs), errNeverCurrent)

	c = newChain(t)
	require.Error(t, c.answers("b", noGTIDs, stopped))
	require.NoError(t, c.last(noGTIDs), "a pool that starts in an outage")

	c = chainInStep(t, noGTIDs)
	require.Error(t, c.answers("w", noGTIDs, engine.Progress{Follows: "nobody", Err: errors.New("not a replica")}))
	assert.NoError(t, c.answers("b", noGTIDs, engine.Progress{Follows: "w"}), "the writer has only been set read-only")
}

func TestAReaderThatHoversAtTheLimitIsAnnouncedOnceAMinute(t *testing.T) {
	p, position := inStep(t, 100), uint64(100)
	var warnings []event.Event
	p.pool.Emit = func(e event.Event) { warnings = append(warnings, e) }
	fallBehind := func(d time.Duration) {
		p.wait(time.Second)
		p.writes(position + 1)
		p.wait(d)
		p.writes(position + 1)
		require.Error(t, p.reads(engine.Progress{Position: position}))
	}
	for range 20 { // for two minutes
		fallBehind(lagLimit + time.Second)
		position++
		require.NoError(t, p.reads(engine.Progress{Position: position}))
	}
	require.Len(t, warnings, 2)
	assert.EqualError(t, warnings[0].Err, "is 5s behind, and max_lag is 4s")

	for range 5 {
		fallBehind(time.Minute)
	}
	assert.Len(t, warnings, 3, "one that stays out")
}
