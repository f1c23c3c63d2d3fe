package hostpool

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/task"
)

// fullPause follows a connect that the server had no room for.
const fullPause = 250 * time.Millisecond

// aside returns the way to the run of a server that target is on. That is a side
// connection. If the server lets none in, or its user may not do the job, it is an idle one.
func (p *Pool) aside(target side.Target) engine.Aside {
	return func(ctx context.Context, use func(engine.Conn) error) error {
		for {
			err := p.killer.Run(ctx, target, use)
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
func (p *Pool) useIdle(ctx context.Context, target side.Target, use func(engine.Conn) error) bool {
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

// RunAside opens a side connection, lends it to use, and closes it. It is admitted, set up,
// fenced and watched like the pool's own.
func (p *Pool) RunAside(ctx context.Context, use func(*engine.Link) error) error {
	return p.runAside(ctx, engine.DialOptions{ForCaller: true}, use)
}

// RunInBackground is RunAside for work that no caller waits for, which rarely tries denied credentials.
func (p *Pool) RunInBackground(ctx context.Context, use func(*engine.Link) error) error {
	return p.runAside(ctx, engine.DialOptions{}, use)
}

func (p *Pool) runAside(ctx context.Context, options engine.DialOptions, use func(*engine.Link) error) error {
	c := &Conn{pool: p}
	guard, forget := p.cfg.Guard(c)
	defer forget()
	options.Driver, options.Guard, options.Timeout, options.MayQueue = p.cfg.Driver, guard, p.cfg.ConnectTimeout, options.ForCaller
	opened, err := p.cfg.Side.Get(ctx, side.Task, options, nil)
	if err != nil {
		p.cfg.Monitor.Refresh()
		return err
	}
	defer func() {
		opened.Close()
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.detached, c)
		p.noteDrained()
	}()
	c.Link, c.report = opened.Link, opened.Report
	if err := p.admit(ctx, c, p.cfg.ConnectTimeout, p.cfg.SetUp); err != nil {
		return err
	}
	p.mu.Lock()
	added := p.addDetached(c)
	p.mu.Unlock()
	if !added {
		return errHostChanged
	}
	return use(&c.Link)
}
