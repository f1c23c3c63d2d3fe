package topology

import (
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/event"
)

// highFor is how long probes stay frequent after a failover, when a second one
// or the return of the old primary is most likely.
const highFor = 30 * time.Second

// decide brings the choice of the writer up to date.
func (c *cluster) decide(now time.Time) {
	if c.last != nil && c.last.status == up && !c.last.report.Writer {
		for _, m := range c.members {
			if m.successor == c.last { // a failback
				m.successor = nil
			}
		}
	}
	if c.writer != nil && !c.keepsPlace(c.writer) {
		c.writer, c.vacated, c.vacantAt = nil, c.startRound(), now
	}
	if c.comeback() {
		for _, m := range c.members {
			m.overdue = m.overdue || m.silent
		}
	}
	if c.writer == nil {
		c.revive(now)
		c.elect(now)
	}
	c.finishRechecks()
}

// comeback reports whether the last writer, having died or restarted, is about
// to get its place back.
func (c *cluster) comeback() bool {
	return c.last != nil && c.last.interrupted && !c.cfg.MultiWriter && c.choose(c.candidates()) == c.last
}

func (m *member) claims() bool { return m.status == up && m.report.Writer }

func (c *cluster) outdated(r engine.Report) error {
	if best := c.timelines[r.ClusterID]; !c.cfg.MultiWriter && r.Writer && r.Timeline != 0 && r.Timeline < best {
		return fmt.Errorf("accepts writes on timeline %d, but the cluster has moved on to timeline %d", r.Timeline, best)
	}
	return nil
}

// whyReplaced says why a host that accepts writes is a former writer, or is nil.
func (c *cluster) whyReplaced(m *member) error {
	if err := c.outdated(m.report); err != nil || m.successor == nil {
		return err
	}
	return fmt.Errorf("was replaced as the writer by %s, and has not been read-only since", m.successor.addr)
}

func (c *cluster) candidates() []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool {
		return !m.claims() || c.whyReplaced(m) != nil
	})
}

// keepsPlace reports whether the writer stands against its rivals. A new rival
// unseats it if it is silent or has restarted. A rival that it has outlived
// once must wait for it to be down.
func (c *cluster) keepsPlace(w *member) bool {
	if !w.claims() || c.whyReplaced(w) != nil {
		return false
	}
	for _, rival := range c.candidates() {
		switch {
		case rival == w, rival.contested, rival.reportStale(), c.cfg.MultiWriter:
		case w.reportStale():
			return false
		case (w.interrupted || rival.overdue) && rival.promoted:
			w.interrupted = true
			return false
		case w.answerRound >= rival.claimRound:
			rival.contested = true
		}
	}
	return true
}

// revive takes former writers back when there has been no other for so long
// that the cluster must have been rebuilt.
func (c *cluster) revive(now time.Time) {
	if now.Sub(c.vacantAt) < c.pool.FailoverTimeout || len(c.candidates()) > 0 {
		return
	}
	former := slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool { return !m.claims() || m.reportStale() })
	for _, m := range former {
		c.pool.Emit(event.Event{
			Kind: event.WriterRevived, Host: m.addr.String(), Err: c.whyReplaced(m),
			Message: fmt.Sprintf("no other writer for %v: accepting a former writer again, which may lack later writes", c.pool.FailoverTimeout),
		})
	}
	for _, m := range former {
		m.successor, m.claimRound = nil, c.startRound()
		delete(c.timelines, m.report.ClusterID)
	}
	for _, m := range former {
		c.noteTimeline(m.report)
	}
}

// elect fills the writer's place once every host has had its say.
func (c *cluster) elect(now time.Time) {
	c.split = false
	candidates := c.candidates()
	round := c.vacated
	for _, m := range candidates {
		round = max(round, m.claimRound)
	}
	if len(candidates) == 0 || !c.singleHost() && c.completeRound() < round {
		return
	}
	if now.Before(c.graceUntil) && slices.ContainsFunc(c.members, func(m *member) bool { return m.status == unprobed }) {
		return
	}
	w := c.choose(candidates)
	if c.split = w == nil; c.split || w.reportStale() {
		return
	}
	if c.last != nil || !c.searchingAt.IsZero() {
		c.highUntil = now.Add(highFor)
	}
	if c.last != nil {
		c.epoch++
	}
	if c.last != nil && c.last != w {
		if c.last.report.Writer && !c.cfg.MultiWriter {
			c.last.successor = w
		}
		c.last.interrupted = false
		c.pool.Emit(event.Event{
			Kind: event.WriterChanged, Host: w.addr.String(),
			Message: fmt.Sprintf("the writer is now %s, and was %s", w.addr, c.last.addr),
		})
	}
	c.writer, c.last = w, w
	w.promoted, w.contested, w.interrupted, w.announced = false, false, false, false
}

// choose returns the best candidate, or nil if nothing tells them apart.
func (c *cluster) choose(candidates []*member) *member {
	if c.cfg.MultiWriter {
		return candidates[max(0, slices.IndexFunc(candidates, func(m *member) bool { return !m.reportStale() }))]
	}
	if len(candidates) > 1 {
		candidates = slices.DeleteFunc(candidates, func(m *member) bool { return m == c.last && m.reportStale() })
	}
	promoted := slices.DeleteFunc(slices.Clone(candidates), func(m *member) bool { return !m.promoted || m.contested })
	switch {
	case len(candidates) == 1:
		return candidates[0]
	case slices.Contains(candidates, c.last) && (!c.last.interrupted || len(promoted) == 0):
		return c.last
	case len(promoted) == 1:
		return promoted[0]
	}
	return nil
}

// inherit takes over what an earlier monitor of the same hosts has learnt about
// former writers.
func (c *cluster) inherit(old *cluster) {
	c.epoch = old.epoch + 1
	shared := false
	for _, was := range old.members {
		m := c.find(was.addr)
		if m == nil {
			continue
		}
		shared = true
		m.boots, m.report, m.contested, m.promoted = slices.Clone(was.boots), was.report, was.contested, was.promoted
		if was.successor != nil {
			m.successor = c.find(was.successor.addr) // nil if the operator has taken it out
		}
		if was == old.last {
			c.last, m.interrupted = m, was.interrupted
		}
	}
	if shared && (old.last == nil || c.last != nil) {
		for lineage, timeline := range old.timelines {
			c.timelines[lineage] = timeline
		}
	}
}
