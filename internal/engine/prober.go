package engine

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/awake"
	"github.com/standfast-db/standfast/internal/sleep"
)

// Prober asks one host about itself, over a connection that it keeps. One goroutine
// uses it at a time.
type Prober interface {
	// Probe connects if need be, and gives up by itself on a silent host. The error
	// is a *Refusal or a *StillServing if the host is alive.
	Probe(context.Context, ProbeRequest) (Answer, error)
	// Close hangs up. The next Probe connects again.
	Close()
}

// ProbeRequest says which server behind a name to ask.
type ProbeRequest struct {
	// Redial asks for a new connection. The open one is kept until that has answered.
	Redial bool
	// Want is the role to look for, if there is a new connection.
	Want Role
	// Leave prefers any other address to that of the open connection.
	Leave bool
}

// Witness is the pool of the host that is probed.
type Witness interface {
	// HasOpen reports whether it has a connection that is not known to be broken.
	HasOpen() bool
	// Answers reports whether the host answers on one of them before ctx ends.
	Answers(ctx context.Context) bool
}

// ProberConfig is what NewProber needs.
type ProberConfig struct {
	Endpoint *Endpoint
	Driver   Driver
	// Timeout is how long the host may be silent.
	Timeout time.Duration
	Extras  []ExtraQuery
	// Witness may be nil.
	Witness Witness
}

// closingTime is how long the sessions of a server that has been killed may outlast its listener.
const closingTime = 100 * time.Millisecond

// NewProber returns a Prober that has no connection yet.
func NewProber(cfg ProberConfig) Prober { return &prober{ProberConfig: cfg} }

type prober struct {
	ProberConfig
	link Link   // zero without a connection
	last Report // from that connection, or from the one before

	measuring chore // Endpoint.measureLogin
	seeking   chore // a connect that waits for the addresses which a probe has passed over
	leaving   chore // a last question to a server that the name has left
}

// outcome is that of a probe on one connection.
type outcome struct {
	link   Link
	answer Answer
	err    error
	// unanswered lists the name's addresses at which a new connection has failed, or was not waited for.
	unanswered []string
}

// Probe takes the host for dead only if nothing on it answers: not the open
// connection, which a firewall may have dropped, nor a new one, nor the pool's.
func (p *prober) Probe(ctx context.Context, req ProbeRequest) (Answer, error) {
	witness := p.askWitnessLater(ctx)
	defer witness.stop()
	var result outcome
	switch {
	case p.link.Conn == nil:
		result = p.askNew(ctx, req, p.Timeout)
	case req.Redial:
		result = p.askNewThenOpen(ctx, req)
	default:
		result = p.askOpenThenNew(ctx, req)
	}
	p.keep(result)
	switch err := result.err; {
	case err == nil:
		p.measuring.stop()
		if !req.Want.suits(p.last) && len(result.unanswered) > 0 {
			p.seek(req.Want)
		}
		result.answer.Addresses = p.Endpoint.noteChoice(p.last.Via)
		return result.answer, nil
	case ctx.Err() != nil, Refused(err), isUnfit(err):
	case errors.Is(err, ErrSilent):
		p.measureLogin(result.link, req)
		if witness.stop() {
			return Answer{}, &StillServing{err}
		}
	case p.poolStaysOpen(ctx):
		return Answer{}, &StillServing{err}
	}
	return Answer{}, result.err
}

// askOpenThenNew tries a new connection once the open one has failed, or has used a
// third of the time.
func (p *prober) askOpenThenNew(ctx context.Context, req ProbeRequest) outcome {
	open := startTask(ctx, p.askOpen)
	defer open.stop()
	slow, stop := awake.After(p.Timeout / 3)
	defer stop()
	select {
	case <-open.done:
		if open.result.err == nil || ctx.Err() != nil {
			return open.result
		}
		return p.askNew(ctx, req, p.Timeout)
	case <-slow:
	}

	fresh := startTask(ctx, func(ctx context.Context) outcome { return p.askNew(ctx, req, p.Timeout-p.Timeout/3) })
	select {
	case <-open.done:
	case <-fresh.done:
		// Another server's answer does not show that this one is gone.
		if now := fresh.result; now.err == nil && (now.answer.SameRun(p.last) || now.answer.Outdates(p.last)) {
			return now
		}
		<-open.done
	}
	if open.result.err == nil {
		if unneeded := fresh.stop(); unneeded.err == nil {
			unneeded.link.Hangup()
		}
		return open.result
	}
	<-fresh.done
	result := fresh.stop()
	if errors.Is(result.err, ErrSilent) {
		result.err = silence(p.Timeout) // both tries together
	}
	result.answer.LastFellSilent = errors.Is(open.result.err, ErrSilent)
	return result
}

// askNewThenOpen falls back to the open connection, unless the pool has none: a host
// that only the monitor can reach is of no use.
func (p *prober) askNewThenOpen(ctx context.Context, req ProbeRequest) outcome {
	fresh := p.askNew(ctx, req, p.Timeout)
	if fresh.err == nil {
		return p.preferWantedRole(ctx, req, fresh)
	}
	if !Refused(fresh.err) && (p.Witness == nil || !p.Witness.HasOpen()) {
		return fresh
	}
	timeout := p.Timeout
	if errors.Is(fresh.err, ErrSilent) {
		timeout = min(timeout, stagger) // the host has had its time
	}
	if open := p.askOpenWithin(ctx, timeout); open.err == nil {
		return open
	}
	return fresh
}

