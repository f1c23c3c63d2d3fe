package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// shape is how the pool's URL leads to the cluster.
type shape string

const (
	listOfIPs   shape = "a list of IPs"
	listOfNames shape = "a list of names"
	nameForAll  shape = "one name for all nodes"
	movingName  shape = "a name that follows the primary"
	oneNode     shape = "one node"
	balancer    shape = "a balancer that follows the primary"
	pooler      shape = "a pooler that follows the primary"
)

// listsAll reports whether the pool can ask each node.
func (s shape) listsAll() bool { return s == listOfIPs || s == listOfNames || s == nameForAll }

func (s shape) hasOneHost() bool { return s != listOfIPs && s != listOfNames }

func (s shape) usesDNS() bool { return s == listOfNames || s == nameForAll || s == movingName }

// The aliases that a run adds to those of the workload.
const (
	strictReader = "Strict"
	fastOnce     = "FastOnce"
)

// faultsPerRun are enough to overlap in many ways, and few enough for a history that can be read.
const faultsPerRun = 25

// wholeRun is longer than any run.
const wholeRun = time.Hour

// plan is all that a seed fixes.
type plan struct {
	seed    uint64
	flavour dbmodel.Flavour
	shape   shape
	nodes   int
	sync    bool
	// latency is the usual one of the network, in one direction.
	latency time.Duration
	// modes is false if no alias has one.
	modes bool
	// resendWindow is that of the audit trail.
	resendWindow time.Duration
	pool         alias.Pool
	// fastCap is the max_conns of the alias Fast, and reserved the reserved_conns of Once.
	fastCap, reserved int
	steps             []step
}

// step is a fault, which begins so long after the one before.
type step struct {
	after time.Duration
	fault *fault
	seed  uint64
}

// dice draws the numbers of a plan, or of one fault.
type dice struct{ *rand.Rand }

func newDice(seed, sequence uint64) dice { return dice{rand.New(rand.NewPCG(seed, sequence))} }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// between draws a time, as often from each order of magnitude.
func (d dice) between(least, most time.Duration) time.Duration {
	return time.Duration(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

func choose[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

func newPlan(seed uint64) *plan {
	d := newDice(seed, 0)
	p := &plan{
		seed:    seed,
		flavour: choose(d, dbmodel.Postgres, dbmodel.Postgres, dbmodel.MariaDB, dbmodel.MySQL),
		shape:   choose(d, listOfIPs, listOfIPs, listOfNames, listOfNames, nameForAll, nameForAll, movingName, balancer, pooler, oneNode),
		nodes:   choose(d, 2, 3, 3), sync: !d.oneIn(4), modes: !d.oneIn(5),
		latency: choose(d, 50*time.Microsecond, 300*time.Microsecond, 2*time.Millisecond),
		fastCap: choose(d, 0, 2), reserved: choose(d, 0, 0, 1),
	}
	if p.shape == pooler && p.flavour != dbmodel.Postgres {
		p.shape = balancer
	}
	if p.shape == oneNode {
		p.nodes, p.sync = 1, false
	}
	// With synchronous replication no entry may be lost even if none is sent again.
	if p.resendWindow = choose(d, 0, 0, workload.ResendWindow, wholeRun); !p.sync {
		p.resendWindow = wholeRun
	}
	p.pool = drawPool(d)
	p.drawSteps(d)
	return p
}

// drawPool leaves each group of timings at its defaults, or shortens it so that a fault can outlast it.
func drawPool(d dice) alias.Pool {
	p := alias.Pool{MinConns: choose(d, 0, 0, 2), MaxConns: choose(d, 3, 6, 10), MaxLifetime: choose(d, 0, 0, 3*time.Second)}
	p.Failover.ReaderStrategy = choose(d, "", "", failover.RoundRobin, failover.Random, failover.LeastConnections, failover.FastestResponse)
	p.Failover.MaxLag = choose(d, 0, 0, 0, 2*time.Second)
	if d.oneIn(2) {
		p.ConnectTimeout = time.Second
	}
	if d.oneIn(2) {
		p.Topology.Refresh, p.Topology.StallAfter = 2*time.Second, 250*time.Millisecond
	}
	if d.oneIn(2) {
		p.EFM = efm.Config{DetectionTime: 300 * time.Millisecond, Interval: 500 * time.Millisecond, Count: 2}
	}
	if !d.oneIn(3) { // as in a large fleet, which also spares the simulator's time
		p.Topology.SearchInterval, p.Topology.HighRefresh = 100*time.Millisecond, time.Second
	}
	return p
}

// drawSteps leaves out a random half of the kinds of fault. A bug that needs the same few many
// times over would hide among all of them.
func (p *plan) drawSteps(d dice) {
	var kinds []*fault
	for len(kinds) < 2 {
		kinds = slices.DeleteFunc(slices.Clone(faults), func(f *fault) bool { return d.oneIn(2) || f.needs != nil && !f.needs(p) })
	}
	gap := choose(d, 200*time.Millisecond, 600*time.Millisecond, 1500*time.Millisecond)
	for range faultsPerRun {
		p.steps = append(p.steps, step{time.Duration(d.Int64N(int64(gap))), choose(d, kinds...), d.Uint64()})
	}
}

// configure completes the workload's configuration.
func (p *plan) configure(cfg *alias.Config) {
	a := cfg.Aliases
	a[workload.Fast] = alias.Alias{Pool: workload.PoolName, FailFast: true, MaxConns: p.fastCap}
	a[workload.Once] = alias.Alias{Pool: workload.PoolName, ExactlyOnce: true, ReservedConns: p.reserved}
	a[workload.Reader] = alias.Alias{Pool: workload.PoolName}
	if p.modes {
		a[workload.Reader] = alias.Alias{Pool: workload.PoolName, Mode: failover.ReaderOrWriter}
		a[fastOnce] = alias.Alias{Pool: workload.PoolName, Mode: failover.StrictWriter, ExactlyOnce: true, FailFast: true}
	}
	if p.modes && (p.shape.listsAll() || p.shape == oneNode) { // the other URLs are for a writer
		a[strictReader] = alias.Alias{Pool: workload.PoolName, Mode: failover.StrictReader}
	}
	cfg.Audit.ResendWindow = &p.resendWindow
}

func (p *plan) String() string {
	t := p.pool
	return fmt.Sprintf("%s, %d nodes, sync %v, through %s, latency %v, modes %v, max_conns %d, refresh %v, connect_timeout %v, max_lag %v, resend_window %v",
		p.flavour, p.nodes, p.sync, p.shape, p.latency, p.modes, t.MaxConns, t.Topology.WithDefaults().Refresh, t.ConnectTimeout, t.Failover.MaxLag, p.resendWindow)
}
