package sim

import (
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// actor plays one fault, and the cluster's manager who deals with it. Its methods are the steps of which
// faults are made. It holds the world's lock, except while it sleeps.
type actor struct {
	*world
	dice
	// helpers are the parts of the fault that go on beside it.
	helpers *sync.WaitGroup
}

func (a actor) note(format string, args ...any) { a.history.note(format, args...) }

func (a actor) asleep(do func()) {
	a.mu.Unlock()
	defer a.mu.Lock()
	do()
}

func (a actor) sleep(d time.Duration) { a.asleep(func() { time.Sleep(d) }) }

// linger lets a state last: for less than a round trip, or for longer than most timeouts.
func (a actor) linger() { a.sleep(a.between(2*time.Millisecond, 5*time.Second)) }

// later takes a step after a while, and does not wait for that.
func (a actor) later(longest time.Duration, do func()) {
	delay := a.between(time.Millisecond, longest)
	a.helpers.Go(func() {
		time.Sleep(delay)
		a.mu.Lock()
		defer a.mu.Unlock()
		do()
	})
}

// rush has the callers skip their rests for a few calls, so that the next step meets some in flight.
func (a actor) rush() {
	a.load.Hurry(true)
	a.sleep(a.between(2*a.latency, 16*a.latency))
	a.load.Hurry(false)
}

// alone plays a fault, unless another of that name is under way.
func (a actor) alone(name string, play func() bool) bool {
	if a.lasting[name] {
		return false
	}
	a.lasting[name] = true
	defer delete(a.lasting, name)
	return play()
}

// victim picks a node, and most often the primary.
func (a actor) victim() *dbmodel.Node {
	if other := choose(a.dice, a.cluster.Nodes...); a.oneIn(2) {
		return other
	}
	return a.primary
}

// outage breaks a node, and returns what mends it.
type outage func(actor, *dbmodel.Node) (mend func())

// suffer begins an outage, and keeps the record of it.
func (a actor) suffer(o outage, n *dbmodel.Node) (mend func()) {
	end, undo := a.evidence.troubles(n), o(a, n)
	return func() {
		undo()
		end()
	}
}

func (a actor) restarter(n *dbmodel.Node) func() {
	recovery := choose(a.dice, 0, a.between(10*time.Millisecond, 500*time.Millisecond))
	return func() { a.start(n, recovery) }
}

func (a actor) start(n *dbmodel.Node, recovery time.Duration) {
	if !n.Up() {
		a.note("%v starts, and recovers for %v", n, recovery)
		a.evidence.started(n, recovery)
		n.Start(recovery)
	}
}

func crash(a actor, n *dbmodel.Node) func() {
	a.note("%v crashes", n)
	n.Kill()
	return a.restarter(n)
}

func shutdown(a actor, n *dbmodel.Node) func() {
	a.note("%v shuts down", n)
	n.Stop()
	return a.restarter(n)
}

// powerLoss is a crash of which no packet tells.
func powerLoss(a actor, n *dbmodel.Node) func() {
	reconnect, start := a.block(n, simnet.ToServer, simnet.ToClient), crash(a, n)
	return func() {
		reconnect()
		start()
	}
}

func freeze(a actor, n *dbmodel.Node) func() {
	a.note("%v freezes", n)
	return a.noted(n.Freeze(), "%v thaws", n)
}

func partition(a actor, n *dbmodel.Node) func() {
	return a.block(n, choose(a.dice, []simnet.Direction{simnet.ToServer}, []simnet.Direction{simnet.ToClient}, []simnet.Direction{simnet.ToServer, simnet.ToClient})...)
}

func (a actor) block(n *dbmodel.Node, directions ...simnet.Direction) func() {
	var undo []func()
	for _, d := range directions {
		a.note("packets %s %v are lost", map[simnet.Direction]string{simnet.ToServer: "to", simnet.ToClient: "from"}[d], n)
		undo = append(undo, a.Block(a.ipOf(n), d))
	}
	return func() {
		a.note("a partition of %v ends", n)
		for _, unblock := range undo {
			unblock()
		}
	}
}

// demotion leaves a node read-only once it has been replaced. If it were opened again it would look
// just like one that has been promoted.
func demotion(a actor, n *dbmodel.Node) func() {
	a.note("%v is set read-only", n)
	n.SetReadOnly(true)
	a.evidence.turnedReadOnly(n)
	return func() {
		if n == a.primary {
			a.note("%v accepts writes again", n)
			n.SetReadOnly(false)
			a.evidence.turnedReadOnly(n)
			a.evidence.mark(reopened)
		}
	}
}

// noted returns do with a line in the history.
func (a actor) noted(do func(), format string, args ...any) func() {
	return func() {
		a.note(format, args...)
		do()
	}
}

// promote replaces the primary, in whatever state that is, and reports whether a standby was fit. With
// synchronous replication it loses no confirmed commit. The former primary stays as it is.
func (a actor) promote() bool {
	former, standbys := a.primary, a.standbys()
	fit := slices.DeleteFunc(slices.Clone(standbys), func(n *dbmodel.Node) bool { return !n.Answers() || a.sync && !n.HasConfirmedOf(former) })
	if len(fit) == 0 {
		return false
	}
	heir := choose(a.dice, fit...)
	a.note("%v is promoted in place of %v", heir, former)
	heir.Promote()
	a.evidence.promoted(heir, heir.Values(workload.WritesTable, "id"))
	a.evidence.mark(reopened)
	a.primary, a.stale = heir, append(a.stale, former)
	for _, n := range standbys {
		if n == heir {
			continue
		}
		if a.sync { // or it would confirm more of the former primary's commits
			n.Detach()
		}
		a.later(time.Second, func() {
			if slices.Contains(a.standbys(), n) {
				a.follow(n)
			}
		})
	}
	a.later(2*time.Second, func() { a.pointAt(a.primary) })
	return true
}

func (a actor) follow(n *dbmodel.Node) {
	a.note("%v follows %v", n, a.primary)
	if n.Follow(a.primary) {
		a.note("%v has restarted for that", n)
		a.evidence.mark(troubled)
		a.evidence.started(n, 0)
	}
	a.later(2*time.Second, n.Restartpoint)
}

// rejoin makes a former primary a standby, and drops what only it has.
func (a actor) rejoin(n *dbmodel.Node) {
	a.stale = slices.DeleteFunc(a.stale, func(other *dbmodel.Node) bool { return other == n })
	a.evidence.rejoined(n)
	a.follow(n)
	a.start(n, 0)
}

// unfence lets a former primary commit without a standby. Otherwise a write that is sent there would hang.
func (a actor) unfence(n *dbmodel.Node) {
	if a.sync {
		a.note("%v no longer waits for a standby", n)
		a.evidence.unfenced(n)
		n.SetSync(false)
	}
}
