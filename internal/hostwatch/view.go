package hostwatch

import (
	"fmt"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/roster"
)

// rewordAfter keeps an error whose text varies, by a port number say, from
// waking every waiter after each probe.
const rewordAfter = time.Second

// state says what m is good for, and if for nothing, why.
func (c *cluster) state(m *member) (roster.State, error) {
	switch {
	case m.status == unheard:
		return roster.Unknown, nil
	case m.status == down:
		return roster.Down, m.err
	case m.status == refusing:
		return roster.Refusing, m.err
	case m == c.writer:
		return roster.Writer, nil
	case !m.report.Writer, c.cfg.MultiWriter && (c.writer != nil || m.shown.State == roster.Reader && !m.blind()):
		return roster.Reader, m.late
	case c.objection(m) != nil:
		return roster.Barred, c.objection(m)
	case c.writer != nil:
		return roster.Barred, fmt.Errorf("accepts writes, but %s is the writer", c.writer.addr)
	case c.split:
		var others []string
		for _, other := range c.candidates() {
			if other != m {
				others = append(others, other.addr.String())
			}
		}
		return roster.Barred, fmt.Errorf("accepts writes, and so does %s (make one read-only, or set topology.multi_writer)", strings.Join(others, " and "))
	}
	return roster.Unknown, nil
}

// show brings m.shown up to date, and reports whether it has changed.
func (c *cluster) show(m *member, now time.Time) bool {
	was := m.shown
	state, err := c.state(m)
	if state != was.State {
		if c.enforced() || !state.Usable() || !was.State.Usable() {
			m.generation++
		}
		c.announceChange(m, was.State, state, err)
	}
	if state == roster.Barred {
		c.announceRival(m, err)
	}
	reworded := (err == nil) != (was.Err == nil) || err != nil && now.Sub(m.shownAt) >= rewordAfter && err.Error() != was.Err.Error()
	silent, found := m.silent && m.status != down, c.discovered && m.addr != c.named
	if state == was.State && !reworded && silent == was.Silent && m.report == was.Report && found == was.Found &&
		m.generation == was.Generation && m.cleared == was.Cleared {
		return false
	}
	m.shownAt = now
	m.shown = roster.Host{
		Addr: m.addr, State: state, Err: err, Silent: silent,
		Report: m.report, Generation: m.generation, Cleared: m.cleared, Found: found, Vitals: m.vitals,
	}
	return true
}

func (c *cluster) announceChange(m *member, was, state roster.State, err error) {
	e := event.Event{Kind: event.HostDown, Host: m.addr.String(), Err: err}
	switch {
	case state == roster.Down:
		e.Message = "the host is down"
	case state == roster.Refusing:
		e.Message = "the host refuses connections"
	case was == roster.Down, was == roster.Refusing:
		e.Kind, e.Message, e.Err = event.HostUp, "the host is back", nil
	default:
		return
	}
	c.pool.Emit(e)
}

// announceRival tells of a second writer once, and only on fresh answers: the
// last word of a host that has since died is no cause for alarm.
func (c *cluster) announceRival(m *member, err error) {
	certain := m.contested || c.split || c.objection(m) != nil && m.heard >= max(c.vacated, m.claimed)
	if m.announced || m.mute() || !certain {
		return
	}
	m.announced = true
	c.pool.Emit(event.Event{Kind: event.TwoWriters, Host: m.addr.String(), Message: "refusing a host that accepts writes", Err: err})
}

// view returns a new view, or nil if nothing has changed since old.
func (c *cluster) view(old *roster.View, now time.Time) *roster.View {
	changed := old == nil || old.Epoch != c.epoch || old.Plain != c.plain() || len(old.Hosts) != len(c.members)
	for i, m := range c.members {
		changed = c.show(m, now) || changed || old.Hosts[i].Addr != m.addr
	}
	if !changed {
		return nil
	}
	v := &roster.View{Plain: c.plain(), Epoch: c.epoch, Replaced: make(chan struct{})}
	for _, m := range c.members {
		v.Hosts = append(v.Hosts, m.shown)
	}
	return v
}
