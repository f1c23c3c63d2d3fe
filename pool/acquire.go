package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/callerr"
)

// Acquire is the path of every call: the gate, the route, the alias's cap and the
// host's pool. It sends nothing of the caller's, so it may try as many connections
// and hosts as it takes.
func (h *handle) Acquire(ctx context.Context) (session.Lease, error) {
	for ctx.Err() == nil {
		b := h.binding.Load()
		conn, err := b.acquire(ctx)
		if err == nil {
			return lease{conn}, nil
		}
		if !errors.Is(err, hostpool.ErrReroute) && (ctx.Err() != nil || !b.fallBack(err)) {
			return nil, asDriverGivesIt(err)
		}
	}
	return nil, ctx.Err()
}

// acquire makes one try. It returns a connection, the caller's error, or hostpool.ErrReroute.
func (b *binding) acquire(ctx context.Context) (*hostpool.Conn, error) {
	// The route is read first: a trip that comes after the look at the gate
	// replaces it, and so ends the wait below.
	r := b.route()
	if err := b.admit(); err != nil {
		return nil, err
	}
	if r.Snapshot.Resting {
		return nil, cmp.Or(b.wake(ctx, r), hostpool.ErrReroute)
	}
	if timer := b.fallBackInTime(ctx); timer != nil {
		defer timer.Stop()
	}
	switch read := b.newRead(ctx, r); {
	case read != nil:
		return read.Acquire(ctx)
	case r.Ready():
		return b.borrowFrom(ctx, r)
	}
	return nil, cmp.Or(b.awaitHost(ctx, r), hostpool.ErrReroute)
}

// borrowFrom returns a connection to a host of r, the caller's error, or hostpool.ErrReroute.
func (b *binding) borrowFrom(ctx context.Context, r *route) (*hostpool.Conn, error) {
	now := time.Now()
	conn, err := b.borrow(ctx, r, now, now.Add(b.maxWait()))
	if err != nil && !errors.Is(err, hostpool.ErrReroute) {
		err = b.acquireError(ctx, now, err)
	}
	return conn, err
}

// awaitHost is awaitRoute for a caller who has sent nothing.
func (b *binding) awaitHost(ctx context.Context, r *route) error {
	if !r.Ready() {
		if r = b.afterNewLogins(ctx, r); r.Ready() {
			return nil
		}
	}
	if err := b.awaitRoute(ctx, r); err != nil {
		return callerr.NoEffect(err)
	}
	return nil
}

// maxWait bounds the wait for a busy pool.
func (b *binding) maxWait() time.Duration {
	limit := b.cluster().sizes.Load().AcquireTimeout
	return min(limit, cmp.Or(b.cfg.MaxWait, limit))
}

// awaitRoute waits until r is replaced.
func (b *binding) awaitRoute(ctx context.Context, r *route) error {
	if !b.current() {
		return nil // the reload's wake-up may have come before r was read
	}
	b.handle.awaitingHost.Add(1)
	defer b.handle.awaitingHost.Add(-1)
	if timer := b.warnOfEndlessWait(ctx, r); timer != nil {
		defer timer.Stop()
	}
	return b.group.router.Wait(ctx, r)
}

// borrow takes a place under the alias's cap, and then a connection.
func (b *binding) borrow(ctx context.Context, r *route, now, deadline time.Time) (*hostpool.Conn, error) {
	asked := now
	if b.capped() {
		if err := b.handle.cap.take(ctx, b, deadline); err != nil {
			return nil, err
		}
		// The route may have changed meanwhile. A caller who would fall to a standby is sent back instead.
		now = time.Now()
		if present := b.route(); !r.Narrowed && !b.fallsToStandby(present) {
			r = present
		}
	}
	conn, err := b.borrowOn(ctx, r, now, deadline)
	switch {
	case err == nil:
		b.handle.acquired.Add(1)
		if b.capped() {
			conn.AskedAt(asked)
		}
	case b.capped():
		b.handle.cap.give()
	}
	return conn, err
}

