package topology

import (
	"cmp"
	"maps"
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// maxRecords is far above the size of any cluster. Beyond it the oldest record goes.
	maxRecords = 256
	// gtidMemory is for how many changes of the writer a record keeps its GTIDs. They
	// can only speak for a server, and they grow with each server that the cluster has had.
	gtidMemory = 16
)

// history is the evidence that earlier answers have left. A reload hands it to
// the next monitor.
type history struct {
	cluster   string            // of the last writer, or before the first, of all the hosts
	timelines map[string]uint32 // the highest seen, by cluster
	// writer is the last writer, with the latest report of the run that was elected.
	writer *host
	// atElection is its report from when it took over. That stands through a restart, if its GTIDs show no loss.
	atElection engine.Report
	// interrupted is true if it has been down or has restarted since.
	interrupted bool
	// lost is true if its address has been down, read-only or silent since.
	lost bool
	// others has one record for each other server of which something is known.
	others []record
}

// record is the role that a server was last known to have.
type record struct {
	role role
	// place and report are those of the answer that showed the role.
	place  place
	report engine.Report
	// tookTurns is true for a formerWriter that was well when its address led to another, as the
	// nodes behind a balancer are.
	tookTurns bool
	// age counts the changes of the writer since then.
	age int
}

type role int

const (
	noRole role = iota
	// standby: it was read-only.
	standby
	// absentStandby: a standby that was out of reach when the writer came back.
	absentStandby
	// earlyWriter: a standby that accepted writes while the writer still did. It was
	// promoted without fencing, or its read_only is off by mistake.
	earlyWriter
	// secondWriter: it accepted writes while the writer did, and was no standby before.
	secondWriter
	// formerWriter: another host has replaced it.
	formerWriter
)

// describes reports whether r is the record of h's server. PostgreSQL's servers have
// no id that outlasts a restart, so there the place stands for one.
func (r record) describes(h *host) bool {
	return r.report.SameServer(h.report) || h.report.ServerID == "" && r.place.is(h.place) && !differentClusters(r.report.ClusterID, h.report.ClusterID)
}

// differentClusters reports whether two ClusterIDs are known to be those of two clusters.
func differentClusters(a, b string) bool { return a != "" && b != "" && a != b }

// isForeign reports whether an answer is from another cluster than the pool has been on.
func (p *history) isForeign(r engine.Report) bool { return differentClusters(p.cluster, r.ClusterID) }

func newHistory() *history { return &history{timelines: map[string]uint32{}} }

// carriedTo returns the history for a monitor of the given names.
func (p *history) carriedTo(names []dsn.Addr) *history {
	next := *p
	next.timelines, next.others = maps.Clone(p.timelines), slices.Clone(p.others)
	ofOurCluster := func(r record) bool { return r.report.ClusterID == p.cluster && slices.Contains(names, r.place.name) }
	switch {
	case p.writer != nil && slices.Contains(names, p.writer.place.name):
	case p.writer != nil && len(names) == 1: // the operator has taken the writer out, and left no choice
		return newHistory()
	case !slices.ContainsFunc(p.others, ofOurCluster):
		next.cluster = ""
	}
	return &next
}

// recordOf returns what is known of h. A new server in a former writer's place
// may be that one under a new name, and has its record.
func (p *history) recordOf(h *host) (found record) {
	for _, r := range p.others {
		if r.describes(h) {
			return r
		} else if r.role == formerWriter && r.place.is(h.place) {
			found = r
		}
	}
	return found
}

func (p *history) setRole(h *host, role role) {
	p.others = slices.DeleteFunc(p.others, func(r record) bool { return r.describes(h) })
	if role != noRole {
		p.others = append(p.others[max(0, len(p.others)-maxRecords+1):], record{role: role, place: h.place, report: h.report})
	}
}

func (p *history) clusterOf(r engine.Report) string { return cmp.Or(r.ClusterID, p.cluster) }

// lastWriterIn returns the host that leads to the last writer's server, or nil.
func (p *history) lastWriterIn(hosts []*host) *host {
	if p.writer == nil {
		return nil
	}
	var elsewhere, onItsTimeline, inItsPlace *host
	for _, h := range hosts {
		identified := h.status == up && h.report.SameServer(p.writer.report)
		switch {
		case h.duplicate:
		case identified && h.addr == p.writer.addr:
			return h
		case identified:
			elsewhere = cmp.Or(elsewhere, h)
		case p.continuesTimeline(h):
			onItsTimeline = cmp.Or(onItsTimeline, h)
		case h.place.is(p.writer.place) && (h.status != up || h.report.Origin == p.writer.report.Origin):
			inItsPlace = h // a restart may change all else that a server says of itself
		}
	}
	return cmp.Or(elsewhere, onItsTimeline, inItsPlace)
}

// continuesTimeline reports whether h, at any address of the last writer's name, accepts writes on that
// one's timeline, and was not known as another. That tells more of a restarted server than its place does.
func (p *history) continuesTimeline(h *host) bool {
	sameTimeline := h.report.Timeline != 0 && h.report.History() == p.writer.report.History()
	knownAsAnother := func(r record) bool { return r.report.SameRun(h.report) || r.role == secondWriter && r.describes(h) }
	return h.writable() && h.place.name == p.writer.place.name && sameTimeline && !slices.ContainsFunc(p.others, knownAsAnother)
}

// noteLoss is told of an address whose server has failed, or has turned read-only.
func (p *history) noteLoss(addr dsn.Addr) {
	p.lost = p.lost || p.writer != nil && p.writer.addr == addr
}

// replaced returns the former writers that did not just take turns, the latest last.
func (p *history) replaced() (all []engine.Report) {
	for _, r := range p.others {
		if r.role == formerWriter && !r.tookTurns {
			all = append(all, r.report)
		}
	}
	return all
}

