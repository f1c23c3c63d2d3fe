package pool

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
)

// aliasCap bounds the connections that one alias holds at a time.
type aliasCap struct {
	overload waitqueue.Overload

	mu    sync.Mutex // guards the fields below
	taken int
	queue waitqueue.Queue[*binding, error]
}

// take returns nil once the alias is below its cap. Like a host pool, it returns
// hostpool.ErrReroute if the caller should choose again.
func (c *aliasCap) take(ctx context.Context, b *binding, deadline time.Time) error {
	c.mu.Lock()
	switch {
	case !b.hasHost():
		c.mu.Unlock()
		return hostpool.ErrReroute
	case c.taken < b.cfg.MaxConns:
		c.taken++
		c.mu.Unlock()
		return nil
	}
	since := time.Now()
	w := c.queue.Push(ctx, b, since)
	c.mu.Unlock()
	err := c.queue.Wait(ctx, w, deadline, &c.mu, func() time.Duration {
		c.turnAway(ctx, since)
		c.queue.Answer(w, b.atCap())
		return 0
	})
	b.Waited(ctx, dsn.Addr{}, since, errors.Is(err, ErrBusy))
	return err
}

// turnAway notes a caller who gets no place. c.mu is held.
func (c *aliasCap) turnAway(ctx context.Context, since time.Time) {
	c.queue.NoteTurnedAway()
	c.overload.TurnedAway(ctx, since)
}

func (c *aliasCap) flow(b *binding) waitqueue.Flow {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.queue.Flow(time.Now(), b.capped() && c.taken >= b.cfg.MaxConns)
}

func (b *binding) atCap() error {
	return fmt.Errorf("%w: the alias itself holds the %d connections that its max_conns allows", ErrBusy, b.cfg.MaxConns)
}

// release gives conn back to its pool, and its place under the cap once the server has let go.
func (c *aliasCap) release(conn *hostpool.Conn) waitqueue.Use {
	use := conn.ReleaseThen(c.give)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue.NoteUse(use, time.Now())
	return use
}

// give passes a place on to a waiter, or frees it.
func (c *aliasCap) give() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.queue.Len() > 0 {
		now := time.Now()
		w, _ := c.queue.Next(now, c.taken)
		switch {
		case c.taken > w.Who.cfg.MaxConns: // a reload has lowered it
			c.taken--
			return
		case c.queue.TooLate(w, now):
			c.turnAway(context.Background(), w.Since)
			c.queue.Answer(w, fmt.Errorf("%w; %w", w.Who.atCap(), waitqueue.ErrTooLate))
		default:
			c.queue.Answer(w, nil)
			return
		}
	}
	c.taken--
}

// reroute sends back the waiters whose alias has lost its host or been reloaded.
func (c *aliasCap) reroute() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue.AnswerAll(hostpool.ErrReroute, func(w *waitqueue.Waiter[*binding, error]) bool { return !w.Who.hasHost() })
}

func (c *aliasCap) waiting() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.queue.Len()
}
