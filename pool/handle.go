package pool

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/gates"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/routing"
)

// handle is a functional alias. It lasts as long as the registry, while its
// binding changes with each reload.
type handle struct {
	engine  dsn.Engine
	binding atomic.Pointer[binding]
	db      atomic.Pointer[DB]
	limit   limit

	statements knownStatements

	acquired, waits, waitTime, timeouts, rejected, lost atomic.Int64
	held                                                atomic.Int64 // callers waiting for a host
}

// binding is what an alias means under one configuration. It is never modified.
type binding struct {
	handle *handle
	name   string
	cfg    alias.Alias
	lane   *lane
	gate   *gates.Gate // nil without fail_fast
	err    error       // set once the alias is removed or the registry closed
}

type route = routing.Route[*host]

func (b *binding) current() bool { return b.handle.binding.Load() == b }

// open reports whether a caller under this binding has a host to go to.
func (b *binding) open() bool { return b.current() && b.lane.router.Route().Ready() }

// rebind puts b in force, and sends those who wait back to the start.
func (h *handle) rebind(b *binding) {
	if old := h.binding.Swap(b); old != nil {
		old.lane.router.Wake()
		old.lane.cluster.evict()
		h.limit.evict()
	}
}

// end makes every later call fail with err.
func (h *handle) end(err error) {
	b := *h.binding.Load()
	b.err = unsent(err)
	h.rebind(&b)
}

func (h *handle) waited(d time.Duration) {
	h.waits.Add(1)
	h.waitTime.Add(int64(d))
}

// gaveUp returns the error of a caller who has waited in vain for a connection.
func (b *binding) gaveUp(ctx context.Context, since time.Time, why error) error {
	ended := ctx.Err()
	if errors.Is(ended, context.Canceled) {
		return ended
	}
	b.handle.timeouts.Add(1)
	err := fmt.Errorf("standfast: alias %q waited %v for a connection: %w", b.name, time.Since(since).Round(time.Millisecond), why)
	if ended != nil {
		err = fmt.Errorf("%w (%w)", err, ended)
	}
	return &callError{error: err, unsent: true, transient: true}
}

// acquire returns a connection to a suitable host. It sends nothing of the
// caller's, so it may try as many connections and hosts as it takes.
func (h *handle) acquire(ctx context.Context) (*conn, error) {
	for ctx.Err() == nil {
		b := h.binding.Load()
		if b.err != nil {
			return nil, b.err
		}
		r := b.lane.router.Route()
		if err := b.gate.Err(); err != nil {
			h.rejected.Add(1)
			return nil, err
		}
		if !r.Ready() {
			if err := h.hold(ctx, b, r); err != nil {
				return nil, &callError{error: err, unsent: true}
			}
			continue
		}
		if c, err := h.borrow(ctx, b, r, true); c != nil || err != nil {
			return c, err
		}
	}
	return nil, ctx.Err()
}

// acquireIdle returns a connection only if it can do so without queueing.
func (h *handle) acquireIdle(ctx context.Context) *conn {
	b := h.binding.Load()
	if b.err != nil || b.gate.Err() != nil {
		return nil
	}
	c, _ := h.borrow(ctx, b, b.lane.router.Route(), false) // acquire will report any error
	return c
}

// hold waits for the next route.
func (h *handle) hold(ctx context.Context, b *binding, r *route) error {
	if !b.current() {
		return nil // the wake-up may have come before r was read
	}
	h.held.Add(1)
	defer h.held.Add(-1)
	return r.Wait(ctx)
}

// borrow returns neither a connection nor an error if the caller should choose again.
func (h *handle) borrow(ctx context.Context, b *binding, r *route, queue bool) (*conn, error) {
	now := time.Now()
	var deadline time.Time // zero keeps the caller out of the queues
	if queue {
		deadline = now.Add(b.lane.cluster.sizes.Load().AcquireTimeout)
	}
	capped := b.cfg.MaxConns > 0
	if capped {
		if g := h.limit.take(ctx, b, deadline); !g.granted {
			return nil, g.err
		}
		r, now = b.lane.router.Route(), time.Now()
	}
	var g grant
	if r.Ready() {
		picked := r.Pick()
		g = picked.get(ctx, b, now, deadline)
		for _, other := range r.Targets() {
			if !g.shut {
				break
			}
			if other != picked {
				now = time.Now()
				g = other.get(ctx, b, now, deadline)
			}
		}
	}
	if !g.granted {
		if capped {
			h.limit.give()
		}
		return nil, g.err
	}
	c := g.conn
	c.capped = capped
	if !c.fit(ctx, now) {
		c.release()
		return nil, nil
	}
	h.acquired.Add(1)
	c.trace()
	return c, nil
}

// recover waits, after c was lost, until there is a suitable host that the loss
// casts no doubt on. It returns why there is none.
func (h *handle) recover(ctx context.Context, c *conn, doubt roster.Doubt) error {
	for {
		b := h.binding.Load()
		if b.err != nil {
			return errors.Unwrap(b.err)
		}
		if b.lane.cluster != c.host.cluster {
			doubt = roster.Doubt{}
		}
		r := b.lane.router.Route()
		switch {
		case b.gate.Err() != nil:
			return r.Failure(nil) // not ErrTripped, which promises that nothing was sent
		case r.Recovered(doubt):
			return nil
		}
		if err := h.hold(ctx, b, r); err != nil {
			return err
		}
	}
}
