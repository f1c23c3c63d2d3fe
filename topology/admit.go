package topology

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

var (
	errOtherRole   = errors.New("the name led to a server in another role")
	errReplacedRun = errors.New("the name led to a writer that has been replaced")
	errGone        = errors.New("the host has left the cluster")
)

// Admit checks a new connection by its own report, because one name can lead
// to changing servers, and a restarted writer may have been replaced. Where in
// doubt it waits for the hosts to be probed. It returns the host's generation.
func (m *Monitor) Admit(ctx context.Context, addr dsn.Addr, report engine.Report) (generation uint64, err error) {
	var recheck uint64
	m.updateHost(addr, func(c *cluster, h *member) {
		c.noteNewConn(h, report)
		recheck = h.recheckRound
	})
	for {
		var changed <-chan struct{}
		err = errGone
		m.updateHost(addr, func(c *cluster, h *member) {
			// An election is under way while the state is unknown.
			if h.rechecked < recheck || h.published.State == hoststate.Unknown {
				changed = m.Snapshot().Replaced
				return
			}
			generation, err = h.generation, c.admit(h, report)
		})
		if changed == nil {
			return generation, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		case <-m.ctx.Done():
			return 0, net.ErrClosed
		}
	}
}

// noteNewConn starts a recheck if report is news to the monitor.
func (c *cluster) noteNewConn(m *member, report engine.Report) {
	sameRole := report.Writer == m.report.Writer && report.Timeline == m.report.Timeline
	if slices.Contains(m.boots, report.BootID) && (sameRole || !c.rolesMatter()) && !c.refusedWriters(m).Has(report) {
		return
	}
	if m.shutsMonitorOut() { // so this is the only news that there will be
		c.recordAnswer(m, engine.Answer{Report: report})
		return
	}
	if !c.cfg.MultiWriter {
		c.history.learnTimeline(&host{addr: m.addr, report: report})
	}
	m.redial = m.redial || report.BootID != m.report.BootID
	c.recheck(m)
}

// admit judges a connection whose server may be another than the one that the
// monitor has reached under the same name.
func (c *cluster) admit(m *member, report engine.Report) error {
	if !m.published.State.Usable() {
		return m.published.Problem()
	}
	if c.rolesMatter() && report.Writer != m.report.Writer {
		return errOtherRole
	}
	if c.refusedWriters(m).Has(report) {
		return errReplacedRun
	}
	s := c.situation(time.Now())
	h := s.hosts[slices.Index(c.members, m)]
	h.report = report
	if err := s.objection(h); err != nil && !c.history.hasBeenStandby(h) {
		return err
	}
	m.remember(report.BootID) // one more server behind a balancer
	return nil
}
