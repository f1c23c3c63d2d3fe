package sim

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	oldrand "math/rand"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"runtime/pprof"
	"slices"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/testing/workload"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the seed of the first run; each further run takes the next (default: random)")
	runs      = flag.Uint64("runs", 0, "the number of runs, of up to 25 faults each (default: the fixed seeds)")
	keepGoing = flag.Bool("keep-going", false, "go on after a run that has failed")
	trace     = flag.Bool("trace", false, "print each run's whole history, with every call and statement")
)

func TestMain(m *testing.M) {
	// The audit trail syncs its files, which would take most of the time on a disk.
	if dir, err := os.MkdirTemp("/dev/shm", "standfast-sim-"); err == nil {
		defer os.RemoveAll(dir)
		os.Setenv("TMPDIR", dir)
	}
	// The first has the stack of a panic show the seed. The second lets a seed fix the jitter of package backoff.
	os.Setenv("GODEBUG", "tracebacklabels=1,randseednop=0")
	debug.SetGCPercent(400)
	m.Run()
}

// TestSimulate is "make sim". With no flags it runs the fixed seeds.
func TestSimulate(t *testing.T) {
	seeds, fixed := fixedSeeds(), *firstSeed+*runs == 0
	if !fixed {
		seeds = seedsFrom(cmp.Or(*firstSeed, 1+rand.Uint64N(1e9)), max(*runs, 1))
	}
	sum := newTotals()
	for _, seed := range seeds {
		if sum.add(simulate(t, seed)); t.Failed() && !*keepGoing {
			break
		}
	}
	fmt.Println(sum)
	if fixed || sum.runs >= 1000 { // fewer may well lack a rare kind
		assert.Empty(t, sum.lacks())
	}
}

func seedsFrom(first, count uint64) (seeds []uint64) {
	fmt.Printf("seeds %d to %d\n", first, first+count-1)
	for i := range count {
		seeds = append(seeds, first+i)
	}
	return seeds
}

// fixedSeeds has the kept ones, the first with each engine behind each shape of URL, and the first that is
// rich in each kind of fault.
func fixedSeeds() []uint64 {
	first := maps.Clone(Kept)
	for seed := uint64(2000); seed > 0; seed-- {
		p, counts := newPlan(seed), map[string]int{}
		first[fmt.Sprint(p.flavour, p.shape)] = seed
		for _, s := range p.steps {
			if counts[s.fault.name]++; counts[s.fault.name] == 6 {
				first[s.fault.name] = seed
			}
		}
	}
	return slices.Compact(slices.Sorted(maps.Values(first)))
}

func TestSeedFixesThePlan(t *testing.T) {
	assert.Equal(t, newPlan(1), newPlan(1))
	assert.NotEqual(t, newPlan(1).steps, newPlan(2).steps)
}

func TestTotalsTellWhatNeverHappened(t *testing.T) {
	sum := newTotals()
	sum.add(result{faults: map[string]int{"crash": 1}, report: workload.Report{Writes: 1, AuditEntries: 1}})
	assert.Subset(t, sum.lacks(), []string{"freeze", "a transaction", "a read of an own write", "a replay", "a replay refused for another result"})
	assert.NotContains(t, sum.lacks(), "crash")
	assert.NotContains(t, sum.lacks(), "a write")
}

// stuckAfter is real time, which a run needs only if its virtual time stands still: in a deadlock on a
// mutex, or in a loop that never waits.
const stuckAfter = 5 * time.Minute

// simulate makes one run, and fails t after a violation.
func simulate(t *testing.T, seed uint64) (r result) {
	p, h := newPlan(seed), &history{}
	cryptotest.SetGlobalRandom(t, seed)
	oldrand.Seed(int64(seed)) //nolint:staticcheck // package backoff uses that generator
	defer time.AfterFunc(stuckAfter, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("seed %d is stuck\n  %v\n%s", seed, p, h.leadingTo(time.Now(), general)))
	}).Stop()
	pprof.Do(context.Background(), pprof.Labels("seed", fmt.Sprint(seed)), func(context.Context) {
		synctest.Test(t, func(t *testing.T) {
			if r = run(t, p, h, *trace); *trace {
				fmt.Print(h)
			}
			if len(r.violations) > 0 { // it is printed here, as a goroutine that has leaked ends the process
				fmt.Print(r.describe(p, h))
			}
		})
	})
	if len(r.violations) > 0 {
		t.Errorf(`to repeat it: make sim ARGS="-seed %d -runs 1 -test.count 100 -test.failfast"; -trace shows more`, seed)
	}
	return r
}
