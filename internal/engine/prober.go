package engine

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/task/awake"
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
	// Replaced are not to be taken while the name also leads to the present writer.
	Replaced Replaced
}

// Witness is the pool of the host that is probed.
type Witness interface {
	// HasOpen reports whether it has a connection that is not known to be broken.
	HasOpen() bool
	// ServerAnswers reports whether a server answers on one of them before ctx ends.
	// The zero Server stands for any.
	ServerAnswers(ctx context.Context, server Server) bool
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
	// RequestRedial, if not nil, asks for a probe on a new connection, which will report
	// what has been found in the background.
	RequestRedial func()
}

// NewProber returns a Prober that has no connection yet.
func NewProber(cfg ProberConfig) Prober {
	if cfg.Witness == nil {
		cfg.Witness = noWitness{}
	}
	if cfg.RequestRedial == nil {
		cfg.RequestRedial = func() {}
	}
	p := &prober{ProberConfig: cfg}
	if inherited := cfg.Endpoint.choice(); inherited.Via != "" && inherited.Writer {
		p.betterAt.Store(&inherited.Via) // so the first probe waits for it
	}
	return p
}

type prober struct {
	ProberConfig
	link Link   // zero without a connection
	last Report // from that connection, or from the one before

	measuring *task.Job // Endpoint.measureLogin
	seeking   *task.Job // a connect that waits for the addresses which a probe has passed over
	leaving   *task.Job // a last question to a server that the name has left

	// What those have found, for the next probe.
	betterAt   atomic.Pointer[string]
	fellSilent atomic.Pointer[Report]
}

// outcome is that of a probe on one connection.
type outcome struct {
	link   Link
	answer Answer
	err    error
	// The rest is set only for a new connection.
	otherAddresses
}

// Probe takes the host for dead only if nothing on it answers: not the open
// connection, which a firewall may have dropped, nor a new one, nor the pool's.
func (p *prober) Probe(ctx context.Context, req ProbeRequest) (Answer, error) {
	p.Endpoint.noteReplaced(req.Replaced)
	witness := p.askWitness(ctx, Server{}, p.Timeout*2/3)
	defer witness.Stop()
	var result outcome
	switch {
	case p.link.Conn == nil:
		result = p.askNew(ctx, req, p.Timeout)
	case req.Redial:
		result = p.askNewThenOpen(ctx, req)
	default:
		result = p.askOpenThenNew(ctx, req)
	}
	if p.passedOverWriter(req, result) {
		result.link.Hangup()
		p.betterAt.Store(new(p.last.Via))
		result = p.askNew(ctx, req, p.Timeout)
	}
	p.keep(result)
	switch err := result.err; {
	case err == nil:
		p.measuring.Stop()
		if result.cutShort {
			p.seek(req)
		}
		result.answer.Addresses = p.Endpoint.noteChoice(p.last)
		if result.answer.FellSilent == nil {
			result.answer.FellSilent = p.fellSilent.Swap(nil)
		}
		return result.answer, nil
	case ctx.Err() != nil, Refused(err), isUnfit(err):
	case errors.Is(err, ErrSilent):
		p.measureLogin(result.link, req)
		if witness.Stop() {
			return Answer{}, &StillServing{err}
		}
	case witness.Stop() || p.poolServes(ctx):
		return Answer{}, &StillServing{err}
	}
	return Answer{}, result.err
}

// passedOverWriter reports whether a new connection has led to another writer only because
// that was quicker than the one whose connection has broken. It may be a former writer.
func (p *prober) passedOverWriter(req ProbeRequest, result outcome) bool {
	now := result.answer
	switch {
	case p.link.Conn == nil, !p.last.Writer, req.Want != WriterRole, req.Leave:
		return false // there is no writer to keep to
	case result.err != nil, !now.Writer, now.SameServer(p.last), now.Outdates(p.last):
		return false // the answer is not from a rival
	case now.FellSilent != nil:
		return false // the writer has had its full time
	}
	return result.cutShort && slices.Contains(result.unanswered, p.last.Via)
}

