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
	objection := c.decision.barred[m.addr]
	// A spare of a multi-writer cluster goes on serving reads during an election.
	spare := (c.multiWriter() || c.anyServer()) && objection == nil && (c.writer != nil || m.published.State == hoststate.Reader && !m.shutsMonitorOut())
	switch {
	case m.status == unprobed:
		return hoststate.Unknown, nil
	case m.status == down:
		return hoststate.Down, m.err
	case m.status == refusing:
		return hoststate.Refusing, m.err
	case m == c.writer:
		return hoststate.Writer, nil
	case c.duplicate(m):
		return hoststate.Duplicate, nil
	case objection != nil && !m.report.Writer:
		return hoststate.Barred, objection
	case !m.report.Writer, spare:
		return c.readerState(m)
	case objection == nil && c.writer == nil:
		return hoststate.Unknown, nil // until the election is over
	case objection == nil:
		objection = fmt.Errorf("accepts writes, but %s is the writer", c.writer.addr.Label())
	}
	name := m.addr.String()
	if len(c.membersOf(m.name)) > 1 {
		name = m.addr.Names()[0]
	}
	return hoststate.Barred, fmt.Errorf("%w; Registry.AcceptWriter(%q, %q) overrules this", objection, c.pool.Name, name)
}

// isPrimary reports whether m follows no other server, and no other has been the writer since.
func (c *cluster) isPrimary(m *member) bool {
	last := c.history.writer
	if last == nil {
		return m.report.Source == engine.NotReplicating || c.singleHost() && m.report.Source == engine.SourceUnknown
	}
	return m.report.Source != engine.Replicating && (record{place: last.place, report: last.report}).describes(&host{place: m.place(), report: m.report})
}

// publish brings m.published up to date, and reports whether it has changed.
func (c *cluster) publish(m *member, now time.Time) bool {
	was := m.published
	state, err := c.state(m)
	if state != was.State && (c.rolesMatter() || !state.Usable() || !was.State.Usable()) {
		m.generation++
	}
	c.announceChange(m, state, err)
	if state == hoststate.Barred {
		c.announceBar(m, err)
	} else if state.Usable() {
		m.barAnnounced = false
	}
	c.announceGap(m)
	c.announceLag(m, state, err, now)

	next := hoststate.Host{
		Addr: m.addr, State: state, Silent: m.silent && m.status != down || m.unreached(), Report: m.report.WithoutGTIDs(),
		Primary: state == hoststate.Reader && c.isPrimary(m), Withdrawn: c.withdrawn(m),
		Generation: m.generation, Rechecked: m.rechecked, Discovered: c.discovered && m.name.addr != c.urlTarget, Health: m.health,
		Sole: c.sole(), MayRest: c.mayRest(), MayWake: c.mayWake(state),
	}
	if replaced := c.history.replaced(); m == c.writer && len(replaced) > 0 {
		next.ReplacedRun = replaced[len(replaced)-1].BootID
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

// announceChange tells of trouble in the place of m, and of its end, which may come at another address.
func (c *cluster) announceChange(m *member, state hoststate.State, err error) {
	e := event.Event{Kind: event.HostDown, Err: err}
	switch m.status {
	case down:
		e.Message = "the host is down"
	case refusing:
		e.Message = "the host refuses connections"
	case up:
		e.Kind, e.Message, e.Err, state = event.HostUp, "the host is back", nil, ""
	}
	if m.status != unprobed && m.name.announced[m.slot] != state && !c.dormant(m) {
		otherWay := func(other *member) bool { return other.status == up && other.report.SameRun(m.report) }
		if m.status != up && slices.ContainsFunc(c.membersOf(m.name), otherWay) {
			e.Kind, e.Message = event.Warning, "one of the host's addresses has failed, and another leads to the same server"
		}
		m.name.announced[m.slot] = state
		c.emit(m.addr, e)
	}
}

// announceBar tells once that m is barred, and only on fresh answers: the last
// word of a host that has since died is no cause for alarm.
func (c *cluster) announceBar(m *member, err error) {
	fresh := func(m *member) bool { return m == nil || m.answerRound >= c.changeRound && !m.reportStale() }
	awaiting := slices.ContainsFunc(c.members, func(m *member) bool { return c.replyOf(m, c.changeRound) == awaited })
	if m.barAnnounced || !m.listed() || awaiting || !fresh(m) || !fresh(c.writer) {
		return
	}
	m.barAnnounced = true
	e := event.Event{Kind: event.TwoWriters, Message: "refusing a host that accepts writes", Err: err}
	if !m.report.Writer {
		e.Kind, e.Message = event.Warning, "refusing a host of another cluster"
	}
	c.emit(m.addr, e)
}

// announceGap warns once that m's probe lacks evidence.
func (c *cluster) announceGap(m *member) {
	gap := m.report.Gap != ""
	if gap && !m.gapAnnounced {
		c.emit(m.addr, event.Event{
			Kind: event.Warning, Err: errors.New(m.report.Gap),
			Message: "a lesser probe is used, so a stale primary is harder to recognise",
		})
	}
	m.gapAnnounced = gap
}

// snapshot returns a new snapshot, or nil if nothing has changed since old.
func (c *cluster) snapshot(old *hoststate.Snapshot, now time.Time) *hoststate.Snapshot {
	changed := old == nil || old.Epoch != c.epoch || old.SingleHost != c.singleHost() || old.OneServer != c.oneServer() ||
		old.Resting != c.rest.active() ||
		len(old.Hosts)+len(old.Dormant) != len(c.members)
	for _, m := range c.members {
		changed = c.publish(m, now) || changed || (old.Host(m.addr) == nil) != c.dormant(m)
	}
	if !changed {
		return nil
	}
	v := &hoststate.Snapshot{
		SingleHost: c.singleHost(), OneServer: c.oneServer(), SeveralWriters: c.multiWriter() || c.anyServer(), Epoch: c.epoch, Replaced: make(chan struct{}),
		Resting: c.rest.active(),
	}
	for _, m := range c.members {
		if c.dormant(m) {
			v.Dormant = append(v.Dormant, m.published)
		} else {
			v.Hosts = append(v.Hosts, m.published)
		}
	}
	return v
}
