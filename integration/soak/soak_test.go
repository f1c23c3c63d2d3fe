package main

import (
	"database/sql"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// The simulator has the other faults, and far more of them. These keep the soak's own parts working.
func TestShortSoak(t *testing.T) {
	testdb.SkipIfShort(t)
	names := []string{
		"kill, promote, old primary returns", "freeze, promote, old primary returns", "switch over beside a stale primary",
		"lose both standbys, kill, promote", "DNS down, kill, promote", "standbys lag", "overload", "cancel slow calls",
		"open transactions, kill connections", "open transactions, kill, promote",
	}
	few := slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return !slices.Contains(names, f.name) })
	require.Len(t, few, len(names))
	for _, name := range []string{"postgres", "mariadb"} {
		t.Run(name, func(t *testing.T) {
			p := plan{name: name, seed: seed.Get(t), count: len(few), faults: few, out: t.Output()}
			report, err := p.soak(t.Context())
			require.NoError(t, err)
			assert.Positive(t, report.Replays.Done, "replays")
			assert.Positive(t, report.Replays.Refused.Differs, "replays that were refused for another result")
		})
	}
}

// pgx looks for a writer among the hosts, and takes the first. The MySQL driver
// knows one host only.
func TestPlainPoolLosesWritesToTheOldPrimary(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		cluster := s.Start(t, testdb.Options{Nodes: nodes, Sync: true})
		source := cluster.Nodes[0].DriverDSN()
		if s.Engine == dsn.Postgres {
			source = cluster.URL() + "?target_session_attrs=read-write"
		}
		db, err := sql.Open(s.Pick("pgx", "mysql"), source)
		require.NoError(t, err)
		defer db.Close()
		load, err := workload.Start(harness.Context(t), workload.Options{Engine: s.Engine, Plain: db})
		require.NoError(t, err)
		defer load.Stop()

		r := &rig{cluster: cluster, load: load, primary: cluster.Nodes[0], rand: rand.New(rand.NewPCG(1, 1))}
		require.NoError(t, steps(harness.Context(t), load.AwaitProgress, r.rush, r.kill, r.promote))
		require.NoError(t, steps(harness.Context(t), r.startFormer, r.unfence, r.killConnections, load.AwaitProgress))

		report, err := load.Check(harness.Context(t), r.primary.Admin())
		require.NoError(t, err)
		assert.Contains(t, report.Violations, workload.Lost)
		assert.Contains(t, report.Violations, workload.Undocumented)
	})
}

func TestSeedFixesTheOrder(t *testing.T) {
	names := func(seed uint64) (names []string) {
		for _, f := range (plan{seed: seed, count: 2 * len(faults), faults: faults}).order() {
			names = append(names, f.name)
		}
		return names
	}
	first := names(1)
	assert.Equal(t, first, names(1))
	assert.NotEqual(t, first, names(2))
	assert.Len(t, slices.Compact(slices.Sorted(slices.Values(first[:len(faults)]))), len(faults))
}

func TestLeaksAreToldFromPeaks(t *testing.T) {
	for want, each := range map[string]sample{
		"goroutines have grown": {goroutines: 1},
		"heap has grown":        {heap: 16 << 10},
		"connections stay":      {connections: 1},
	} {
		var leaking, peaking []sample
		for i := range 200 {
			grown := sample{50 + i*each.goroutines, 10 + i*each.connections, 3<<20 + uint64(i)*each.heap}
			leaking = append(leaking, grown)
			peaking = append(peaking, grown, leaking[0])
		}
		assert.ErrorContains(t, flat(floors(leaking)), want)
		assert.NoError(t, flat(floors(peaking)))
	}
}

func TestGrowthCountsOnlyAfterTheWarmUp(t *testing.T) {
	growsAt := func(n int) []sample {
		return append(slices.Repeat([]sample{{heap: 3 << 20}}, n), slices.Repeat([]sample{{heap: 5 << 20}}, 200-n)...)
	}
	assert.NoError(t, flat(floors(growsAt(20))))
	assert.ErrorContains(t, flat(floors(growsAt(30))), "heap has grown")
}
