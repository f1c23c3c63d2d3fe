package commits

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

func wasSignalled(table *Table) bool {
	select {
	case <-table.UpkeepDue():
		return true
	default:
		return false
	}
}

// plantDone leaves n markers as if this process had written them.
func (w *world) plantDone(table *Table, n int) (keys []string) {
	for range n {
		k := newKey(time.Now().UnixMilli())
		w.PutCommitRow(k.String(), aMarker)
		table.noteDone(k)
		keys = append(keys, k.String())
	}
	return keys
}

func TestOnlyACommitMakesUpkeepDue(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.openTable()
		assert.False(t, table.NeedsUpkeep())
		w.use(table)
		assert.True(t, wasSignalled(table), "the first commit is followed by a sweep")
		w.finish(table, 1)
		assert.False(t, wasSignalled(table))
		time.Sleep(sweepEvery)
		assert.False(t, table.NeedsUpkeep())
		w.finish(table, 1)
		assert.True(t, table.NeedsUpkeep())
		assert.True(t, wasSignalled(table))
	})
}

func TestMarkersAreRemovedInBatches(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		unanswered := w.lose(table, dbmodel.LoseReply())
		w.finish(table, removeAt-1)
		w.keepUp(table)
		assert.Equal(t, removeAt, w.rows())
		listings := w.Ran(dbmodel.ListRows)
		w.use(table)
		assert.Equal(t, 1, w.rows())
		assert.Equal(t, 1, w.Ran(dbmodel.RemoveRows))
		assert.Equal(t, listings, w.Ran(dbmodel.ListRows), "no sweep was due")
		w.requireSettles(table, unanswered, true)
	})
}

func TestUpkeepIsBounded(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		table := w.openTable()
		w.plantDone(table, maxPerRound+removeAt)
		require.NoError(t, table.Upkeep(t.Context(), w.link()))
		assert.Equal(t, removeAt, w.rows())
		assert.Equal(t, maxPerRound/maxRemoved, w.Ran(dbmodel.RemoveRows))
		assert.Equal(t, w.Ran(dbmodel.RemoveRows)+w.Ran(dbmodel.ListRows), w.Ran("set local statement_timeout"))
		for range maxWaiting {
			table.noteDone(key{1})
		}
		assert.Len(t, table.backlog.done, maxWaiting)
	})
}

func TestRemovalThatFails(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		w.use(table)
		failRemoval := func(fault dbmodel.Fault) (keys []string, err error) {
			keys = w.plantDone(table, removeAt)
			w.On(dbmodel.RemoveRows, fault)
			return keys, table.Upkeep(t.Context(), w.link())
		}
		keys, err := failRemoval(dbmodel.LoseRequest())
		require.Error(t, err)
		w.keepUp(table)
		assert.Zero(t, w.left(keys...), "it is made again on another connection")

		_, err = failRemoval(dbmodel.Fail("25006"))
		require.NoError(t, err)
		assert.Empty(t, w.warnings, "a failover is nothing to warn of")
		keys, err = failRemoval(dbmodel.Fail("42501"))
		require.NoError(t, err)
		assert.Equal(t, []string{"markers could not be removed from the commit table"}, w.warnings)
		assert.False(t, table.NeedsUpkeep(), "it would fail again")
		time.Sleep(keepFor + time.Second)
		w.use(table)
		assert.Zero(t, w.left(keys...), "the sweep has them")
	})
}

func TestUpkeepLeavesWhatIsMissingToTheNextTransaction(t *testing.T) {
	for _, removal := range []string{"drop table standfast_commits", "truncate standfast_commits"} {
		onDialects(t, func(t *testing.T, w *world) {
			table := w.newTable()
			w.finish(table, 1)
			w.Exec(removal)
			w.keepUp(table)
			assert.Empty(t, w.CommitRows())
			assert.Empty(t, w.warnings)
			w.requireSettles(table, w.lose(table, dbmodel.LoseRequest()), false)
		})
	}
}