// preferWantedRole stays on the open connection if that has the wanted role and a new one
// has reached only the name's other addresses.
func (p *prober) preferWantedRole(ctx context.Context, req ProbeRequest, fresh outcome) outcome {
	if req.Leave || req.Want.suits(fresh.answer.Report) || !req.Want.suits(p.last) || !slices.Contains(fresh.unanswered, p.last.Via) {
		return fresh
	}
	open := p.askOpen(ctx)
	if open.err != nil {
		return fresh
	}
	fresh.link.Hangup()
	return open
}

func (p *prober) askOpen(ctx context.Context) outcome { return p.askOpenWithin(ctx, p.Timeout) }

func (p *prober) askOpenWithin(ctx context.Context, timeout time.Duration) outcome {
	o, start := outcome{link: p.link}, time.Now()
	o.err = o.link.Within(ctx, timeout, func(ctx context.Context) (err error) {
		if o.answer.Report, err = o.link.Probe(ctx); err != nil {
			return err
		}
		o.answer.Via, o.answer.Took = p.last.Via, time.Since(start)
		return p.askExtras(ctx, &o)
	})
	return o
}

func (p *prober) askNew(ctx context.Context, req ProbeRequest, timeout time.Duration) outcome {
	options := DialOptions{Driver: p.Driver, Timeout: timeout, Want: req.Want, survey: req.Want != AnyRole}
	if req.Leave {
		options.leave = p.last.Via
	}
	best := p.Endpoint.race(ctx, options)
	o := outcome{best.link, Answer{Report: best.report, Reconnected: true, BothRoles: best.bothRoles}, best.err, best.unanswered}
	if o.err == nil && len(p.Extras) > 0 {
		// The host has answered, so the extra queries get their own time.
		if o.err = o.link.Within(ctx, p.Timeout, func(ctx context.Context) error { return p.askExtras(ctx, &o) }); o.err != nil {
			o.link.Hangup()
		}
	}
	return o
}

func (p *prober) askExtras(ctx context.Context, o *outcome) error {
	for _, extra := range p.Extras {
		if err := extra(ctx, o.link.Conn, &o.answer); err != nil {
			return err
		}
	}
	return nil
}

// keep makes the connection that has answered the open one, and closes any other.
func (p *prober) keep(result outcome) {
	switch {
	case p.link.Conn == nil, result.err == nil && result.link.Transport == p.link.Transport:
	case result.err == nil && result.answer.SameRun(p.last):
		p.link.Hangup()
	case result.err == nil && p.link.Transport.Err() == nil && p.leaving.idle():
		// Behind a proxy nothing else will reach that server, and EFM must know whether it hangs.
		old := p.link
		p.leaving.start(func(ctx context.Context) {
			_ = old.Within(ctx, p.Timeout, old.Ping) // the endpoint takes note of silence
			old.Hangup()
		})
	default: // a goodbye would wait for a host that may be silent
		p.link.Drop(net.ErrClosed)
	}
	if p.link = (Link{}); result.err == nil {
		p.link, p.last = result.link, result.answer.Report
	}
}

// askWitnessLater asks the pool in the last third of the time.
func (p *prober) askWitnessLater(ctx context.Context) *task[bool] {
	return startTask(ctx, func(ctx context.Context) bool {
		return p.Witness != nil && sleep.For(ctx, p.Timeout*2/3) == nil && p.Witness.Answers(ctx)
	})
}

// poolStaysOpen reports whether the pool's connections outlive a connect that has
// failed outright. Those of a server that has died are closed with it.
func (p *prober) poolStaysOpen(ctx context.Context) bool {
	const looks = 20
	for range looks {
		if p.Witness == nil || !p.Witness.HasOpen() || sleep.For(ctx, closingTime/looks) != nil {
			return false
		}
	}
	return true
}

// measureLogin starts one patient connect, if the silent host has accepted the last.
func (p *prober) measureLogin(silent Link, req ProbeRequest) {
	if silent.Transport.Connected() && p.measuring.idle() {
		p.measuring.start(func(ctx context.Context) {
			p.Endpoint.measureLogin(ctx, DialOptions{Driver: p.Driver, Timeout: p.Timeout, Want: req.Want})
		})
	}
}

// seek gives each address its full time, without holding up the probes. One that is only
// far away then no longer counts as failed, and the next probe waits for it.
func (p *prober) seek(want Role) {
	if p.seeking.idle() {
		p.seeking.start(func(ctx context.Context) {
			options := DialOptions{Driver: p.Driver, Timeout: p.Timeout, Want: want, survey: true, thorough: true}
			if best := p.Endpoint.race(ctx, options); best.err == nil {
				best.link.Hangup()
			}
		})
	}
}

func (p *prober) Close() {
	p.measuring.stop()
	p.seeking.stop()
	p.leaving.stop()
	if p.link.Conn != nil {
		p.link.Hangup()
		p.link = Link{}
	}
}