// askOpenThenNew tries a new connection once the open one has failed, or has used a
// third of the time.
func (p *prober) askOpenThenNew(ctx context.Context, req ProbeRequest) outcome {
	open := task.Start(ctx, p.askOpen)
	defer open.Stop()
	slow, stop := awake.After(p.Timeout / 3)
	defer stop()
	select {
	case <-open.Done():
		if open.Wait().err == nil || ctx.Err() != nil {
			return open.Wait()
		}
		return p.askNew(ctx, req, p.Timeout)
	case <-slow:
	}

	fresh := task.Start(ctx, func(ctx context.Context) outcome { return p.askNew(ctx, req, p.Timeout-p.Timeout/3) })
	awaitOpen := func() error { return open.Wait().err }
	select {
	case <-open.Done():
	case <-fresh.Done():
		// Another server's answer does not show that this one is gone.
		if now := fresh.Wait(); now.err == nil && (now.answer.SameRun(p.last) || now.answer.Outdates(p.last)) {
			return now
		}
	}
	fellSilent := p.hasFallenSilent(ctx, p.last, awaitOpen)
	if open.Wait().err == nil {
		if unneeded := fresh.Stop(); unneeded.err == nil {
			unneeded.link.Hangup()
		}
		return open.Wait()
	}
	result := fresh.Wait()
	if errors.Is(result.err, ErrSilent) {
		result.err = silence(p.Timeout) // both tries together
	}
	if fellSilent {
		result.answer.FellSilent = new(p.last)
	}
	return result
}

// askNewThenOpen falls back to the open connection, unless the pool has none: a host
// that only the monitor can reach is of no use.
func (p *prober) askNewThenOpen(ctx context.Context, req ProbeRequest) outcome {
	fresh := p.askNew(ctx, req, p.Timeout)
	if fresh.err == nil {
		return p.preferOpen(ctx, req, fresh)
	}
	if !Refused(fresh.err) && !p.Witness.HasOpen() {
		if Answered(fresh.err) {
			p.askOpenWithin(ctx, stagger) // only to hear its last words, which may tell of a crash
		}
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

// preferOpen stays on the open connection if a new one has reached only the name's other
// addresses. That says nothing against the server which the monitor has chosen before.
func (p *prober) preferOpen(ctx context.Context, req ProbeRequest, fresh outcome) outcome {
	better := fresh.answer.Outdates(p.last) || !req.Want.suits(p.last)
	if req.Leave || better || !slices.Contains(fresh.unanswered, p.last.Via) {
		return fresh
	}
	var open outcome
	if p.hasFallenSilent(ctx, p.last, func() error { open = p.askOpen(ctx); return open.err }) {
		fresh.answer.FellSilent = new(p.last)
	}
	if open.err != nil || !req.Want.suits(open.answer.Report) {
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
	options := p.survey(req, timeout)
	if ip := p.betterAt.Swap(nil); ip != nil {
		options.await = *ip
	}
	best := p.Endpoint.race(ctx, options)
	o := outcome{link: best.link, err: best.err, otherAddresses: best.otherAddresses}
	o.answer = Answer{Report: best.report, Reconnected: true, BothRoles: best.bothRoles}
	if o.err == nil && len(p.Extras) > 0 {
		// The host has answered, so the extra queries get their own time.
		if o.err = o.link.Within(ctx, p.Timeout, func(ctx context.Context) error { return p.askExtras(ctx, &o) }); o.err != nil {
			o.link.Hangup()
		}
	}
	return o
}

// survey returns the options with which to ask all addresses of the name.
func (p *prober) survey(req ProbeRequest, timeout time.Duration) DialOptions {
	options := DialOptions{Driver: p.Driver, Timeout: timeout, Want: req.Want, survey: true}
	if req.Leave {
		options.leave = p.last.Via
	}
	return options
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
	case result.err == nil && p.link.Transport.Err() == nil && !p.leaving.Running():
		p.leave(p.link, p.last)
	default: // a goodbye would wait for a host that may be silent
		p.link.Drop(net.ErrClosed)
	}
	if p.link = (Link{}); result.err == nil {
		p.link, p.last = result.link, result.answer.Report
	}
}

func (p *prober) Close() {
	p.measuring.Stop()
	p.seeking.Stop()
	p.leaving.Stop()
	if p.link.Conn != nil {
		p.link.Hangup()
		p.link = Link{}
	}
}
