package topology

import (
	"cmp"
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

// Admit checks a new connection by its own report, because one address can lead to changing
// servers, and a restarted writer may have been replaced. It looks the name up, so that the pool
// follows it as soon as a plain driver would. Where in doubt it waits for the hosts to be probed.
// It returns the host's generation.
func (m *Monitor) Admit(ctx context.Context, addr dsn.Addr, report engine.Report) (generation uint64, err error) {
	m.mu.Lock()
	n := m.cluster.findName(addr.Name())
	m.mu.Unlock()
	if n != nil {
		_ = m.lookUp(ctx, n) // after an error the last addresses stay
	}
	if ctx.Err() != nil {
		return 0, context.Cause(ctx)
	}
	var recheck uint64
	m.updateHost(addr, func(c *cluster, h *member) {
		c.noteNewConn(h, report, time.Now())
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
func (c *cluster) noteNewConn(m *member, report engine.Report, now time.Time) {
	shunned := c.shuns(m)(report)
	if shunned {
		m.shunnedSince = cmp.Or(m.shunnedSince, now)
	} else {
		m.shunnedSince = time.Time{}
	}
	m.failedRound = 0
	sameRole := report.Writer == m.report.Writer && report.Timeline == m.report.Timeline
	if slices.Contains(m.boots, report.BootID) && (sameRole || !c.rolesMatter()) && !shunned {
		return
	}
	if !m.mayBeOurs(report) {
		c.markDown(m, errWithdrawn)
		return
	}
	if m.shutsMonitorOut() && !shunned { // so this is the only news that there will be
		c.recordAnswer(m, engine.Answer{Report: report})
		return
	}
	if !c.multiWriter() {
		c.history.learnTimeline(&host{place: m.place(), report: report})
	}
	// Behind a round robin, a needless login would take the turn of the pool's next one.
	m.redial = m.redial || report.BootID != m.report.BootID && (!shunned || c.movedBack(m, now))
	c.recheck(m)
}

// admit judges a connection whose server may be another than the one that the
// monitor has reached at the same address.
func (c *cluster) admit(m *member, report engine.Report) error {
	if !m.published.State.Usable() {
		return m.published.Problem()
	}
	if c.rolesMatter() && report.Writer != m.report.Writer {
		return errOtherRole
	}
	if c.shuns(m)(report) {
		return errReplacedRun
	}
	s := c.situation(time.Now())
	h := s.hosts[slices.Index(c.members, m)]
	h.report = report
	if err := s.objection(h); err != nil && !c.history.hasBeenStandby(h, false) {
		return err
	}
	m.remember(report.BootID) // one more server behind a balancer
	return nil
}

// shuns returns a test for the writers that the server of m has replaced, as a balancer may lead to
// them still. Former writers that merely took turns with it, as Galera's nodes do, pass. Any goroutine
// may run the test.
func (c *cluster) shuns(m *member) func(engine.Report) bool {
	present, replaced := m.report, c.history.replaced()
	return func(r engine.Report) bool {
		return r.Writer && !r.SameServer(present) && (present.Outdates(r) || slices.ContainsFunc(replaced, r.SameServer))
	}
}

// movedBack reports whether the balancer at m has long led to nothing but replaced writers. The monitor
// then follows it, and the election judges that server afresh.
func (c *cluster) movedBack(m *member, now time.Time) bool {
	return !m.shunnedSince.IsZero() && now.Sub(m.shunnedSince) >= c.linger()
}
