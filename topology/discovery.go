package topology

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// seedInterval is the least time between probes of a seed.
const seedInterval = time.Second

// discover takes in a host's list of the cluster. The first list turns the hosts
// in the URL into seeds, which are asked only for such lists: a cluster endpoint
// is an alias of some instance, and after a failover of the wrong one.
//
// Only the writer's list is complete, so the others can only add to it, and only
// while there is no writer.
func (c *cluster) discover(from *member, answer engine.Answer, now time.Time) {
	first := !c.discovered
	if first {
		c.discovered = true
		for _, m := range c.members {
			c.seeds = append(c.seeds, &member{addr: m.addr, seed: true, health: m.health, began: now})
		}
		c.members = slices.DeleteFunc(c.members, func(m *member) bool { return !slices.Contains(answer.Members, m.addr) })
	}
	if first || from.seed {
		c.urlTarget = answer.Self
	}
	renamed := !first && !from.seed && slices.Contains(answer.Members, answer.Self) && !slices.Contains(answer.Members, from.addr)
	if renamed {
		c.rename(from, answer.Self)
	}
	if c.writer != nil && from != c.writer {
		return
	}
	for _, addr := range answer.Members {
		if c.find(addr) == nil {
			c.add(addr)
		}
	}
	if from != c.writer || !answer.Writer || renamed {
		return
	}
	c.members = slices.DeleteFunc(c.members, func(m *member) bool {
		if m == from || slices.Contains(answer.Members, m.addr) {
			m.unlistedAt = time.Time{}
			return false
		}
		if m.unlistedAt.IsZero() {
			m.unlistedAt = now
		}
		// A new writer lists only itself at first, while the others reboot. That
		// must not pass for a one-host cluster, whose writer serves strict-reader.
		return now.Sub(m.unlistedAt) >= c.cfg.Refresh
	})
}

// rename replaces a member whose address leads to an instance that goes by
// another, as around a blue/green switchover. Under both names one server would
// look like two writers.
func (c *cluster) rename(m *member, addr dsn.Addr) {
	m.status = down // so that it loses the writer's place
	c.members = slices.DeleteFunc(c.members, func(other *member) bool { return other == m })
	if c.find(addr) == nil {
		c.add(addr)
	}
	if c.urlTarget == m.addr {
		c.urlTarget = addr
	}
}

// seedDue returns when a seed is asked next: in case every known member has been
// replaced, and in case it matters which instance the URL leads to.
func (c *cluster) seedDue(m *member) time.Time {
	switch {
	case c.find(m.addr) != nil: // it is probed as a member
	case !c.searchingAt.IsZero():
		return m.began.Add(max(seedInterval, c.pool.ReconnectInterval))
	case c.pool.TrackURL:
		return m.began.Add(c.cfg.Refresh)
	}
	return never
}

var never = time.Unix(1<<40, 0)
