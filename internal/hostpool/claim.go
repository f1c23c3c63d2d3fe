package hostpool

import "slices"

// Claim is a caller's title to a session in which it has left something that it counts on.
//
// The connection goes back to the pool as usual, keeps its slot, and serves the caller's alias. But
// neither IdleTimeout nor MaxLifetime ends it. The claimant does.
type Claim struct {
	conn *Conn
	// settings is true if it is for more than locks, and so outlasts their release.
	settings bool
}

// Claim takes the place of any earlier one. Unless it is for settings, it lapses when the
// connection is released with no locks.
func (c *Conn) Claim(settings bool) *Claim {
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	if c.replaced {
		c.replaced = false
		c.retired.Store(false)
	}
	c.claim = &Claim{conn: c, settings: settings || c.claim != nil && c.claim.settings}
	return c.claim
}

// needed is for the connection's holder.
func (k *Claim) needed() bool { return k.settings || k.conn.Locks > 0 }

// Stands reports whether the session is still the claimant's.
func (k *Claim) Stands() bool {
	k.conn.pool.mu.Lock()
	defer k.conn.pool.mu.Unlock()
	return k.conn.claim == k && !k.conn.closing
}

// End closes the connection if the claim stands: at once, or else on its release. It never blocks on the network.
func (k *Claim) End() {
	c, p := k.conn, k.conn.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.claim != k {
		return
	}
	c.retire()
	if i := slices.Index(p.idle, c); i >= 0 {
		p.discard(p.takeIdle(i))
	}
}
