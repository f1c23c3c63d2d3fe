package hostpool

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/hoststate"
)

const (
	// maxEarlyLogins is enough for the first callers. The pool grows from there as usual.
	maxEarlyLogins = 3
	// earlyLoginsLast is how long they are kept on a writer that no caller has come to.
	earlyLoginsLast = 30 * time.Second
)

// earlyLogins are connections to a host that may become the writer, opened so that the first
// write there pays for no login. Each is probed again, admitted and set up only when it is
// needed, like any new connection. Pool.mu guards the struct.
type earlyLogins struct {
	wanted bool
	// stop ends the logins under way. It is nil if there are none.
	stop        context.CancelFunc
	conns       []*Conn
	wantedUntil time.Time
}

// ExpectPromotion says whether the host may be about to become the writer.
func (p *Pool) ExpectPromotion(expected bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := &p.early
	was := e.wanted
	e.wanted = expected && !p.closed
	switch {
	case e.wanted && !was && e.stop == nil:
		ctx, stop := context.WithCancel(p.dials.ctx)
		e.stop = stop
		p.wg.Go(func() { p.loginEarly(ctx) })
	case e.wanted:
	case p.host.State != hoststate.Writer && p.host.State != hoststate.Unknown: // the second during its election
		p.dropEarlyLogins()
	}
	if was && !e.wanted {
		e.wantedUntil = time.Now()
	}
}

// loginEarly logs in one connection after another. A failure is nobody's concern.
func (p *Pool) loginEarly(ctx context.Context) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := &p.early
	for e.wanted && len(e.conns) < min(maxEarlyLogins, p.freeSlots()-p.dials.running) {
		options := p.dialOptions(false)
		p.mu.Unlock()
		c, err := p.login(ctx, options)
		p.mu.Lock()
		if err != nil {
			break
		}
		if ctx.Err() != nil || len(e.conns) >= p.freeSlots()-p.dials.running { // callers have taken its slot
			p.wg.Go(c.close)
			break
		}
		e.conns = append(e.conns, c)
	}
	e.stop()
	e.stop = nil
}

// takeEarlyLogin returns one that leads to the server which the monitor has seen, or nil.
func (p *Pool) takeEarlyLogin(ctx context.Context) *Conn {
	p.mu.Lock()
	e, seen := &p.early, p.host.Report
	if len(e.conns) == 0 {
		p.mu.Unlock()
		return nil
	}
	c := e.conns[len(e.conns)-1]
	e.conns = e.conns[:len(e.conns)-1]
	p.mu.Unlock()

	err := c.Within(ctx, max(pingWait, 4*p.cfg.Health.Response()), func(ctx context.Context) (err error) {
		c.report, err = c.Probe(ctx)
		return err
	})
	if err == nil && c.report.BootID == seen.BootID && c.report.Writer == seen.Writer {
		return c
	}
	c.Drop(errHostChanged)
	c.forget()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropEarlyLogins()
	return nil
}

// dropEarlyLogins closes them, and ends those under way. p.mu is held.
func (p *Pool) dropEarlyLogins() {
	e := &p.early
	if e.stop != nil {
		e.stop()
	}
	for _, c := range e.conns {
		p.wg.Go(c.close)
	}
	e.conns = nil
}

// expireEarlyLogins drops those that were not needed. p.mu is held.
func (p *Pool) expireEarlyLogins(now time.Time) {
	if e := &p.early; !e.wanted && now.Sub(e.wantedUntil) >= earlyLoginsLast {
		p.dropEarlyLogins()
	}
}
