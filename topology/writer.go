package topology

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// highFor is how long probes stay frequent after a failover, when a second one
// or the return of the old primary is most likely.
const highFor = 30 * time.Second

// situation gathers what the election goes by.
func (c *cluster) situation(now time.Time) situation {
	s := situation{history: c.history, multiWriter: c.multiWriter(), oneName: c.oneName(), ownList: c.discovered, anyServer: c.anyServer()}
	if c.writer != nil {
		s.seated = c.writer.addr
	} else {
		s.reviveDue = c.cfg.ReviveAfter != Never && now.Sub(c.vacantAt) >= c.cfg.ReviveAfter
	}
	for _, m := range c.members {
		h := &host{
			addr: m.addr, place: m.place(), status: m.status, report: m.report, stale: m.reportStale(), reply: c.replyOf(m, c.changeRound),
			duplicate: c.duplicate(m), dormant: c.dormant(m), withdrawn: c.withdrawn(m), unconfirmed: m.name.stale,
			changedCluster: differentClusters(m.firstCluster, m.report.ClusterID),
		}
		if m.status == unprobed && now.Before(c.graceUntil) {
			h.reply = awaited
		}
		s.hosts = append(s.hosts, h)
	}
	return s
}

// decide brings the choice of the writer up to date.
func (c *cluster) decide(now time.Time) {
	c.dropWithdrawn(now)
	s := c.situation(now)
	c.countServers(s, now)
	if !s.multiWriter {
		c.history.learn(s)
	}
	c.decision = elect(s)
	if w := c.decision.writer; c.writer != nil && !s.staysSeated(w) {
		// Its successor is chosen on answers that are newer than this.
		c.writer, c.vacantAt, c.changeRound = nil, now, c.startRound()
		s = c.situation(now)
		c.decision = elect(s)
	}
	if d := c.decision; c.writer == nil && d.writer != nil {
		if d.revived != nil {
			c.overrule(d.writer, s, d.revived, fmt.Sprintf("no other writer for %v", c.cfg.ReviveAfter))
		}
		c.seat(d.writer, s, d.reason, now)
	}
	c.finishRechecks()
	c.finishRest()
}

// staysSeated reports whether w is the very server that gets the writes now.
func (s situation) staysSeated(w *host) bool { return w != nil && s.keepsSeat(w, s.claimOf(w)) }

// seat makes w the writer.
func (c *cluster) seat(w *host, s situation, reason string, now time.Time) {
	last := c.history.writer
	if last != nil {
		c.epoch++
	}
	if last != nil || !c.searchingAt.IsZero() {
		c.highUntil = now.Add(highFor)
	}
	restarted := last != nil && w == c.history.lastWriterIn(s.hosts) && !w.report.Outdates(last.report)
	if last != nil && last.addr != w.addr && !restarted && !last.report.SameServer(w.report) {
		c.emit(w.addr, event.Event{
			Kind:    event.WriterChanged,
			Message: fmt.Sprintf("the writer is now %s, and was %s; it %s", w.addr.Label(), last.addr.Label(), reason),
		})
	}
	if s.multiWriter {
		c.history = newHistory() // no host is ever a former writer
	}
	c.writer = c.find(w.addr)
	if c.history.lost && last.addr == w.addr && !last.report.SameServer(w.report) {
		c.writer.generation++ // behind a balancer, some of its connections may lead to the lost one
	}
	c.history.elected(w, s.hosts)
}

// emit tells of an event at addr.
func (c *cluster) emit(addr dsn.Addr, e event.Event) {
	e.Host, e.IP = addr.String(), addr.IP
	c.pool.Emit(e)
}

func (c *cluster) overrule(w *host, s situation, objection error, why string) {
	c.history.overrule(w, s.hosts)
	c.emit(w.addr, event.Event{
		Kind: event.WriterRevived, Err: objection,
		Message: why + ": accepting a former writer again, which may lack later writes",
	})
}

// AcceptWriter makes the named host the writer, against any evidence. It fails
// unless that host's last answer said that it accepts writes.
func (m *Monitor) AcceptWriter(name string) error {
	err := net.ErrClosed
	m.update(func(c *cluster) { err = c.acceptWriter(name, time.Now()) })
	return err
}

func (c *cluster) acceptWriter(name string, now time.Time) error {
	s := c.situation(now)
	named := slices.DeleteFunc(slices.Clone(s.hosts), func(h *host) bool {
		return !slices.ContainsFunc(h.addr.Names(), func(n string) bool { return strings.EqualFold(n, strings.TrimSpace(name)) })
	})
	// A name stands for the one among its addresses that could be the writer.
	fit := slices.DeleteFunc(slices.Clone(named), func(h *host) bool { return !h.writable() || h.duplicate || h.withdrawn })
	if len(named) > 1 && !slices.ContainsFunc(named, func(h *host) bool { return h.place.name != named[0].place.name }) {
		if named = named[:1]; len(fit) > 0 {
			named = fit
		}
	}
	if len(named) != 1 {
		var all []string
		for _, h := range s.hosts {
			all = append(all, h.addr.Label())
		}
		return fmt.Errorf("%q does not name one of its hosts, which are %s", name, strings.Join(all, ", "))
	}
	w, m := named[0], c.find(named[0].addr)
	switch {
	case !w.writable():
		return fmt.Errorf("%s cannot be the writer: %w", w.addr.Label(), m.published.Problem())
	case c.writer != nil && (m == c.writer || w.report.SameRun(c.writer.report)):
		return nil
	}
	if !s.multiWriter {
		c.overrule(w, s, c.decision.barred[w.addr], "AcceptWriter was called")
	}
	c.seat(w, s, "was named in AcceptWriter", now)
	return nil
}
