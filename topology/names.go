package topology

import (
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// One name can lead to several servers. The member of that name stands for the one
// in the role that is needed most. Where both the writer and readers are needed and
// the name has both, it gets a second member.

func (c *cluster) needsReader() bool { return c.demand.Reader || c.demand.ReaderOrWriter }

// needsWriter is false for aliases with no mode on a single host, unless they would
// otherwise be taken to a reader along with the others.
func (c *cluster) needsWriter() bool {
	return c.demand.Writer || c.demand.Unset && (c.needsReader() || !c.singleHost())
}

// wantedRole returns the role in which m should be, if its name offers a choice.
func (c *cluster) wantedRole(m *member) engine.Role {
	seeksWriter := m == c.writer || c.writer == nil && !m.addr.Second
	switch {
	case c.needsWriter() && (seeksWriter || !c.needsReader()):
		return engine.WriterRole
	case c.needsReader():
		return engine.ReaderRole
	}
	return engine.AnyRole
}

// dialRole returns the role of the servers to which the pool of m may connect.
func (c *cluster) dialRole(m *member) engine.Role {
	switch {
	case c.wantedRole(m) == engine.AnyRole:
		return engine.AnyRole
	case m.report.Writer:
		return engine.WriterRole
	}
	return engine.ReaderRole
}

// noteAddresses takes in what a probe has found behind the name of m.
func (c *cluster) noteAddresses(m *member, answer engine.Answer) {
	m.addresses = answer.Addresses
	second := m.addr
	second.Second = true
	if answer.BothRoles && c.needsWriter() && c.needsReader() && !c.discovered && c.find(second) == nil {
		c.add(second)
	}
}

// nameHistory is what is known of the writers that have been behind one name. It outlives a reload.
type nameHistory struct {
	lastWriter engine.Report // of the last server under the name that has accepted writes
	// lostWriter is true if the name has been down or read-only since lastWriter answered.
	lostWriter bool
	replaced   engine.Replaced
}

// noteWriter reports whether answer is from a writer that has replaced another under the
// name. Two that merely take turns behind it, as Galera nodes do, replace nobody.
func (n *nameHistory) noteWriter(answer engine.Answer) (replaced bool) {
	if !answer.Writer {
		n.lostWriter = true
		return false
	}
	left := answer.FellSilent
	if n.lostWriter && n.lastWriter.Writer {
		left = &n.lastWriter
	}
	if replaced = left != nil && left.ServerID != answer.ServerID; replaced {
		n.replaced = n.replaced.With(*left)
	}
	n.lastWriter, n.lostWriter, n.replaced = answer.Report, false, n.replaced.Without(answer.Report)
	return replaced
}

// refusedWriters returns the former writers to which the pool of m must not connect. If the
// name has moved back to one, the monitor will follow, and judge that server afresh.
func (c *cluster) refusedWriters(m *member) engine.Replaced {
	if c.cfg.MultiWriter {
		return nil
	}
	return m.replaced
}

// shouldResolveAgain reports whether the next probe of m needs a new connection,
// because its name may lead to a better server by now.
func (c *cluster) shouldResolveAgain(m *member, now time.Time) bool {
	age := now.Sub(m.dialled)
	hasChoice := m.addresses > 1 && c.wantedRole(m) != engine.AnyRole
	switch {
	case m.status != up:
		return false
	case c.searchingAt.IsZero() || m == c.writer:
		return hasChoice && age >= c.cfg.Refresh
	case c.singleHost() || hasChoice:
		return age >= c.pool.ReconnectInterval
	}
	return age >= resolveInterval && now.Sub(c.searchingAt) >= resolveInterval
}
