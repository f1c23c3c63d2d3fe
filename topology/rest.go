package topology

import (
	"slices"
	"time"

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

// mayWake reports whether a connect to m may have to wait for a database that is asleep.
func (c *cluster) mayWake(state hoststate.State) bool {
	return c.mayRest() && c.pool.AwaitsWake && state != hoststate.Down
}
