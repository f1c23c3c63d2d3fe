package topology

import (
	"cmp"
	"maps"
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// maxReplaced bounds the former writers that are remembered by their identity.
const maxReplaced = 16

// history is the evidence that earlier answers have left. A reload hands it to
// the next monitor.
type history struct {
	cluster   string            // of the last writer
	timelines map[string]uint32 // the highest seen, by cluster
	// writer is the last writer, with the latest report of the run that was elected.
	writer *host
	// interrupted is true if it has been down or has restarted since.
	interrupted bool
	roles       map[dsn.Addr]pastRole
	// replaced holds the former writers, to know them under any address.
	replaced []engine.Report
}

// role is what an address was last known to be, other than the writer.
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

type pastRole struct {
	role role
	// report is the answer that showed the role.
	report engine.Report
}

func newHistory() *history {
	return &history{timelines: map[string]uint32{}, roles: map[dsn.Addr]pastRole{}}
}

// carriedTo returns the history for a monitor of the given hosts.
func (p *history) carriedTo(hosts []dsn.Addr) *history {
	next := *p
	next.timelines, next.roles, next.replaced = maps.Clone(p.timelines), maps.Clone(p.roles), slices.Clone(p.replaced)
	if p.writer != nil && !slices.Contains(hosts, p.writer.addr) {
		// The operator has taken the writer out. One host that is left is their choice.
		if len(hosts) == 1 {
			return newHistory()
		}
		next.cluster = ""
	}
	return &next
}

func (p *history) clusterOf(r engine.Report) string { return cmp.Or(r.ClusterID, p.cluster) }

// lastWriterIn returns the host that leads to the last writer's server, or nil.
func (p *history) lastWriterIn(hosts []*host) *host {
	if p.writer == nil {
		return nil
	}
	var atAddress, elsewhere *host
	for _, h := range hosts {
		identified := h.status == up && h.report.SameServer(p.writer.report)
		switch own := h.addr == p.writer.addr; {
		case identified && own:
			return h
		case identified:
			elsewhere = cmp.Or(elsewhere, h)
		case own && (h.status != up || h.report.Origin == p.writer.report.Origin):
			atAddress = h // a restart may change all else that a server says of itself
		}
	}
	return cmp.Or(elsewhere, atAddress)
}

// sawPromotion reports whether h has gone from standby to writer. A restart in
// between does not count, as it may just have lost its read_only.
func (p *history) sawPromotion(h *host) bool {
	was := p.roles[h.addr]
	wasStandby := was.role == standby || was.role == absentStandby
	return wasStandby && was.report.BootID == h.report.BootID || p.writer != nil && h.report.Outdates(p.writer.report)
}

func (p *history) wasReplaced(h *host) bool {
	return p.roles[h.addr].role == formerWriter || slices.ContainsFunc(p.replaced, h.report.SameServer)
}

// learn takes in the latest answers. seated is the address that gets the writes.
func (p *history) learn(hosts []*host, seated dsn.Addr) {
	last := p.lastWriterIn(hosts)
	switch {
	case last == nil || last.status == down:
		p.interrupted = p.writer != nil
	case last.status == up && last.report.BootID != p.writer.report.BootID:
		p.interrupted = true
	case last.status == up:
		p.writer = &host{addr: p.writer.addr, report: last.report}
	}
	writerConfirmed := last != nil && last.addr == seated && last.writable() && last.reply == answered && !last.stale && !p.interrupted

	for _, h := range hosts {
		role := p.roles[h.addr].role
		switch {
		case h.status != up:
			continue
		case !h.report.Writer, p.hasBeenStandby(h):
			p.roles[h.addr] = pastRole{standby, h.report}
			p.replaced = slices.DeleteFunc(p.replaced, h.report.SameServer)
		case p.writer == nil:
		case h == last || h.report.SameServer(p.writer.report):
			delete(p.roles, h.addr)
		case role == formerWriter, role == earlyWriter:
		case h.report.Source == engine.Replicating && !p.sawPromotion(h), writerConfirmed && p.sawPromotion(h):
			p.roles[h.addr] = pastRole{earlyWriter, h.report}
		case writerConfirmed:
			p.roles[h.addr] = pastRole{secondWriter, h.report}
		}
		p.learnTimeline(h)
	}
}

func (p *history) learnTimeline(h *host) {
	// A former writer's timeline can be the highest only if an operator has overruled it.
	if id := p.clusterOf(h.report); h.report.Writer && !p.wasReplaced(h) {
		p.timelines[id] = max(p.timelines[id], h.report.Timeline)
	}
}

// hasBeenStandby reports whether a former writer proves that it has followed its
// successors and been promoted again, although no probe saw it read-only.
func (p *history) hasBeenStandby(h *host) bool {
	if !p.wasReplaced(h) {
		return false
	}
	then, now := p.roles[h.addr].report, h.report
	if i := slices.IndexFunc(p.replaced, now.SameServer); i >= 0 {
		then = p.replaced[i]
	}
	// To have all that the last writer was seen with is not enough, as that may be
	// from before its first write.
	hasReplicated := now.GTIDs.Exceeds(then.GTIDs, now.Origin, then.Origin)
	return now.Outdates(then) || hasReplicated && now.GTIDs.Contains(p.writer.report.GTIDs)
}

// elected notes that w has become the writer.
func (p *history) elected(w *host, hosts []*host) {
	comeback := w == p.lastWriterIn(hosts)
	if p.writer != nil && !comeback {
		p.markReplaced(p.writer)
	}
	roles := map[dsn.Addr]pastRole{}
	for _, h := range hosts {
		was := p.roles[h.addr]
		if was.role == standby && comeback && p.interrupted && h.status != up {
			was.role = absentStandby
		} else if was.role == absentStandby && !comeback {
			was.role = standby
		}
		roles[h.addr] = was
	}
	delete(roles, w.addr)
	p.roles, p.replaced = roles, slices.DeleteFunc(p.replaced, w.report.SameServer)
	p.cluster, p.writer, p.interrupted = p.clusterOf(w.report), &host{addr: w.addr, report: w.report}, false
}

// overrule prepares the election of w against the evidence. Every other host that
// accepted writes becomes a former writer, so that none can take the place back.
func (p *history) overrule(w *host, hosts []*host) {
	for _, h := range hosts {
		if h.report.Writer && h != w && !h.report.SameServer(w.report) {
			p.markReplaced(h)
		}
	}
	p.timelines[p.clusterOf(w.report)] = w.report.Timeline
}

func (p *history) markReplaced(h *host) {
	if !h.report.Writer {
		return
	}
	p.roles[h.addr] = pastRole{formerWriter, h.report}
	p.replaced = slices.DeleteFunc(p.replaced, h.report.SameServer)
	p.replaced = append(p.replaced[max(0, len(p.replaced)-maxReplaced+1):], h.report)
}
