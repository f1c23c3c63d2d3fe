package topology

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// rewordAfter keeps an error whose text varies, by a port number say, from
// waking every waiter after each probe.
const rewordAfter = time.Second

// state says what m is good for, and if for nothing, why.
func (c *cluster) state(m *member) (hoststate.State, error) {
	_, duplicate := c.decision.duplicates[m.addr]
	objection := c.decision.barred[m.addr]
	// A spare of a multi-writer cluster goes on serving reads during an election.
	spare := c.cfg.MultiWriter && (c.writer != nil || m.published.State == hoststate.Reader && !m.shutsMonitorOut())
	switch {
	case m.status == unprobed:
		return hoststate.Unknown, nil
	case m.status == down:
		return hoststate.Down, m.err
	case m.status == refusing:
		return hoststate.Refusing, m.err
	case m == c.writer:
		return hoststate.Writer, nil
	case duplicate:
		return hoststate.Duplicate, nil
	case objection != nil && !m.report.Writer:
		return hoststate.Barred, objection
	case !m.report.Writer, spare:
		return hoststate.Reader, m.lagErr
	case objection == nil && c.writer == nil:
		return hoststate.Unknown, nil // until the election is over
	case objection == nil:
		objection = fmt.Errorf("accepts writes, but %s is the writer", c.writer.addr)
	}
	return hoststate.Barred, fmt.Errorf("%w; Registry.AcceptWriter(%q, %q) overrules this", objection, c.pool.Name, m.addr)
}

// isPrimary reports whether m follows no other server, and no other has been the writer since.
func (c *cluster) isPrimary(m *member) bool {
	last := c.history.writer
	if last == nil {
		return m.report.Source == engine.NotReplicating || c.singleHost() && m.report.Source == engine.SourceUnknown
	}
	return m.report.Source != engine.Replicating && (record{addr: last.addr, report: last.report}).describes(&host{addr: m.addr, report: m.report})
}

// publish brings m.published up to date, and reports whether it has changed.
func (c *cluster) publish(m *member, now time.Time) bool {
	was := m.published
	state, err := c.state(m)
	if state != was.State {
		if c.rolesMatter() || !state.Usable() || !was.State.Usable() {
			m.generation++
		}
		c.announceChange(m, was.State, state, err)
	}
	if state == hoststate.Barred {
		c.announceBar(m, err)
	} else if state.Usable() {
		m.barAnnounced = false
	}
	c.announceGap(m)

	next := hoststate.Host{
		Addr: m.addr, State: state, Silent: m.silent && m.status != down || m.unreached(), Report: m.report.WithoutGTIDs(),
		Role: c.dialRole(m), Primary: state == hoststate.Reader && c.isPrimary(m), ReplacedRun: m.replaced.Latest().BootID,
		Generation: m.generation, Rechecked: m.rechecked, Discovered: c.discovered && m.addr != c.urlTarget, Health: m.health,
	}
	wasErr := was.Err
	was.Err = nil
	reworded := err != nil && wasErr != nil && now.Sub(m.publishedAt) >= rewordAfter && err.Error() != wasErr.Error()
	if next == was && (err == nil) == (wasErr == nil) && !reworded {
		return false
	}
	next.Err = err
	m.published, m.publishedAt = next, now
	return true
}

func (c *cluster) announceChange(m *member, was, state hoststate.State, err error) {
	e := event.Event{Kind: event.HostDown, Host: m.addr.String(), Err: err}
	switch {
	case state == hoststate.Down:
		e.Message = "the host is down"
	case state == hoststate.Refusing:
		e.Message = "the host refuses connections"
	case was == hoststate.Down, was == hoststate.Refusing:
		e.Kind, e.Message, e.Err = event.HostUp, "the host is back", nil
	default:
		return
	}
	c.pool.Emit(e)
}

// announceBar tells once that m is barred, and only on fresh answers: the last
// word of a host that has since died is no cause for alarm.
func (c *cluster) announceBar(m *member, err error) {
	fresh := func(m *member) bool { return m == nil || m.answerRound >= c.changeRound && !m.reportStale() }
	awaiting := slices.ContainsFunc(c.members, func(m *member) bool { return c.replyOf(m, c.changeRound) == awaited })
	if m.barAnnounced || awaiting || !fresh(m) || !fresh(c.writer) {
		return
	}
	m.barAnnounced = true
	e := event.Event{Kind: event.TwoWriters, Host: m.addr.String(), Message: "refusing a host that accepts writes", Err: err}
	if !m.report.Writer {
		e.Kind, e.Message = event.Warning, "refusing a host of another cluster"
	}
	c.pool.Emit(e)
}

// announceGap warns once that m's probe lacks evidence. Aurora and Multi-AZ name
// their writer themselves, and need none.
func (c *cluster) announceGap(m *member) {
	gap := m.report.Gap != "" && !c.discovered
	if gap && !m.gapAnnounced {
		c.pool.Emit(event.Event{
			Kind: event.Warning, Host: m.addr.String(), Err: errors.New(m.report.Gap),
			Message: "a lesser probe is used, so a stale primary is harder to recognise",
		})
	}
	m.gapAnnounced = gap
}

// snapshot returns a new snapshot, or nil if nothing has changed since old.
func (c *cluster) snapshot(old *hoststate.Snapshot, now time.Time) *hoststate.Snapshot {
	changed := old == nil || old.Epoch != c.epoch || old.SingleHost != c.singleHost() || len(old.Hosts) != len(c.members)
	for i, m := range c.members {
		changed = c.publish(m, now) || changed || old.Hosts[i].Addr != m.addr
	}
	if !changed {
		return nil
	}
	v := &hoststate.Snapshot{SingleHost: c.singleHost(), Epoch: c.epoch, Replaced: make(chan struct{})}
	for _, m := range c.members {
		v.Hosts = append(v.Hosts, m.published)
	}
	return v
}
