package hostpool

import "slices"

// Claim is a caller's title to a session in which it has left something that it counts on.
//
// The connection goes back to the pool as usual, keeps its slot, and serves the caller's alias. But
// neither IdleTimeout nor MaxLifetime ends it. Its claimants do. Pool.mu guards the fields.
type Claim struct {
	conn     *Conn
	claimant uint64
	// lock lapses when the connection is released with no locks. settings never does.
	lock, settings bool
}

// Claim adds to the claimant's claim on the connection, or makes one.
func (c *Conn) Claim(claimant uint64, lock, settings bool) *Claim {
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	if c.replaced {
		c.replaced = false
		c.retired.Store(false)
	}
	i := slices.IndexFunc(c.claims, func(k *Claim) bool { return k.claimant == claimant })
	if i < 0 {
		i, c.claims = len(c.claims), append(c.claims, &Claim{conn: c, claimant: claimant})
	}
	k := c.claims[i]
	k.lock, k.settings = k.lock || lock, k.settings || settings
	return k
}

// claimed needs pool.mu.
func (c *Conn) claimed() bool { return len(c.claims) > 0 }

// dropLapsedClaims follows a release. pool.mu is held.
func (c *Conn) dropLapsedClaims() {
	c.claims = slices.DeleteFunc(c.claims, func(k *Claim) bool {
		k.lock = k.lock && c.Locks > 0
		return !k.lock && !k.settings
	})
}

// Stands reports whether the claimant still has something in the session.
func (k *Claim) Stands() bool {
	k.conn.pool.mu.Lock()
	defer k.conn.pool.mu.Unlock()
	return slices.Contains(k.conn.claims, k) && !k.conn.closing
}

// End closes the connection: at once, or else on its release. It leaves one on which another
// has a claim that weighs as much, a lock being more than settings. It never blocks on the network.
func (k *Claim) End() {
	c, p := k.conn, k.conn.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(c.claims, k)
	if i < 0 {
		return
	}
	c.claims = slices.Delete(c.claims, i, i+1)
	if slices.ContainsFunc(c.claims, func(other *Claim) bool { return other.lock || !k.lock }) {
		return
	}
	c.retire()
	if i := slices.Index(p.idle, c); i >= 0 {
		p.discard(p.takeIdle(i))
	}
}
