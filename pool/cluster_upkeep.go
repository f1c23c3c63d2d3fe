package pool

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// cancelGrace lets pgx cancel on the server a query that Close has cut off.
const cancelGrace = 100 * time.Millisecond

// upkeepInterval is the time between two looks at the age of the connections.
func (c *cluster) upkeepInterval() time.Duration {
	limits := c.limits()
	shortest := min(limits.IdleTimeout, limits.MaxLifetime, time.Minute)
	if holdWarning := c.options.holdWarning; holdWarning > 0 {
		shortest = min(shortest, holdWarning)
	}
	return max(shortest/4, 5*time.Millisecond)
}

// maintain closes old connections and forgets drained hosts, until the cluster is closed.
func (c *cluster) maintain() {
	holdWarning := c.options.holdWarning
	for {
		select {
		case <-c.life.Done():
			return
		case <-c.resized:
		case <-time.After(c.upkeepInterval()):
		}
		c.eachHost(func(h *host) {
			h.Maintain(time.Now())
			h.wakeForHolders()
			if holdWarning > 0 {
				h.warnOfLongHolds(holdWarning)
			}
			if h.IsDrained() {
				h.stop()
				c.mu.Lock()
				c.draining = slices.DeleteFunc(c.draining, func(other *host) bool { return other == h })
				c.mu.Unlock()
			}
		})
	}
}

// close lets the calls in flight finish until abort is closed, and then ends
// everything. No binding may lead here any longer. closing ends when the registry does.
func (c *cluster) close(closing context.Context, abort <-chan struct{}) (err error) {
	c.mu.Lock()
	c.draining, c.hosts = c.ownHosts(), nil
	hosts := slices.Clone(c.draining)
	for _, g := range c.groups {
		g.watcher.Close()
	}
	c.toWriter.watcher.Close()
	c.mu.Unlock()
	c.upkeep.Stop(abort)
	for _, h := range hosts {
		h.Close()
		defer context.AfterFunc(closing, h.GiveUpOrphans)()
	}
	if !awaitDrained(hosts, abort) {
		if inUse := abortCalls(hosts); inUse > 0 {
			err = fmt.Errorf("standfast: pool %q: aborted %d connections that were still in use", c.name, inUse)
		}
	}
	c.stop()
	c.monitor.Close()
	for _, h := range hosts {
		h.stop()
	}
	c.wg.Wait()
	return err
}

// abortCalls ends the calls on closed hosts, and counts the connections that were in use.
func abortCalls(hosts []*host) (inUse int) {
	for _, h := range hosts {
		inUse += h.Interrupt(ErrClosed)
	}
	grace, cancel := context.WithTimeout(context.Background(), cancelGrace)
	defer cancel()
	awaitDrained(hosts, grace.Done())
	for _, h := range hosts {
		h.Abandon(ErrClosed)
	}
	return inUse
}

// awaitDrained reports whether all hosts were drained before abort was closed.
func awaitDrained(hosts []*host, abort <-chan struct{}) bool {
	for _, h := range hosts {
		select {
		case <-h.Drained():
		case <-abort:
			return false
		}
	}
	return true
}
