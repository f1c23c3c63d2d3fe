package topology

import (
	"fmt"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// rewordAfter keeps an error whose text varies, by a port number say, from
// waking every waiter after each probe.
const rewordAfter = time.Second

// state says what m is good for, and if for nothing, why.
func (c *cluster) state(m *member) (hoststate.State, error) {
	switch {
	case m.status == unprobed:
		return hoststate.Unknown, nil
	case m.status == down:
		return hoststate.Down, m.err
	case m.status == refusing:
		return hoststate.Refusing, m.err
	case m == c.writer:
		return hoststate.Writer, nil
	case !m.report.Writer, c.cfg.MultiWriter && (c.writer != nil || m.published.State == hoststate.Reader && !m.refusesMonitor()):
		return hoststate.Reader, m.lagErr
	case c.whyReplaced(m) != nil:
		return hoststate.Barred, c.whyReplaced(m)
	case c.writer != nil:
		return hoststate.Barred, fmt.Errorf("accepts writes, but %s is the writer", c.writer.addr)
	case c.split:
		var others []string
		for _, other := range c.candidates() {
			if other != m {
				others = append(others, other.addr.String())
			}
		}
		return hoststate.Barred, fmt.Errorf("accepts writes, and so does %s (make one read-only, or set topology.multi_writer)", strings.Join(others, " and "))
	}
	return hoststate.Unknown, nil
}

// publish brings m.shown up to date, and reports whether it has changed.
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
		c.announceRival(m, err)
	}
	reworded := (err == nil) != (was.Err == nil) || err != nil && now.Sub(m.publishedAt) >= rewordAfter && err.Error() != was.Err.Error()
	silent, found := m.silent && m.status != down, c.discovered && m.addr != c.urlTarget
	if state == was.State && !reworded && silent == was.Silent && m.report == was.Report && found == was.Discovered &&
		m.generation == was.Generation && m.rechecked == was.Rechecked {
		return false
	}
	m.publishedAt = now
	m.published = hoststate.Host{
		Addr: m.addr, State: state, Err: err, Silent: silent,
		Report: m.report, Generation: m.generation, Rechecked: m.rechecked, Discovered: found, Health: m.health,
	}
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

// announceRival tells of a second writer once, and only on fresh answers: the
// last word of a host that has since died is no cause for alarm.
func (c *cluster) announceRival(m *member, err error) {
	certain := m.contested || c.split || c.whyReplaced(m) != nil && m.answerRound >= max(c.vacated, m.claimRound)
	if m.announced || m.reportStale() || !certain {
		return
	}
	m.announced = true
	c.pool.Emit(event.Event{Kind: event.TwoWriters, Host: m.addr.String(), Message: "refusing a host that accepts writes", Err: err})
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
