package topology

import (
	"math"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
)

const (
	// grace is how long a host may take to answer before it counts as silent.
	grace = hoststate.SilentAfter
	// slowDownAfter is how often the search interval doubles in a long outage.
	slowDownAfter = 30 * time.Second
	// firstRedial is the pause after a host's first failure. It doubles from there.
	firstRedial = 25 * time.Millisecond
	// readerRedial bounds the pause for a dead host that could serve as a reader.
	readerRedial = time.Second
	// recoveryInterval is the pace of probes that earn a reader its score back.
	recoveryInterval = 500 * time.Millisecond
	// trackInterval is the slowest pace at which lag or response time is measured.
	trackInterval = time.Second
	// resolveInterval is how often frequent probes look a name up afresh, and a search among several hosts redials.
	resolveInterval = 5 * time.Second
)

// demandUnmet reports whether an alias has no host that suits it and answers.
func (c *cluster) demandUnmet() bool {
	var writer, reader, pending bool
	for _, m := range c.members {
		writer = writer || m.published.State == hoststate.Writer && !m.silent
		reader = reader || m.published.State == hoststate.Reader && !m.silent
		pending = pending || m.published.State == hoststate.Unknown
	}
	if pending && c.history.writer == nil && c.searchingAt.IsZero() {
		return false // a start is not an outage
	}
	d := c.demand
	switch {
	case !writer && !reader:
		return d.Writer || d.Unset || c.needsReader()
	case !writer:
		return d.Writer || d.Unset && !c.singleHost()
	}
	return d.Reader && !reader && !c.oneServer()
}

// updateSearch notes the start or end of a search, and reports whether it did.
func (c *cluster) updateSearch(now time.Time) bool {
	if c.demandUnmet() != c.searchingAt.IsZero() {
		return false
	}
	if c.searchingAt.IsZero() {
		c.searchingAt = now
	} else {
		c.searchingAt = time.Time{}
	}
	return true
}

// interval is the time between the probes of a host that answers.
func (c *cluster) interval(now time.Time) time.Duration {
	switch {
	case !c.searchingAt.IsZero():
		doublings := min(now.Sub(c.searchingAt)/slowDownAfter, 10)
		return min(c.cfg.SearchInterval<<doublings, max(c.cfg.SearchInterval, c.pool.ReconnectInterval))
	case now.Before(c.highUntil):
		return min(c.cfg.HighRefresh, c.cfg.Refresh)
	}
	return c.cfg.Refresh
}

// readerInterval is the time between probes that the choice of readers needs.
func (c *cluster) readerInterval(m *member) time.Duration {
	interval := time.Duration(math.MaxInt64)
	if !c.needsReader() {
		return interval
	}
	if c.pool.MaxLag > 0 {
		interval = min(max(c.pool.MaxLag/4, 50*time.Millisecond), trackInterval)
	}
	// After the loss of the writer, any reader may be promoted.
	if c.pool.TrackResponse && m != c.writer || c.writer == nil && c.history.writer != nil {
		interval = min(interval, trackInterval)
	}
	if m != c.writer && m.health.Score() < 1 {
		interval = min(interval, recoveryInterval)
	}
	return interval
}

// due returns when m is to be probed next.
func (c *cluster) due(m *member, now time.Time) time.Time {
	wanted := m.answerRound < c.round
	switch {
	case m.seed:
		return c.seedDue(m)
	case m.status == unprobed, m.answerRound < m.retryRound, wanted && m.err == nil, m.conn.renew:
		return now
	case m.err == nil:
		routine := m.began.Add(min(c.interval(now), c.readerInterval(m)))
		if expiry := c.expiry(m); expiry.After(m.began) && expiry.Before(routine) {
			return expiry
		}
		return routine
	}
	longest := c.interval(now)
	if c.needsReader() {
		longest = min(longest, readerRedial)
	}
	if wanted || m.unreached() || !c.searchingAt.IsZero() || longest < c.pool.ReconnectInterval {
		longest = c.pool.ReconnectInterval
	}
	if m.status != down {
		return m.ended.Add(longest)
	}
	// Counting from the start keeps a dial pending on a host that is silent.
	pause := min(firstRedial<<min(m.failures-1, 20), longest)
	return m.began.Add(time.Duration(float64(pause) * m.jitter))
}

// shouldRedial reports whether the next probe of m needs a new connection, because a proxy
// may lead to a better server by now.
func (c *cluster) shouldRedial(m *member, now time.Time) bool {
	age := now.Sub(m.dialled)
	switch {
	case m.status != up, c.searchingAt.IsZero(), m == c.writer:
		return false
	case c.singleHost():
		return age >= c.pool.ReconnectInterval
	}
	return age >= resolveInterval && now.Sub(c.searchingAt) >= resolveInterval
}
