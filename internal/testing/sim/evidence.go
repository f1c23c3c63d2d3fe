package sim

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// The rules that the simulator adds to those of the workload.
const (
	againstEvidence workload.Rule = "write reached a server against the evidence"
	pastBound       workload.Rule = "bound passed"
	notWell         workload.Rule = "not well after the last fault"
)

// violation is one with the time at which it was found.
type violation struct {
	workload.Violation
	at time.Time
}

// evidence judges each commit by what the client could have known, and collects the violations of a run.
// It shares no code with the election. It is safe for concurrent use, and calls nobody.
type evidence struct {
	plan    *plan
	history *history
	timeline

	mu    sync.Mutex
	nodes map[*dbmodel.Node]*nodeRecord
	// tenures has one for each primary so far.
	tenures []tenure
	log     commitLog
	// lastWrittenIn is the tenure of the latest commit.
	lastWrittenIn int
	// firstWrite is the id of the first since the pool has last changed its writer, or "".
	firstWrite string
	// unconfirmed has the answers of wasUnconfirmed, as of the end of each call.
	unconfirmed map[int]bool
	violations  []violation
}

// tenure is the time of one primary.
type tenure struct {
	node  *dbmodel.Node
	since time.Time
	// inherited has the ids of the writes that it began with.
	inherited []string
	// usedAt is when a caller was first told of a write there that began after roleSince.
	usedAt, roleSince time.Time
	// endedAt is when it became a standby again.
	endedAt time.Time
	// unfenced is true once it no longer waits for a standby.
	unfenced bool
}

type nodeRecord struct {
	// tenure is its latest.
	tenure    int
	startedAt time.Time
	// troubles counts the faults that may keep the client from it now, and calmSince is when the last has ended.
	troubles  int
	calmSince time.Time
}

func newEvidence(p *plan, h *history) *evidence {
	return &evidence{
		plan: p, history: h, nodes: map[*dbmodel.Node]*nodeRecord{}, tenures: []tenure{{}},
		log: newCommitLog(), unconfirmed: map[int]bool{},
	}
}

func (e *evidence) of(n *dbmodel.Node) *nodeRecord {
	if e.nodes[n] == nil {
		e.nodes[n] = &nodeRecord{}
	}
	return e.nodes[n]
}

func (e *evidence) beganWith(primary *dbmodel.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.tenures[0].node = primary
}

func (e *evidence) promoted(n *dbmodel.Node, rows []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.of(n).tenure, e.tenures = len(e.tenures), append(e.tenures, tenure{node: n, since: time.Now(), inherited: rows})
}

func (e *evidence) started(n *dbmodel.Node, recovery time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	r := e.of(n)
	r.startedAt, r.calmSince = time.Now(), time.Now().Add(recovery)
}

// troubles says that the client may fail to reach some nodes, until end is called.
func (e *evidence) troubles(nodes ...*dbmodel.Node) (end func()) {
	change := func(by int) {
		e.mu.Lock()
		defer e.mu.Unlock()
		for _, n := range nodes {
			r := e.of(n)
			if r.troubles += by; r.calmSince.Before(time.Now()) {
				r.calmSince = time.Now()
			}
		}
	}
	change(+1)
	over := e.begin(troubled)
	return func() {
		change(-1)
		over()
	}
}

func (e *evidence) unfenced(n *dbmodel.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.tenures[e.of(n).tenure].unfenced = true
}

func (e *evidence) rejoined(n *dbmodel.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.tenures[e.of(n).tenure].endedAt = time.Now()
}

func (e *evidence) writerChanged() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.firstWrite = ""
}

// turnedReadOnly is told of a demotion, and of its end. A MySQL primary that the pool has last seen
// read-only passes for a standby.
func (e *evidence) turnedReadOnly(n *dbmodel.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if t := &e.tenures[e.of(n).tenure]; !e.hasTimelines() {
		t.usedAt, t.roleSince = time.Time{}, time.Now()
	}
}

func (e *evidence) hasTimelines() bool { return e.plan.flavour == dbmodel.Postgres }

