package workload

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

func broken(r Report) []Rule { return slices.Collect(maps.Keys(r.Violations)) }

func counts(r Report) map[Rule]int {
	all := map[Rule]int{}
	for rule, f := range r.Violations {
		all[rule] = f.Count
	}
	return all
}

// startOnModel starts a run on one PostgreSQL node, and returns a plain handle on that too.
func startOnModel(t *testing.T) (*Run, *dbmodel.Node, *sql.DB) {
	network := simnet.New(func() time.Duration { return time.Millisecond })
	cluster := dbmodel.Start(t, dbmodel.Options{Flavour: dbmodel.Postgres, Network: network, Nodes: 1})
	node := cluster.Nodes[0]
	run, err := Start(t.Context(), Options{
		Engine: dsn.Postgres, Pool: alias.Pool{URL: cluster.URL(node.Addr.String())}, PoolOptions: []pool.Option{pool.WithDialer(network.Dial)},
	})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, run.Close(context.Background())) })
	time.Sleep(5 * time.Second)
	return run, node, cluster.Open(node.Addr)
}

// afterARestart returns a run that has met a fault, and has passed its check.
func afterARestart(t *testing.T) (*Run, *dbmodel.Node, *sql.DB) {
	run, node, truth := startOnModel(t)
	node.Kill()
	time.Sleep(time.Second)
	node.Start(0)
	require.NoError(t, run.AwaitProgress(t.Context()))
	report, err := run.Check(t.Context(), truth)
	require.NoError(t, err)
	require.NoError(t, report.Err())
	return run, node, truth
}

// find returns the id of the first write that matches.
func find(t *testing.T, run *Run, matches func(record) bool) int {
	id := slices.IndexFunc(run.book.allRecords(), matches)
	require.GreaterOrEqual(t, id, 0)
	return id
}

func TestCheckFindsWhatIsPlantedInTheTables(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		run, node, truth := afterARestart(t)
		ended := func(k kind, o outcome) int {
			return find(t, run, func(r record) bool { return r.kind == k && r.outcome == o && r.key == 0 })
		}
		const add, remove = "insert into " + WritesTable + " (id, part) values ", "delete from " + WritesTable + " where "
		want, logged := map[Rule]int{}, ended(entry, acknowledged)
		for _, plant := range []struct {
			rule      Rule
			statement string
			id        int
		}{
			{Doubled, add + "(%d, 0)", ended(single, acknowledged)},
			{Torn, remove + "id = %d and part = 1", ended(managed, acknowledged)},
			{UnsafeRetry, add + "(%d, 0)", ended(single, safeToRetry)},
			{Resurrected, add + "(%[1]d, 0), (%[1]d, 1), (%[1]d, 2)", ended(byHand, rolledBack)},
			{Stray, add + "(%d, 0)", 1e9},
			{Lost, remove + "id = %d", ended(byHand, acknowledged)},
			{WrongKey, remove + "id = %[1]d; " + add + "(%[1]d, 0)", find(t, run, func(r record) bool { return r.kind == single && r.key != 0 })},
			{Miscounted, "update " + countersTable + " set n = n + 1 where id = %d", 0},
			{AuditDoubled, "insert into " + AuditTable + " (id, resource) values ('twin', '%d')", logged},
			{AuditLost, "delete from " + AuditTable + " where resource = '%d'", logged},
		} {
			node.Exec(fmt.Sprintf(plant.statement, plant.id))
			report, err := run.Check(t.Context(), truth)
			require.NoError(t, err)
			if want[plant.rule] = 1; plant.rule == AuditLost {
				delete(want, AuditDoubled)
			}
			assert.Equal(t, want, counts(report))
			assert.ErrorContains(t, report.Err(), string(plant.rule))
		}

		idle := &Run{book: newLedger(Options{}), stop: func() {}, finished: run.finished}
		report, err := idle.Check(t.Context(), truth)
		require.NoError(t, err)
		assert.Contains(t, broken(report), Idle)
	})
}
