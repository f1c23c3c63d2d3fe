package topology

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// With one server there is no other to find, and probes would keep a serverless database from
// sleeping. So where a routine probe is due, the monitor rests instead. Its snapshot says so, and
// the next call asks for a Refresh. In a busy pool that comes at once.

// rest is the state of a monitor that waits for a call. It is zero otherwise.
type rest struct {
	// round is the latest that had begun before. The answers of a later one end the rest.
	round uint64
	since time.Time
	// goodUntil is how long the last answers count as current.
	goodUntil time.Time
}

func (r rest) active() bool { return r.round != 0 }

// mayRest reports whether nobody needs news of the hosts while nobody calls.
func (c *cluster) mayRest() bool { return c.demand.MayRest && c.sole() }

// sole reports whether the URL leads to one server alone.
func (c *cluster) sole() bool { return c.oneName() && c.oneServer() }

// waitsForCall reports whether the next probe of m is one that only a call asks for.
func (c *cluster) waitsForCall(m *member) bool {
	asked := !m.seed && (m.status == unprobed || m.answerRound < c.round) || m.seed && m.began.Before(c.wokenAt)
	return c.mayRest() && c.searchingAt.IsZero() && !asked
}

// beginRest is called in the place of a routine probe of m.
func (c *cluster) beginRest(m *member, now time.Time) {
	if !c.rest.active() && c.waitsForCall(m) {
		c.rest = rest{round: c.round, since: now, goodUntil: m.began.Add(c.cfg.Refresh + grace)}
	}
}

// wake starts a round for a call. That need not wait for it while the last answers are current. After
// a long rest it must, as the name may have moved to a new writer while the old one still answers.
func (c *cluster) wake(now time.Time) {
	if c.round == c.rest.round {
		c.wokenAt = now
		c.startRound()
	}
	if now.Before(c.rest.goodUntil) {
		c.rest = rest{}
	}
}

// finishRest ends the rest once each host has answered again. One that is overdue is passed
// over, unless it may be the successor of a writer that its name has left.
func (c *cluster) finishRest() {
	nameMoved := c.writer != nil && !c.writer.listed()
	awaits := func(m *member) bool {
		overdue := m.silent && m.probeRound > c.rest.round
		return m.answerRound <= c.rest.round && (!overdue || nameMoved && m.listed())
	}
	if c.rest.active() && (!c.mayRest() || !slices.ContainsFunc(c.members, awaits)) {
		c.rest = rest{}
	}
}

// link is the state of the monitor's own connection to a host.
type link struct {
	// openedAt is zero while there is none.
	openedAt time.Time
	// unwanted is true if it is to be closed before the next probe.
	unwanted bool
	// released is true if the monitor has closed it, so that the need for a new one says nothing about the host.
	released bool
	// renew is true if a routine probe is to open another soon.
	renew bool
}

// noteProbe follows a probe that has ended with err.
func (l *link) noteProbe(answer engine.Answer, err error, now time.Time) {
	switch {
	case err != nil:
		*l = link{}
	case answer.Reconnected:
		*l = link{openedAt: now, unwanted: l.unwanted}
	}
}

// letGo has the connection closed, if there is one.
func (l *link) letGo(renew bool) {
	if !l.openedAt.IsZero() {
		l.unwanted, l.renew = true, renew
	}
}

// expiry returns when the monitor's connection to m reaches its lifetime.
func (c *cluster) expiry(m *member) time.Time {
	if m.link.openedAt.IsZero() || c.demand.MaxLifetime == 0 {
		return never
	}
	return m.link.openedAt.Add(c.demand.MaxLifetime)
}

// hangUpDue returns when that connection is to be closed with no replacement. An old one is
// replaced by the next probe, if a call asks for that soon.
func (c *cluster) hangUpDue(m *member, now time.Time) time.Time {
	switch {
	case m.link.unwanted:
		return now
	case !c.rest.active():
		return never
	}
	return slices.MaxFunc([]time.Time{c.expiry(m), c.rest.since.Add(c.cfg.StallAfter)}, time.Time.Compare)
}

// noteHangUp follows the closing of that connection.
func (c *cluster) noteHangUp(m *member) {
	m.link = link{released: true, renew: m.link.renew || !m.link.unwanted}
}

// leaves reports whether err has the pool let go of a host that still serves its open connections.
// A switchover cannot go on before that. With no mode there is nowhere else to go.
func (c *cluster) leaves(err error) bool {
	return engine.IsShuttingDown(err) && (c.rolesMatter() || c.needsReader())
}

// mayWake reports whether a connect to m may have to wait for a database that is asleep.
func (c *cluster) mayWake(state hoststate.State) bool {
	return c.mayRest() && c.pool.AwaitsWake && state != hoststate.Down
}
