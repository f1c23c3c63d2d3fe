package workload

import (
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

func TestCheckFindsWhatIsPlantedInTheTables(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := simnet.New(func() time.Duration { return time.Millisecond })
		cluster := dbmodel.Start(t, dbmodel.Options{Flavour: dbmodel.Postgres, Network: network, Nodes: 1})
		node := cluster.Nodes[0]
		run, err := Start(t.Context(), Options{
			Engine: dsn.Postgres, Pool: alias.Pool{URL: cluster.URL(node.Addr.String())}, PoolOptions: []pool.Option{pool.WithDialer(network.Dial)},
		})
		require.NoError(t, err)
		defer func() { assert.NoError(t, run.Close(t.Context())) }()
		time.Sleep(5 * time.Second)
		node.Kill()
		time.Sleep(time.Second)
		node.Start(0)
		require.NoError(t, run.AwaitProgress(t.Context()))
		truth := cluster.Open(node.Addr)
		report, err := run.Check(t.Context(), truth)
		require.NoError(t, err)
		require.NoError(t, report.Err())

		find := func(matches func(record) bool) int {
			id := slices.IndexFunc(run.book.allRecords(), matches)
			require.GreaterOrEqual(t, id, 0)
			return id
		}
		ended := func(k kind, o outcome) int {
			return find(func(r record) bool { return r.kind == k && r.outcome == o && r.key == 0 })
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
			{WrongKey, remove + "id = %[1]d; " + add + "(%[1]d, 0)", find(func(r record) bool { return r.key != 0 })},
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
			got := map[Rule]int{}
			for rule, f := range report.Violations {
				got[rule] = f.Count
			}
			assert.Equal(t, want, got)
			assert.ErrorContains(t, report.Err(), string(plant.rule))
		}

		idle := &Run{book: newLedger(Options{}), stop: func() {}, finished: run.finished}
		report, err = idle.Check(t.Context(), truth)
		require.NoError(t, err)
		assert.Contains(t, broken(report), Idle)
	})
}
