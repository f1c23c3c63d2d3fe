package topology

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

var (
	errOtherRole = errors.New("the name led to a server in another role")
	errGone      = errors.New("the host has left the cluster")
)

// Admit checks a new connection by its own report, because one name can lead
// to changing servers, and a restarted writer may have been replaced. Where in
// doubt it waits for the hosts to be probed. It returns the host's generation.
func (m *Monitor) Admit(ctx context.Context, addr dsn.Addr, report engine.Report) (generation uint64, err error) {
	recheck := hoststate.Recheck{Addr: addr}
	m.updateHost(addr, func(c *cluster, h *member) {
		c.noteNewConn(h, report)
		recheck.Round = h.recheckRound
	})
	for {
		snapshot := m.Snapshot()
		if !snapshot.Answers(recheck) {
			select {
			case <-snapshot.Replaced:
				continue
			case <-ctx.Done():
				return 0, context.Cause(ctx)
			case <-m.ctx.Done():
				return 0, net.ErrClosed
			}
		}
		err = errGone
		settled := true
		m.updateHost(addr, func(c *cluster, h *member) {
			// The probe may have found a restart, and so started a recheck of its own.
			if settled = !h.interrupted || h != c.writer; !settled {
				recheck.Round = h.recheckRound
				return
			}
			generation, err = h.generation, c.admit(h, report)
		})
		if settled {
			return generation, err
		}
	}
}

// noteNewConn starts a recheck if report is news to the monitor.
func (c *cluster) noteNewConn(m *member, report engine.Report) {
	sameRole := report.Writer == m.report.Writer && report.Timeline == m.report.Timeline
	if slices.Contains(m.boots, report.BootID) && (sameRole || !c.rolesMatter()) {
		return
	}
	if m.refusesMonitor() {
		c.recordAnswer(m, engine.Answer{Report: report})
		return
	}
	if c.noteTimeline(report) {
		m.successor = nil
	}
	m.redial = m.redial || report.BootID != m.report.BootID
	c.recheck(m)
}

func (c *cluster) admit(m *member, report engine.Report) error {
	if !m.published.State.Usable() {
		return m.published.Problem()
	}
	if err := c.outdated(report); err != nil {
		return err
	}
	if c.rolesMatter() && report.Writer != m.report.Writer {
		return errOtherRole
	}
	m.remember(report.BootID) // one more server behind a balancer
	return nil
}