func (p *history) wasStandby(h *host) bool {
	role := p.recordOf(h).role
	return role == standby || role == absentStandby
}

// sawPromotion reports whether h has gone from standby to writer. After a restart it
// may just have lost its read_only, so then it must have taken writes of its own.
func (p *history) sawPromotion(h *host) bool {
	then, now := p.recordOf(h).report, h.report
	leads := now.Source == engine.NotReplicating && p.tookWrites(h)
	return p.wasStandby(h) && (then.BootID == now.BootID || leads) || p.writer != nil && now.Outdates(p.writer.report)
}

// tookWrites reports whether h has committed transactions of its own since its record was made.
func (p *history) tookWrites(h *host) bool {
	then, now := p.recordOf(h).report, h.report
	return then.GTIDs != nil && now.GTIDs.Latest(now.Origin) > then.GTIDs.Latest(now.Origin)
}

// mayLead reports whether there is a sign that a writable h is no replica any more. Where
// the server will not say whether it replicates, writes of its own are one.
func (p *history) mayLead(h *host) bool {
	return h.report.Source == engine.NotReplicating || h.report.Source == engine.SourceUnknown && p.tookWrites(h)
}

// hasBeenStandby reports whether a former writer proves that it has followed its
// successors and been promoted again, although no probe saw it read-only. chosen is true if
// the URL leads to h alone.
func (p *history) hasBeenStandby(h *host, chosen bool) bool {
	was := p.recordOf(h)
	if was.role != formerWriter {
		return false
	}
	then, now := was.report, h.report
	// To have all that the last writer was seen with is not enough, as that may be
	// from before its first write.
	hasReplicated := now.GTIDs.Exceeds(then.GTIDs, now.Origin, then.Origin)
	// A standby that lagged lacks the last of those, but has some from after that writer's election.
	// So has one whose replication broke, which is why someone else must have chosen it.
	last := p.writer.report
	before := max(then.GTIDs.Latest(last.Origin), p.atElection.GTIDs.Latest(last.Origin))
	lagged := chosen && now.Source == engine.NotReplicating && now.GTIDs.Latest(last.Origin) > before
	return now.Outdates(then) && now.Timeline > p.atElection.Timeline ||
		hasReplicated && (now.GTIDs.Contains(last.GTIDs) || lagged)
}

// learn takes in the latest answers.
func (p *history) learn(s situation) {
	last := p.lastWriterIn(s.hosts)
	switch {
	case last == nil || last.status == down:
		p.interrupted = p.writer != nil
	case last.status == up && last.report.BootID != p.writer.report.BootID:
		p.interrupted = true
	case last.status == up:
		p.writer = &host{addr: p.writer.addr, place: p.writer.place, report: last.report}
	}
	if id := s.commonCluster(); p.writer == nil && id != "" {
		p.cluster = id
	}
	seated := last != nil && last.addr == s.seated && !last.withdrawn && !p.interrupted
	writerConfirmed := seated && last.writable() && last.reply == answered && !last.stale

	for _, h := range s.hosts {
		switch role := p.recordOf(h).role; {
		case h.status != up:
			continue
		case !h.report.Writer, p.hasBeenStandby(h, s.takesProof(h)):
			p.setRole(h, standby)
		case p.writer == nil, h == last, h.report.SameServer(p.writer.report):
		case role == formerWriter, role == earlyWriter:
		case h.report.Source == engine.Replicating && !s.writerMayReplicate(h) && !p.sawPromotion(h), writerConfirmed && p.sawPromotion(h):
			p.setRole(h, earlyWriter)
		case writerConfirmed:
			p.setRole(h, secondWriter)
		}
		p.learnTimeline(h)
	}
}

func (p *history) learnTimeline(h *host) {
	// A former writer's timeline can be the highest only if an operator has overruled it.
	if id := p.clusterOf(h.report); h.report.Writer && p.recordOf(h).role != formerWriter {
		p.timelines[id] = max(p.timelines[id], h.report.Timeline)
	}
}

// elected notes that w has become the writer.
func (p *history) elected(w *host, hosts []*host) {
	comeback := w == p.lastWriterIn(hosts)
	if p.writer != nil && p.writer.report.Writer && !comeback {
		p.setRole(p.writer, formerWriter)
		p.others[len(p.others)-1].tookTurns = p.writer.addr == w.addr && !p.lost
	}
	p.setRole(w, noRole)
	for i := range p.others {
		r := &p.others[i]
		if !comeback {
			r.age++
		}
		if r.age > gtidMemory {
			r.report = r.report.WithoutGTIDs()
		}
		answers := slices.ContainsFunc(hosts, func(h *host) bool { return h.status == up && r.describes(h) })
		switch {
		case r.place.is(w.place):
			r.place.slot = 0 // it no longer speaks for that place
		case r.role == standby && comeback && p.interrupted && !answers:
			r.role = absentStandby
		case r.role == absentStandby && !comeback:
			r.role = standby
		}
	}
	p.cluster, p.writer = p.clusterOf(w.report), &host{addr: w.addr, place: w.place, report: w.report}
	if !comeback || !w.report.GTIDs.Contains(p.atElection.GTIDs) {
		p.atElection = w.report
	}
	p.interrupted, p.lost = false, false
}

// overrule prepares the election of w against the evidence. Every other host that
// accepted writes becomes a former writer, so that none can take the place back.
func (p *history) overrule(w *host, hosts []*host) {
	for _, h := range hosts {
		if h.report.Writer && h != w && !h.report.SameServer(w.report) {
			p.setRole(h, formerWriter)
		}
	}
	p.timelines[p.clusterOf(w.report)] = w.report.Timeline
}
