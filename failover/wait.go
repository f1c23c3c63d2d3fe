package failover

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Wait returns nil once route has been replaced. It returns an error when ctx
// ends, or when the route has no host and its time to wait is over.
func (r *Router[T]) Wait(ctx context.Context, route *wiring.Route[T]) error {
	var timeout <-chan time.Time
	if !route.Ready() {
		left := time.Until(route.WaitUntil)
		if left <= 0 {
			return route.Err
		}
		timer := time.NewTimer(left)
		defer timer.Stop()
		timeout = timer.C
	}
	select {
	case <-route.Replaced:
		return nil
	case <-timeout:
		return route.Err
	case <-ctx.Done():
	}
	if route.Snapshot.Resting || !route.Ready() && onlyUnprobed(route.Snapshot) {
		return fmt.Errorf("standfast: pool %q is still connecting: %w", r.pool.Pool, ctx.Err())
	}
	return r.noHost(route.Snapshot, ctx.Err())
}

// onlyUnprobed reports whether a host has yet to answer, and nothing is known to be wrong.
func onlyUnprobed(snapshot *hoststate.Snapshot) bool {
	troubled := slices.ContainsFunc(snapshot.Hosts, func(h hoststate.Host) bool {
		firstLogin := h.Report == engine.Report{} // which may be slow on a healthy host
		return h.Err != nil || h.Silent && !firstLogin
	})
	return !troubled && snapshot.First(hoststate.Unknown) != nil
}

// mayBeWaking reports whether the pool's one server may be asleep behind a proxy. A wrong address
// is no such case, as nothing accepts the connection there.
func (r *Router[T]) mayBeWaking(snapshot *hoststate.Snapshot) bool {
	accepts := func(h hoststate.Host) bool { return engine.Accepted(h.Err) }
	return r.pool.AwaitsWake && snapshot.OneServer && slices.ContainsFunc(snapshot.Hosts, accepts)
}

// planWait says how long calls wait on a route without hosts, and what they get
// then. r.mu is held.
func (r *Router[T]) planWait(route *wiring.Route[T], availability wiring.Availability) {
	now := time.Now()
	if r.outageAt.IsZero() {
		r.outageAt = now
	}
	err := r.noHost(route.Snapshot, nil)
	if r.lastUsed == nil && r.urlLeadsToWrongRole(route.Snapshot) {
		err.Text += "; connect_failover is off, and the instance that the URL leads to does not suit"
	}
	route.Err, route.NoHostSince = err, r.outageAt
	switch {
	case availability == wiring.Refused:
		h := refusing(route.Snapshot, r.lastUsed)
		route.Err = fmt.Errorf("standfast: pool %q: %s: %w", r.pool.Pool, h.Addr.Label(), h.Err)
	case *r.cfg.Enabled && (r.lastUsed != nil || r.mayBeWaking(route.Snapshot)):
		route.WaitUntil = r.outageAt.Add(r.cfg.Timeout)
		route.AwaitsFailover = availability != wiring.Undecided && now.Before(route.WaitUntil)
	case availability == wiring.Undecided:
		route.WaitUntil = now.Add(time.Hour) // the probes end by their own timeout
	}
}

// noHost returns the error of a call that has sent nothing. ended is the error
// of its context, if that is why it gave up.
func (r *Router[T]) noHost(snapshot *hoststate.Snapshot, ended error) *callerr.Failover {
	f := &callerr.Failover{State: callerr.StateFailed, NoEffect: true, Causes: []error{ErrFailed}}
	f.Text = fmt.Sprintf("pool %q has no suitable host", r.pool.Pool)
	if r.mode != "" {
		f.Text += " for " + string(r.mode)
	}
	if ended != nil {
		f.Text += fmt.Sprintf(" (%v)", ended)
		f.Causes = append(f.Causes, ended)
	}
	problems := hoststate.Problems(snapshot.Hosts)
	f.Text += ": " + problems.Error()
	f.Causes = append(f.Causes, problems)
	return f
}
