package hostpool

import (
	"cmp"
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
			if p.useIdle(ctx, use, asUserOf(target), onRunOf(target)) {
				return nil
			}
			if !engine.RefusedAsFull(err) || task.Sleep(ctx, fullPause) != nil {
				return err
			}
		}
	}
}

func onRunOf(target side.Target) func(*Conn) bool {
	return func(c *Conn) bool { return c.report.SameRun(target.Report) }
}

// asUserOf is the better choice, as another user may lack the right to see or end target's session.
func asUserOf(target side.Target) func(*Conn) bool {
	return func(c *Conn) bool { return c.report.SameRun(target.Report) && c.Account.User == target.Account.User }
}

// AskWaits asks the server of c what sessions wait for. That is no reason to take another place on
// the server, so it uses an idle connection if there is one in which no caller has left anything.
// One that it has to open, it closes again.
func (p *Pool) AskWaits(ctx context.Context, c *Conn, q engine.WaitsQuery) (waits engine.Waits, err error) {
	// This ends before the timeout of a connection does, which would count against the host.
	ctx, cancel := context.WithTimeout(ctx, p.cfg.ConnectTimeout*9/10)
	defer cancel()
	ask := func(conn engine.Conn) (err error) {
		waits, err = conn.Waits(context.WithoutCancel(ctx), q) // its end aborts the transport
		return err
	}
	target := c.target()
	if p.useIdle(ctx, ask, func(idle *Conn) bool { return !idle.Private() && asUserOf(target)(idle) }) {
		return waits, nil
	}
	defer p.cfg.Side.CloseIdle(side.Kill)
	if err := p.killer.Run(ctx, target, ask); err != nil {
		return engine.Waits{}, cmp.Or(ctx.Err(), err)
	}
	return waits, nil
}

// useIdle reports whether use has succeeded on an idle connection. It takes one that suits
// the first of the choices which any does.
func (p *Pool) useIdle(ctx context.Context, use func(engine.Conn) error, choices ...func(*Conn) bool) bool {
	p.mu.Lock()
	i := -1
	for ; i < 0 && len(choices) > 0; choices = choices[1:] {
		i = slices.IndexFunc(p.idle, choices[0])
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
