package sim

import (
	"context"
	"flag"
	"fmt"
	oldrand "math/rand"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"runtime/pprof"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the seed of the first run; each further run takes the next (default: random)")
	runs      = flag.Int("runs", 0, "the number of runs, of 25 faults each")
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

// TestSimulate is "make sim".
func TestSimulate(t *testing.T) {
	if *runs == 0 {
		t.Skip("it needs -runs")
	}
	if *firstSeed == 0 {
		*firstSeed = 1 + rand.Uint64N(1e9)
	}
	fmt.Printf("seeds %d to %d\n", *firstSeed, *firstSeed+uint64(*runs)-1)
	sum := newTotals()
	for i := 0; i < *runs && (*keepGoing || !t.Failed()); i++ {
		sum.add(simulate(t, *firstSeed+uint64(i)))
	}
	fmt.Println(sum)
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
		t.Errorf(`make sim ARGS="-seed %d -runs 1" may repeat it`, seed)
	}
	return r
}
