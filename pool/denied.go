package pool

import (
	"context"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
)

// readerLoginPause is the time between tries on a reader that denies logins, while others serve its calls.
const readerLoginPause = 10 * time.Second

// allowLogins has the monitor try again, for a caller, the credentials that hosts have denied. It
// returns the rechecks that this has started.
func (c *cluster) allowLogins() (rechecks []hoststate.Recheck) {
	c.eachHost(func(h *host) {
		if h.Side().Endpoint().AllowLogin(c.cfg.Failover.ReconnectInterval) {
			rechecks = append(rechecks, c.monitor.Recheck(hoststate.Fault{Addr: h.Addr(), Kind: hoststate.NeedsNewConn}))
		}
	})
	return rechecks
}

// allowLoginsInPassing is allowLogins for callers who do not wait for the result, at most once in every.
func (c *cluster) allowLoginsInPassing(r *route, every time.Duration) {
	if r.Snapshot.First(hoststate.Refusing) == nil {
		return
	}
	last := c.loginsAllowedAt.Load()
	if (last == nil || time.Since(*last) >= every) && c.loginsAllowedAt.CompareAndSwap(last, new(time.Now())) {
		c.allowLogins()
	}
}

// afterNewLogins returns the caller's route once denied credentials have had another try. That is r if none was due.
func (b *binding) afterNewLogins(ctx context.Context, r *route) *route {
	c := b.cluster()
	if r.Snapshot.First(hoststate.Refusing) == nil {
		return r
	}
	rechecks := c.allowLogins()
	if rechecks == nil {
		return r
	}
	c.await(ctx, func(s *hoststate.Snapshot) bool {
		return b.route().Ready() || !slices.ContainsFunc(rechecks, func(recheck hoststate.Recheck) bool { return !s.Answers(recheck) })
	})
	return b.route()
}