// borrowOn asks the host that the strategy picks, and the route's other hosts if
// that one cannot be connected to.
func (b *binding) borrowOn(ctx context.Context, r *route, now, deadline time.Time) (*hostpool.Conn, error) {
	if !r.Ready() {
		return nil, hostpool.ErrReroute
	}
	picked := b.group.router.Pick(r)
	conn, err := picked.Acquire(ctx, b, now, deadline, r.Targets...)
	for _, other := range r.Targets {
		if _, noConnect := errors.AsType[*hostpool.ConnectError](err); !noConnect {
			break
		}
		if other != picked {
			conn, err = other.Acquire(ctx, b, time.Now(), deadline, r.Targets...)
		}
	}
	return conn, err
}

// acquireError turns an error of borrow, which began at since, into the caller's.
func (b *binding) acquireError(ctx context.Context, since time.Time, err error) error {
	if connect, ok := errors.AsType[*hostpool.ConnectError](err); ok {
		return connectFailed(b.cluster().name, connect)
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	b.handle.timeouts.Add(1)
	timeout, atHost := errors.AsType[*hostpool.TimeoutError](err)
	if atHost {
		err = b.cluster().describeTimeout(timeout)
	}
	err = fmt.Errorf("alias %q waited %v for a connection: %w", b.name, time.Since(since).Round(time.Millisecond), err)
	if ended := ctx.Err(); ended != nil {
		err = fmt.Errorf("%w (%w)", err, ended)
	}
	if atHost && blamesHost(ctx, since, timeout) {
		return unreachable(err)
	}
	return callerr.NoEffect(fmt.Errorf("standfast: %w", err))
}

// blamesHost reports whether a wait that began at since has ended through the host's fault. A caller's
// deadline may be shorter than a login or a probe takes on a busy day, which says nothing about the host.
func blamesHost(ctx context.Context, since time.Time, t *hostpool.TimeoutError) bool {
	deadline, _ := ctx.Deadline()
	if ctx.Err() == nil {
		return t.Connecting
	}
	return t.Unreachable || t.Silent && deadline.Sub(since) >= hoststate.SilentAfter
}

// connectFailed is the caller's error for a failed connect.
func connectFailed(pool string, err error) error {
	if engine.Refused(err) {
		return callerr.NoEffect(fmt.Errorf("standfast: pool %q: %w", pool, err))
	}
	return unreachable(fmt.Errorf("pool %q: %w", pool, err))
}

// unreachable is failover.ErrFailed for a host that the monitor takes to be well,
// but to which no connect has worked in time.
func unreachable(err error) error {
	return &callerr.Failover{State: callerr.StateFailed, Text: err.Error(), NoEffect: true, NoConnect: true, Causes: []error{failover.ErrFailed, err}}
}

// describeTimeout says why a host had no connection, and who holds them all.
func (c *cluster) describeTimeout(t *hostpool.TimeoutError) error {
	var err error
	if t.Connecting {
		err = fmt.Errorf("still connecting to %s", t.Addr.Label())
	} else {
		err = fmt.Errorf("%w: the %d connections of pool %q to %s are held by %s%s", ErrBusy, t.InUse, c.name, t.Addr.Label(), t.HeldBy(), c.stallHint(t.Addr))
	}
	if t.TooLate {
		err = fmt.Errorf("%w; %w", err, waitqueue.ErrTooLate)
	}
	if t.ConnectErr != nil {
		err = fmt.Errorf("%w; the last connect failed: %w", err, t.ConnectErr)
	}
	return err
}

// asDriverGivesIt returns a server's refusal of a connect in the driver's own type, which programs
// assert. Any other error stays as it is, and so does a refusal to which a callback has added its own.
func asDriverGivesIt(err error) error {
	if _, tripped := errors.AsType[*failfast.TrippedError](err); tripped { // first, as it must be quick
		return err
	}
	_, ours := errors.AsType[*callerr.Failover](err)
	login, failed := errors.AsType[*engine.LoginError](err)
	if ours || !failed || errors.Is(err, ErrBusy) {
		return err
	}
	if refusal, ok := errors.AsType[*engine.Refusal](err); !ok || refusal.Error() != login.Error() {
		return err
	}
	return callerr.OfConnect(login.Plain)
}