// committed is told of each commit of the cluster.
func (e *evidence) committed(c dbmodel.Commit) {
	e.mu.Lock()
	defer e.mu.Unlock()
	read := readCommit(c)
	if read.isEmpty() {
		return
	}
	read.tenure, read.onFormer = e.of(c.Node).tenure, e.isFormer(c.Node)
	e.log.add(read)
	writes := read.writes
	for _, id := range writes {
		e.history.add(id, "%v commits write %d", c.Node, id)
	}
	if read.tenure != e.lastWrittenIn {
		e.lastWrittenIn, e.firstWrite = read.tenure, ""
	}
	e.firstWrite = cmp.Or(e.firstWrite, read.firstRow)
	if why := e.against(c.Node, c.Sent); why != "" {
		about := workload.Call{Write: append(slices.Clip(writes), general)[0]}
		text := fmt.Sprintf("a commit with the writes %v was sent to %v, %s", writes, c.Node, why)
		e.violations = append(e.violations, violation{workload.Violation{Rule: againstEvidence, Call: about, Text: text}, time.Now()})
	}
}

// ended is told of each call.
func (e *evidence) ended(c workload.Call) {
	e.mu.Lock()
	defer e.mu.Unlock()
	in := e.log.byWrite[c.Write]
	if c.Reads() || len(in) == 0 {
		return
	}
	// A caller who is told of a commit that the next writer has denied is told a lie, whatever the replication.
	last := in[len(in)-1]
	e.unconfirmed[c.Write] = e.isUnconfirmed(last) && !e.log.wasOnlyDenied(last)
	// On one host, an alias with no mode writes to a standby that has been promoted before any probe has seen that.
	elected := c.Alias == fastOnce || !e.plan.shape.hasOneHost()
	if t := &e.tenures[last.tenure]; elected && c.Err == nil && t.usedAt.IsZero() && c.Began.After(t.roleSince) {
		t.usedAt = time.Now()
	}
}

func (e *evidence) isUnconfirmed(c commit) bool { return !e.plan.sync || e.tenures[c.tenure].unfenced }

// isFormer reports whether n is a primary that has been replaced, and is no standby yet.
func (e *evidence) isFormer(n *dbmodel.Node) bool {
	index := e.of(n).tenure
	return index < len(e.tenures)-1 && e.tenures[index].node == n && e.tenures[index].endedAt.IsZero()
}

// ran is told of each statement.
func (e *evidence) ran(n *dbmodel.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.isFormer(n) {
		e.mark(formerAnswered)
	}
}

// calmFor is how long a node must have been within reach for the pool to be sure to have seen it.
const calmFor = 2 * time.Second

// canTellServers is false behind a pooler, which hides the server that a call is on. Without timelines it
// is also false where the pool must assume that several servers accept writes by design.
func (e *evidence) canTellServers() bool {
	p := e.plan
	return p.shape != pooler && (e.hasTimelines() || p.shape.listsAll() && (p.modes || !p.shape.hasOneHost()))
}

// against returns why a commit that was sent at some time must not have gone to n, or "". It leaves out
// what the manual says that a client cannot see.
func (e *evidence) against(n *dbmodel.Node, sent time.Time) string {
	r := e.of(n)
	own := e.tenures[r.tenure]
	// Without timelines, a server that the pool has never had as its writer looks like one that has just been promoted.
	if !e.canTellServers() || !e.hasTimelines() && own.usedAt.IsZero() {
		return ""
	}
	for _, later := range e.tenures[r.tenure+1:] {
		if knewOrder := e.hasTimelines() || own.usedAt.Before(later.usedAt); knewOrder && !later.usedAt.IsZero() && later.usedAt.Before(sent) {
			return fmt.Sprintf("after the pool had written to its successor %v", later.node)
		}
	}
	if present := e.tenures[len(e.tenures)-1]; r.tenure == len(e.tenures)-2 && e.plan.shape.listsAll() {
		heir := e.of(present.node)
		restarted := !r.startedAt.Before(present.since) && r.startedAt.Before(sent)
		if restarted && heir.troubles == 0 && heir.calmSince.Add(calmFor).Before(present.since) {
			return fmt.Sprintf("which had restarted while its successor %v was within reach", present.node)
		}
		probedBy := func(t time.Time) bool {
			return t.Add(e.plan.pool.Topology.WithDefaults().Refresh + calmFor).Before(sent)
		}
		if e.hasTimelines() && heir.troubles == 0 && probedBy(heir.calmSince) && probedBy(present.since) {
			return fmt.Sprintf("when a probe of %v must have shown a higher timeline", present.node)
		}
	}
	return ""
}

func (e *evidence) found(v workload.Violation) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.violations = append(e.violations, violation{v, time.Now()})
}

func (e *evidence) violate(rule workload.Rule, format string, args ...any) {
	e.found(workload.Violation{Rule: rule, Call: workload.Call{Write: general}, Text: fmt.Sprintf(format, args...)})
}

func (e *evidence) all() []violation {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.violations)
}
