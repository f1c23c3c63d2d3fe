package topology

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/standfast-db/standfast/internal/engine"
)

// objection returns the evidence against using h, a host that answers, or nil.
func (s situation) objection(h *host) error {
	if s.multiWriter {
		return nil
	}
	if err := s.foreign(h); err != nil || !h.report.Writer {
		return err
	}
	past := s.history
	if best := past.timelines[past.clusterOf(h.report)]; h.report.Timeline != 0 && h.report.Timeline < best {
		return fmt.Errorf("accepts writes on timeline %d, but the cluster has moved on to timeline %d", h.report.Timeline, best)
	}
	last := past.lastWriterIn(s.hosts)
	if h == last || past.writer == nil {
		return nil
	}
	gone := last == nil || last.status == down || last.status == up && (!last.report.Writer || s.objection(last) != nil)
	role, replicating := past.recordOf(h).role, h.report.Source == engine.Replicating
	switch {
	case role == formerWriter && !s.mayFailBack(h, last):
		return fmt.Errorf("was replaced as the writer by %s, and has not been read-only since", past.writer.addr)
	case role == formerWriter, h.report.Outdates(past.writer.report):
	case !gone && (role == earlyWriter || role == secondWriter || replicating):
		return fmt.Errorf("accepts writes, but %s is the writer", past.writer.addr)
	case role == earlyWriter && !s.promotedAfterAll(h, last), role == secondWriter && !s.lacksNothing(h, last):
		return fmt.Errorf("accepted writes while %s was the writer, and is not known to have succeeded it", past.writer.addr)
	case role == noRole && s.neverFollowed(h):
		return fmt.Errorf("accepts writes, but has none of those that %s has taken as the writer", past.writer.addr)
	}
	return nil
}

// mayFailBack reports whether a former writer may return with no time as a standby.
func (s situation) mayFailBack(h, last *host) bool {
	// One name may balance between several writers, so it takes proof to refuse one.
	behindOneName := len(s.hosts) == 1 && !s.history.writer.report.GTIDs.Exceeds(h.report.GTIDs)
	return behindOneName || s.lacksNothing(h, last)
}

// lacksNothing reports whether the last writer has handed over, and h has all that it
// has. Only a read-only server's position is final.
func (s situation) lacksNothing(h, last *host) bool {
	has := h.report.GTIDs
	return s.handedOver(last) && h.report.Source != engine.Replicating && has.Contains(last.report.GTIDs) && has.Contains(s.history.writer.report.GTIDs)
}

// promotedAfterAll reports whether an earlyWriter is known to be no replica any more.
// Where there are timelines, it would have shown a higher one.
func (s situation) promotedAfterAll(h, last *host) bool {
	if h.report.Source == engine.SourceUnknown {
		return s.handedOver(last)
	}
	return h.report.Source == engine.NotReplicating && h.report.Timeline == 0
}

// neverFollowed reports whether a server that the pool meets for the first time lacks
// some of the last writer's transactions, and has none from after its election. A
// standby that merely lagged would have some.
func (s situation) neverFollowed(h *host) bool {
	writer, has := s.history.writer.report, h.report.GTIDs
	return s.listed() && writer.GTIDs.Exceeds(has) && has.Latest(writer.Origin) <= s.history.atElection.GTIDs.Latest(writer.Origin)
}

// listed reports whether the hosts are a list that a person has written. Where one
// name or the cluster itself says who the members are, that is believed.
func (s situation) listed() bool { return len(s.hosts) > 1 && !s.discovered }

// writerMayReplicate reports whether replication is no sign that a writable host is a
// replica. A managed cluster may follow a source outside it, and the two servers that
// share a virtual IP may follow each other.
func (s situation) writerMayReplicate() bool {
	return s.discovered || !s.listed() && s.history.writer.report.Source == engine.Replicating
}

// handedOver reports whether the last writer has been made read-only, and the
// pool has only one other host for which that can be meant.
func (s situation) handedOver(last *host) bool {
	return len(s.hosts) == 2 && last != nil && last.status == up && !last.stale && !last.report.Writer
}

// foreign says why h is not known to belong to the pool's cluster, or returns nil.
func (s situation) foreign(h *host) error {
	if !s.listed() || h.report.ClusterID == "" {
		return nil
	}
	switch ours := cmp.Or(s.history.cluster, s.guessCluster()); {
	case ours != "" && ours != h.report.ClusterID:
		return fmt.Errorf("belongs to another cluster: its system identifier is %s, not %s", h.report.ClusterID, ours)
	case ours == "" && h.report.Writer:
		return fmt.Errorf("accepts writes, but the URL also lists a host of another cluster than %s", h.report.ClusterID)
	}
	return nil
}

// guessCluster returns the cluster of a pool that has never had a writer, or ""
// if the hosts leave that in doubt.
func (s situation) guessCluster() string {
	members, withWriter, known := map[string]int{}, map[string]bool{}, 0
	for _, h := range s.hosts {
		if id := h.report.ClusterID; id != "" {
			members[id]++
			withWriter[id] = withWriter[id] || h.report.Writer
			known++
		}
	}
	maps.DeleteFunc(withWriter, func(_ string, has bool) bool { return !has })
	for id, n := range members {
		if len(members) == 1 || 2*n > len(s.hosts) {
			return id
		}
	}
	for id := range withWriter {
		if len(withWriter) == 1 && known == len(s.hosts) {
			return id
		}
	}
	return ""
}

// revivable returns the barred host that time alone makes the writer, or nil: the
// one at the last writer's own address, or the writer of a wholly rebuilt cluster.
func (s situation) revivable() *host {
	last := s.history.writer
	// A host that has yet to answer, as after a reload, may speak against it.
	pending := slices.ContainsFunc(s.hosts, func(h *host) bool { return h.reply != answered })
	if !s.reviveDue || last == nil || pending {
		return nil
	}
	ofOurCluster := func(h *host) bool { return h.status == up && s.foreign(h) == nil }
	mayHoldOurData := func(h *host) bool {
		return h.status != up || ofOurCluster(h) && !last.report.GTIDs.Exceeds(h.report.GTIDs)
	}
	writable := slices.DeleteFunc(slices.Clone(s.hosts), func(h *host) bool { return !h.writable() || h.stale })
	for _, h := range writable {
		ownAddress := h.addr == last.addr && (ofOurCluster(h) || !slices.ContainsFunc(s.hosts, ofOurCluster))
		rebuilt := len(writable) == 1 && !slices.ContainsFunc(s.hosts, mayHoldOurData)
		if ownAddress || rebuilt {
			return h
		}
	}
	return nil
}
