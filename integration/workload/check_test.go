package workload

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func broken(r Report) []Rule { return slices.Collect(maps.Keys(r.Violations)) }

func TestCheckFindsPlantedFaults(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		node := s.Start(t, testdb.Options{})
		truth := node.Nodes[0].Admin()
		run, err := Start(harness.Context(t), Options{Engine: s.Engine, Pool: alias.Pool{URL: node.URL()}, Pause: 10 * time.Millisecond})
		require.NoError(t, err)
		t.Cleanup(func() {
			ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
			defer cancel()
			assert.NoError(t, run.Close(ctx))
		})
		// find returns a write that ended so, or -1.
		find := func(k kind, o outcome) int {
			return slices.IndexFunc(run.book.allRecords(), func(r record) bool { return r.kind == k && r.outcome == o })
		}
		await := func(k kind, o outcome) (id int) {
			harness.Eventually(t, fmt.Sprint("a ", k, " ends with outcome ", o), func() bool { id = find(k, o); return id >= 0 })
			return id
		}
		write, tx, logged := await(single, acknowledged), await(managed, acknowledged), await(entry, acknowledged)
		harness.Eventually(t, "a write is read back", func() bool { return run.book.snapshot().OwnReads > 0 })
		abandoned := await(byHand, rolledBack)
		node.Nodes[0].Kill()
		refused := await(single, safeToRetry)
		require.NoError(t, node.Nodes[0].Start(harness.Context(t)))
		require.NoError(t, run.AwaitProgress(harness.Context(t)))

		report, err := run.Check(harness.Context(t), truth)
		require.NoError(t, err)
		require.NoError(t, report.Err())

		const add, remove = "insert into " + WritesTable + " (id, part) values ", "delete from " + WritesTable + " where "
		want := map[Rule]int{}
		for _, plant := range []struct {
			rule      Rule
			statement string
			id        int
		}{
			{Doubled, add + "(%d, 0)", write},
			{Torn, remove + "id = %d and part = 1", tx},
			{UnsafeRetry, add + "(%d, 0)", refused},
			{Resurrected, add + "(%[1]d, 0), (%[1]d, 1), (%[1]d, 2)", abandoned},
			{Stray, add + "(%d, 0)", -1},
			{Lost, remove + "id = %d", await(byHand, acknowledged)},
			{AuditDoubled, "insert into " + AuditTable + " select '00000000-0000-7000-8000-000000000001', logged_at, logger, " +
				"actor, action, resource, outcome, details from " + AuditTable + " where resource = '%d'", logged},
			{AuditLost, "delete from " + AuditTable + " where resource = '%d'", logged},
		} {
			_, err := truth.ExecContext(harness.Context(t), fmt.Sprintf(plant.statement, plant.id))
			require.NoError(t, err)
			report, err := run.Check(harness.Context(t), truth)
			require.NoError(t, err)
			if want[plant.rule] = 1; plant.rule == AuditLost {
				delete(want, AuditDoubled)
			}
			got := map[Rule]int{}
			for rule, f := range report.Violations {
				got[rule] = f.Count
			}
			assert.Equal(t, want, got)
			assert.ErrorContains(t, report.Err(), string(plant.rule))
		}

		idle := &Run{book: newLedger(), stop: func() {}, finished: run.finished}
		report, err = idle.Check(harness.Context(t), truth)
		require.NoError(t, err)
		assert.Contains(t, broken(report), Idle)
	})
}
