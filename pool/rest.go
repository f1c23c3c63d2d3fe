package pool

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// defaultConnectTimeout is what alias.Config.Resolve fills in.
const defaultConnectTimeout = 3 * time.Second

// readerLoginPause is the time between tries on a reader that denies logins, while others serve its calls.
const readerLoginPause = 10 * time.Second

// chosen says which settings the user has given, where that means more than their value.
type chosen struct {
	// refresh asks for the hosts to be watched.
	refresh bool
	// connectTimeout holds for a database that is asleep too, as it does in the plain driver.
	connectTimeout bool
}

// chosenIn reads a pool as the user has given it, and as it has been resolved.
func chosenIn(given, resolved alias.Pool) chosen {
	var inURL alias.Pool
	if cfg, err := alias.FromURL(given.URL); err == nil { // a URL that works only in a pool has no such option
		inURL = cfg.Pools["default"]
	}
	return chosen{
		refresh: given.Topology.Refresh != 0 || inURL.Topology.Refresh != 0,
		// The environment can set it too.
		connectTimeout: given.ConnectTimeout != 0 || inURL.ConnectTimeout != 0 || resolved.ConnectTimeout != defaultConnectTimeout,
	}
}

// wake has a resting monitor probe again. It returns once r, the caller's route, has been replaced.
func (b *binding) wake(ctx context.Context, r *route) error {
	b.cluster().monitor.Refresh()
	return b.awaitHost(ctx, r)
}

// wakeForHolders ends a rest if the callers who hold connections to h make calls. They ask for no
// connection, which would do that.
func (h *host) wakeForHolders() {
	sent, before := h.SentByHolders(), h.sentAtRest
	if h.sentAtRest = sent; !h.cluster.monitor.Snapshot().Resting {
		h.sentAtRest = math.MaxUint64
	} else if sent > before {
		h.cluster.monitor.Refresh()
	}
}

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
