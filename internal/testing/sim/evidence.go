package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/session/commits"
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

	mu    sync.Mutex
	nodes map[*dbmodel.Node]*nodeRecord
	// tenures has one for each primary so far.
	tenures []tenure
	// committedIn has the tenures in which each write was committed, and lastWrittenIn that of the latest.
	committedIn   map[int][]int
	lastWrittenIn int
	// firstWrite is the id of the first since the pool has last changed its writer, or "".
	firstWrite string
	// unconfirmed has the answers of wasUnconfirmed, as of the end of each call.
	unconfirmed map[int]bool
	// settledByFormer has the writes during whose call a former primary has taken a tombstone, last at formerAskedAt.
	settledByFormer map[int]bool
	formerAskedAt   time.Time
	violations      []violation
}

// tenure is the time of one primary.
type tenure struct {
	node  *dbmodel.Node
	since time.Time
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
		committedIn: map[int][]int{}, unconfirmed: map[int]bool{}, settledByFormer: map[int]bool{},
	}
}

func (e *evidence) of(n *dbmodel.Node) *nodeRecord {
	if e.nodes[n] == nil {
		e.nodes[n] = &nodeRecord{}
	}
	return e.nodes[n]
}

func (e *evidence) promoted(n *dbmodel.Node) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.of(n).tenure, e.tenures = len(e.tenures), append(e.tenures, tenure{node: n, since: time.Now()})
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
	return func() { change(-1) }
}

// writesOf returns the ids of the workload's writes and entries in a commit.
func writesOf(c dbmodel.Commit) (ids []int) {
	for _, value := range append(c.Values(workload.WritesTable, "id"), c.Values(workload.AuditTable, "resource")...) {
		id, _ := strconv.Atoi(value) // the workload has written it
		ids = append(ids, id)
	}
	return slices.Compact(ids)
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
	index, writes := e.of(c.Node).tenure, writesOf(c)
	for _, id := range writes {
		e.committedIn[id] = append(e.committedIn[id], index)
		e.history.add(id, "%v commits write %d", c.Node, id)
	}
	if len(writes) == 0 && len(c.Values(commits.DefaultName, "id")) == 0 {
		return
	}
	if len(writes) == 0 && index < len(e.tenures)-1 {
		e.formerAskedAt = time.Now()
	}
	if index != e.lastWrittenIn {
		e.lastWrittenIn, e.firstWrite = index, ""
	}
	if ids := c.Values(workload.WritesTable, "id"); len(ids) > 0 {
		e.firstWrite = cmp.Or(e.firstWrite, ids[0])
	}
	if why := e.against(c.Node, c.Sent); why != "" {
		about := workload.Call{Write: append(writes, general)[0]}
		text := fmt.Sprintf("a commit with the writes %v was sent to %v, %s", writes, c.Node, why)
		e.violations = append(e.violations, violation{workload.Violation{Rule: againstEvidence, Call: about, Text: text}, time.Now()})
	}
}

// ended is told of each call.
func (e *evidence) ended(c workload.Call) {
	e.mu.Lock()
	defer e.mu.Unlock()
	in := e.committedIn[c.Write]
	if c.Reads() || len(in) == 0 {
		return
	}
	e.unconfirmed[c.Write], e.settledByFormer[c.Write] = e.inUnconfirmedTenure(c.Write), e.formerAskedAt.After(c.Began)
	// On one host, an alias with no mode writes to a standby that has been promoted before any probe has seen that.
	elected := c.Alias == fastOnce || !e.plan.shape.hasOneHost()
	if t := &e.tenures[in[len(in)-1]]; elected && c.Err == nil && t.usedAt.IsZero() && c.Began.After(t.roleSince) {
		t.usedAt = time.Now()
	}
}

func (e *evidence) inUnconfirmedTenure(write int) bool {
	return !e.plan.sync || slices.ContainsFunc(e.committedIn[write], func(index int) bool { return e.tenures[index].unfenced })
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
	}
	return ""
}

// wasUnconfirmed reports whether a primary that waited for no standby may have acknowledged a write.
func (e *evidence) wasUnconfirmed(write int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.unconfirmed[write]
}

func (e *evidence) wasSettledByFormer(write int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.settledByFormer[write]
}

// mayHaveLost reports whether such a primary has ever had an audit entry, which may be sent more than once.
func (e *evidence) mayHaveLost(entry int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.inUnconfirmedTenure(entry)
}

// mayHaveReadFormer reports whether a read may have gone to a former primary, against which the pool had no evidence.
func (e *evidence) mayHaveReadFormer(began, ended time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, t := range e.tenures[:len(e.tenures)-1] {
		next := e.tenures[i+1]
		stale := next.since.Before(ended) && (t.endedAt.IsZero() || t.endedAt.After(began))
		unknown := !e.canTellServers() || !e.hasTimelines() && (t.usedAt.IsZero() || t.usedAt.After(next.since))
		if stale && unknown {
			return true
		}
	}
	return false
}

// proofOfStandby returns a write by which the primary can show that it has followed the pool's last writer,
// if it has that. It is "" if there is none. seen is true if the pool must have seen it as a standby in its present run.
func (e *evidence) proofOfStandby() (write string, seen bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	present := e.tenures[len(e.tenures)-1]
	if e.lastWrittenIn != len(e.tenures)-2 {
		return "", false
	}
	return e.firstWrite, e.plan.shape.listsAll() && e.of(present.node).calmSince.Add(calmFor).Before(present.since)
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
