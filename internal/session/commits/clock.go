package commits

import "time"

// maxDrift is how far the server's clock may gain on ours between two sweeps without having jumped.
const maxDrift = time.Minute

// steadyClock is the server's clock without its jumps ahead. After such a jump every row looks
// old, and a sweep would remove tombstones on which a late commit has yet to fail.
type steadyClock struct {
	// millis is the latest reading that was believed, and at is when that was.
	millis int64
	at     time.Time
	// aheadSince is zero unless the readings since then have been too far ahead.
	aheadSince time.Time
}

// follow takes a reading of the server's clock, and returns the time to sweep by. It believes a
// jump ahead once that has lasted for keepFor, when the rows from before it are old by any clock.
// The first reading is compared with this machine's time.
func (c *steadyClock) follow(server int64) int64 {
	now := time.Now()
	if c.at.IsZero() {
		c.millis, c.at = now.UnixMilli(), now
	}
	if expected := c.millis + now.Sub(c.at).Milliseconds(); server > expected+maxDrift.Milliseconds() {
		if c.aheadSince.IsZero() {
			c.aheadSince = now
		}
		if now.Sub(c.aheadSince) < keepFor {
			return expected
		}
	}
	*c = steadyClock{millis: server, at: now}
	return server
}
