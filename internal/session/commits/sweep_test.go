package commits

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

func TestSweepRemovesOldRowsAndSaysSo(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		w.use(w.newTable())
		first := w.header()
		assert.Zero(t, first.SweptBefore, "nothing was removed")
		old := append(w.plant(2*maxRemoved, -keepFor-time.Second, aMarker), w.plant(1, -year, aTombstone)...)
		young := append(w.plant(1, -keepFor+time.Second, aTombstone), w.plant(1, keepFor-time.Second, aMarker)...)
		w.use(w.newTable())
		assert.Zero(t, w.left(old...))
		assert.Equal(t, 2, w.left(young...))
		assert.Equal(t, time.Now().Add(-keepFor).UnixMilli(), w.header().SweptBefore)
		assert.Equal(t, first.TableID, w.header().TableID)
	})
}

func TestSweepDoesNotRescanEachTime(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		fromLowestKey := func() int { return w.Ran(dbmodel.ListRows + " where id > '" + dbmodel.HeaderKey) }
		table := w.openTable()
		w.plant(2*maxRemoved, -year, aMarker)
		w.use(table)
		late := w.plant(1, -year, aMarker)
		for range rescanEvery/sweepEvery - 1 {
			aging := w.plant(1, -keepFor, aMarker)
			time.Sleep(sweepEvery)
			w.use(table)
			assert.Zero(t, w.left(aging...))
		}
		assert.Equal(t, 1, fromLowestKey())
		time.Sleep(sweepEvery)
		w.use(table)
		assert.Zero(t, w.left(late...), "no row is left for good")
	})
}

func TestSweepThatFailsRemovesNothingUnannounced(t *testing.T) {
	for name, ahead := range map[string]time.Duration{"old": -year, "future": year} {
		for _, step := range []string{dbmodel.ReadHeader, dbmodel.ListRows, dbmodel.UpdateHeader, dbmodel.RemoveRows} {
			t.Run(name+" "+step, func(t *testing.T) {
				onDialects(t, func(t *testing.T, w *world) {
					table := w.openTable()
					keys := w.plant(maxRemoved, ahead, aMarker)
					w.On(step, dbmodel.Fail("42501"))
					w.use(table)
					assert.Equal(t, len(keys), w.left(keys...))
					assert.Equal(t, []string{"old rows could not be removed from the commit table"}, w.warnings)
					time.Sleep(sweepEvery)
					w.use(table)
					assert.Zero(t, w.left(keys...))
				})
			})
		}
	}
}

func TestKeyThatCannotBeReadStopsTheSweep(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.openTable()
		old := w.plant(1, -year, aMarker)
		w.PutCommitRow(strings.Repeat("0", 31)+"x", aMarker)
		w.use(table)
		assert.Equal(t, 1, w.left(old...))
		assert.Contains(t, w.CommitRows(), dbmodel.HeaderKey)
	})
}

func TestKeyIsNeverBelowWhatWasSwept(t *testing.T) {
	onDialects(t, func(_ *testing.T, w *world) {
		w.openTable()
		w.sweepAsTheFirstRelease(keepFor + time.Minute)
		table := w.newTable()
		w.requireSettles(table, w.lose(table, dbmodel.LoseRequest()), false)
	})
}

// sweepAsTheFirstRelease notes a sweep by a clock that is so far ahead, as that release believes any.
func (w *world) sweepAsTheFirstRelease(ahead time.Duration) {
	h := w.header()
	h.SweptBefore = time.Now().Add(ahead - keepFor).UnixMilli()
	w.PutCommitRow(dbmodel.HeaderKey, h)
}

func TestClockThatJumpsAheadSweepsNoYoungRow(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		w.use(table)
		m := w.lose(table, dbmodel.LoseRequest())
		w.requireSettles(table, m, false)
		w.SetClock(year)
		for range keepFor / sweepEvery {
			time.Sleep(sweepEvery)
			w.use(table)
			w.use(w.newTable())
			require.Equal(t, 1, w.left(m.Digits()), "a late commit must still fail")
		}
		w.requireSettles(table, m, false)

		byNewClock := w.plant(1, year-keepFor, aMarker)
		time.Sleep(sweepEvery)
		w.use(table)
		assert.Zero(t, w.left(append(byNewClock, m.Digits())...), "a clock that stays ahead is believed")
	})
}

func TestEachJumpAheadWaitsItsOwnHour(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.openTable()
		for _, ahead := range []time.Duration{year, 0, year} {
			time.Sleep(keepFor)
			young := w.plant(1, 0, aTombstone)
			w.SetClock(ahead)
			w.use(table)
			assert.Equal(t, 1, w.left(young...))
		}
	})
}

func TestTableIsSmallAgainAfterTheClockHasGoneBack(t *testing.T) {
	for name, c := range map[string]struct {
		markers int
		swept   bool
	}{"markers": {2*maxRemoved + 1, false}, "swept_before": {0, true}, "both": {1, true}} {
		t.Run(name, func(t *testing.T) {
			onDialects(t, func(t *testing.T, w *world) {
				table := w.openTable()
				w.plant(c.markers, year, aMarker)
				tombstone, before := w.plant(1, year, aTombstone), w.header()
				if c.swept {
					w.sweepAsTheFirstRelease(year)
				}
				w.use(table)
				after := w.header()
				assert.NotEqual(t, before.TableID, after.TableID, "that tells every release that its evidence is gone")
				assert.Equal(t, 2, w.rows())
				assert.Equal(t, 1, w.left(tombstone...), "its age is unknown")

				m := w.lose(table, dbmodel.LoseRequest())
				assert.Equal(t, time.Now().UnixMilli(), m.key.millis())
				w.requireSettles(table, m, false)
				time.Sleep(keepFor + time.Second)
				w.use(w.newTable())
				assert.Equal(t, 2, w.rows())
				assert.Equal(t, after.TableID, w.header().TableID)
			})
		})
	}
}

func TestSettlingStaysTruthfulAfterTheClockHasGoneBack(t *testing.T) {
	for name, between := range map[string]func(*world){"on the same server": func(*world) {}, "after a failover": (*world).failOver} {
		t.Run(name, func(t *testing.T) {
			onDialects(t, func(_ *testing.T, w *world) {
				w.SetClock(year)
				table := w.newTable()
				m := w.lose(table, dbmodel.LoseReply())
				w.SetClock(0)
				between(w)
				w.use(w.newTable())
				w.requireUnsettled(table, m, errNoEvidence)
			})
		})
	}
}

func TestCleanUpOfAClockJumpThatFailsIsReported(t *testing.T) {
	for step, faults := range map[string][]dbmodel.Fault{dbmodel.ListRows: {dbmodel.Fail("42501")}, dbmodel.ReadHeader: {{}, dbmodel.Fail("42501")}} {
		onDialects(t, func(t *testing.T, w *world) {
			table := w.openTable()
			w.sweepAsTheFirstRelease(year)
			w.On(step, faults...)
			w.use(table)
			assert.Len(t, w.warnings, 1, step)
		})
	}
}
