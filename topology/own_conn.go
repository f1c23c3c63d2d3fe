package topology

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// ownConn is the state of the monitor's own connection to a host.
type ownConn struct {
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
func (o *ownConn) noteProbe(answer engine.Answer, err error, now time.Time) {
	switch {
	case err != nil:
		*o = ownConn{}
	case answer.Reconnected:
		*o = ownConn{openedAt: now, unwanted: o.unwanted}
	}
}

// letGo has the connection closed, if there is one.
func (o *ownConn) letGo(renew bool) {
	if !o.openedAt.IsZero() {
		o.unwanted, o.renew = true, renew
	}
}

// expiry returns when the monitor's connection to m reaches its lifetime.
func (c *cluster) expiry(m *member) time.Time {
	if m.conn.openedAt.IsZero() || c.demand.MaxLifetime == 0 {
		return never
	}
	return m.conn.openedAt.Add(c.demand.MaxLifetime)
}

// hangUpDue returns when that connection is to be closed with no replacement. An old one is
// replaced by the next probe, if a call asks for that soon.
func (c *cluster) hangUpDue(m *member, now time.Time) time.Time {
	switch {
	case m.conn.unwanted:
		return now
	case !c.rest.active():
		return never
	}
	return slices.MaxFunc([]time.Time{c.expiry(m), c.rest.since.Add(c.cfg.StallAfter)}, time.Time.Compare)
}

// noteHangUp follows the closing of that connection.
func (c *cluster) noteHangUp(m *member) {
	m.conn = ownConn{released: true, renew: m.conn.renew || !m.conn.unwanted}
}

// leaves reports whether err has the pool let go of a host that still serves its open connections.
// A switchover cannot go on before that. With no mode there is nowhere else to go.
func (c *cluster) leaves(err error) bool {
	return engine.IsShuttingDown(err) && (c.rolesMatter() || c.needsReader())
}
