package hostpool

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	// spareIdle is how long a connection on which statements are killed stays open unused.
	spareIdle = 10 * time.Second
	// fullPause follows a connect that the server had no room for.
	fullPause = 250 * time.Millisecond
)

// aside returns the way to the run of a server that target is on. That is a spare
// connection. If the server lets none in, or its user may not do the job, it is an idle one.
func (p *Pool) aside(target engine.Target) engine.Aside {
	spare := p.spares.To(target)
	return func(ctx context.Context, use func(engine.Conn) error) error {
		for {
			err := spare(ctx, use)
			if err == nil || ctx.Err() != nil || errors.Is(err, engine.ErrRunEnded) {
				return err
			}
			if p.useIdle(ctx, target, use) {
				return nil
			}
			if !engine.RefusedAsFull(err) || task.Sleep(ctx, fullPause) != nil {
				return err
			}
		}
	}
}

// useIdle reports whether use has succeeded on an idle connection to target's run. It prefers one
// of target's user, as another may lack the right.
func (p *Pool) useIdle(ctx context.Context, target engine.Target, use func(engine.Conn) error) bool {
	p.mu.Lock()
	i := slices.IndexFunc(p.idle, func(c *Conn) bool { return c.report.SameRun(target.Report) && c.Account.User == target.Account.User })
	if i < 0 {
		i = slices.IndexFunc(p.idle, func(c *Conn) bool { return c.report.SameRun(target.Report) })
	}
	if i < 0 {
		p.mu.Unlock()
		return false
	}
	c := p.takeIdle(i)
	c.stopping = true
	p.mu.Unlock()

	err := c.Within(ctx, p.cfg.ConnectTimeout, func(context.Context) error { return use(c.Conn) })
	reusable := c.Reusable()
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.stopping = false; reusable {
		p.put(c, time.Now())
	} else {
		p.discard(c)
	}
	return err == nil
}

// trimSpares closes the connections for kills if they have been unused for the given time. p.mu is held.
func (p *Pool) trimSpares(unused time.Duration) {
	if !p.closed {
		p.wg.Go(func() { p.spares.Trim(unused) })
	}
}
