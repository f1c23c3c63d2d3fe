package side

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/task/awake"
)

// lastChance is how long the open connection may take once a new one has shown that the host is in trouble.
const lastChance = 250 * time.Millisecond

// ProberConfig is what NewProber needs.
type ProberConfig struct {
	Conns  *Conns
	Driver engine.Driver
	// Timeout is how long the host may be silent.
	Timeout time.Duration
	Extras  []engine.ExtraQuery
	// Witness may be nil.
	Witness Witness
}

// NewProber returns the topology monitor's Prober. It says whether the address answers, and
// what it says. It judges no role.
func NewProber(cfg ProberConfig) engine.Prober {
	if cfg.Witness == nil {
		cfg.Witness = noWitness{}
	}
	return &prober{ProberConfig: cfg}
}

type prober struct {
	ProberConfig
	conn    *Conn         // nil without a connection
	last    engine.Report // from that connection, or from the one before
	patient *task.Job     // a connect that gives a silent host more time than a probe can
	mayWake bool          // of the present request
}

// outcome is that of a probe on one connection. That is nil after an error.
type outcome struct {
	conn   *Conn
	answer engine.Answer
	err    error
}

// Probe takes the host for dead only if nothing on it answers: not the open
// connection, which a firewall may have dropped, nor a new one, nor the pool's.
func (p *prober) Probe(ctx context.Context, req engine.ProbeRequest) (engine.Answer, error) {
	witness := p.askWitness(ctx, engine.Server{}, p.Timeout*2/3)
	defer witness.Stop()
	p.mayWake = req.MayWake
	hadConn := p.conn != nil
	var result outcome
	switch {
	case p.conn != nil && req.Renew && !req.Redial:
		result = p.renew(ctx)
	case p.conn != nil && req.Redial:
		result = p.askNewThenOpen(ctx, req)
	case p.Conns.endpoint.Pooled():
		result = p.askPooler(ctx)
	case p.conn == nil:
		result = p.askNewPatiently(ctx)
	default:
		result = p.askOpenThenNew(ctx)
	}
	if engine.Remembered(result.err) && hadConn { // its loss is news, and an old refusal is no sign of life
		p.Conns.endpoint.AllowLogin(0)
		result = p.askNew(ctx, p.Timeout)
	}
	if p.conn != nil && p.conn != result.conn {
		if result.err != nil { // a goodbye would wait for a host that may be silent
			p.conn.Transport.Abort(net.ErrClosed)
		}
		p.conn.Close()
	}
	switch p.conn = result.conn; {
	case result.err == nil:
		p.patient.Stop()
		p.last = result.answer.Report
		return result.answer, nil
	case ctx.Err() != nil, engine.Refused(result.err), engine.IsUnfit(result.err):
	case errors.Is(result.err, engine.ErrSilent):
		if !engine.Queued(result.err) {
			p.connectPatiently()
		}
		if witness.Stop() {
			result.err = &engine.StillServing{Err: result.err}
		}
	case witness.Stop() || p.poolServes(ctx):
		result.err = &engine.StillServing{Err: result.err}
	}
	return engine.Answer{}, result.err
}

// askOpenThenNew tries a new connection once the open one has failed, or has used a
// third of the time.
func (p *prober) askOpenThenNew(ctx context.Context) outcome {
	open := task.Start(ctx, func(ctx context.Context) outcome { return p.askOpen(ctx, p.Timeout) })
	defer open.Stop()
	slow, stop := awake.After(p.Timeout / 3)
	defer stop()
	select {
	case <-open.Done():
		if open.Wait().err == nil || ctx.Err() != nil {
			return open.Wait()
		}
		return p.askNewPatiently(ctx)
	case <-slow:
	}

	fresh := task.Start(ctx, func(ctx context.Context) outcome { return p.askNew(ctx, p.Timeout-p.Timeout/3) })
	select {
	case <-open.Done():
	case <-fresh.Done():
		if p.supersedes(fresh.Wait()) {
			return fresh.Wait()
		}
	}
	fellSilent := p.fallsSilent(ctx, p.Timeout/3, open.Wait)
	if open.Wait().err == nil {
		if unneeded := fresh.Stop(); unneeded.err == nil {
			unneeded.conn.Close()
		}
		return open.Wait()
	}
	result := fresh.Wait()
	if errors.Is(result.err, engine.ErrSilent) {
		result.err = engine.Silence(p.Timeout) // both tries together
	}
	result.answer.LeftSilent = fellSilent && !result.answer.SameRun(p.last)
	return result
}

// askNewThenOpen falls back to the open connection, unless the pool has none: a host
// that only the monitor can reach is of no use.
func (p *prober) askNewThenOpen(ctx context.Context, req engine.ProbeRequest) outcome {
	fresh := p.askNewPatiently(ctx)
	switch {
	case p.supersedes(fresh):
	case fresh.err == nil: // behind a proxy, no later connection may reach the earlier server
		var open outcome
		fresh.answer.LeftSilent = p.fallsSilent(ctx, p.Timeout/6, func() outcome { open = p.askOpen(ctx, p.Timeout/3); return open })
		if open.err == nil && open.answer.Writer && req.Shuns != nil && req.Shuns(fresh.answer.Report) {
			fresh.conn.Close()
			return open
		}
	case engine.Refused(fresh.err) || p.Witness.HasOpen():
		timeout := p.Timeout
		if errors.Is(fresh.err, engine.ErrSilent) {
			timeout = min(timeout, lastChance)
		}
		if open := p.askOpen(ctx, timeout); open.err == nil {
			return open
		}
	case engine.Answered(fresh.err):
		p.askOpen(ctx, lastChance) // only to hear its last words, which may tell of a crash
	}
	return fresh
}

// renew replaces the open connection. It keeps it only if the login is refused, as nothing else
// could then show that the host is alive.
func (p *prober) renew(ctx context.Context) outcome {
	fresh := p.askNewPatiently(ctx)
	switch {
	case engine.RefusedAsFull(fresh.err):
		p.Close() // it may be what takes the place
		return p.askNew(ctx, p.Timeout)
	case engine.Refused(fresh.err):
		return p.askOpenThenNew(ctx)
	}
	return fresh
}

// supersedes reports whether the answer on a new connection makes that on the open one needless.
// Behind a proxy it may come from another server, which does not show that the earlier one is gone.
func (p *prober) supersedes(fresh outcome) bool {
	return fresh.err == nil && (fresh.answer.SameRun(p.last) || fresh.answer.Outdates(p.last))
}

func (p *prober) askOpen(ctx context.Context, timeout time.Duration) (o outcome) {
	began := time.Now()
	o.err = p.conn.Within(ctx, timeout, func(ctx context.Context) (err error) {
		if o.answer.Report, err = p.conn.Probe(ctx); err != nil {
			return err
		}
		o.answer.Took = time.Since(began)
		p.Conns.endpoint.NoteAnswer(o.answer.BootID, began)
		return p.askExtras(ctx, p.conn, &o.answer)
	})
	if o.err == nil {
		o.conn = p.conn
	}
	return o
}

func (p *prober) askNew(ctx context.Context, timeout time.Duration) outcome {
	return p.dial(ctx, engine.DialOptions{Driver: p.Driver, Timeout: timeout})
}

// askNewPatiently allows for a pooler's queue, and for a database that is asleep.
func (p *prober) askNewPatiently(ctx context.Context) outcome {
	return p.dial(ctx, engine.DialOptions{Driver: p.Driver, Timeout: p.Timeout, MayQueue: true, MayWake: p.mayWake && !p.Witness.HasOpen()})
}

func (p *prober) dial(ctx context.Context, options engine.DialOptions) outcome {
	c, err := p.Conns.Get(ctx, Probe, options, nil)
	if err != nil {
		return outcome{err: err}
	}
	// The host has answered, so the extra queries get their own time.
	answer := engine.Answer{Report: c.Report, Reconnected: true}
	if err := c.Within(ctx, c.Allowance(p.Timeout), func(ctx context.Context) error { return p.askExtras(ctx, c, &answer) }); err != nil {
		c.Close()
		return outcome{err: err}
	}
	return outcome{conn: c, answer: answer}
}

func (p *prober) askExtras(ctx context.Context, c *Conn, answer *engine.Answer) error {
	for _, extra := range p.Extras {
		if err := extra(ctx, c.Conn, answer); err != nil {
			return err
		}
	}
	return nil
}

// connectPatiently finds out in the background whether logins are only slow. The endpoint notes the result.
func (p *prober) connectPatiently() {
	if p.patient.Running() || !p.Conns.endpoint.AcceptsConnects() {
		return
	}
	p.patient = task.StartJob(func(ctx context.Context) {
		if c, err := p.Conns.Get(ctx, Probe, engine.DialOptions{Driver: p.Driver, Timeout: p.Timeout, Patient: true}, nil); err == nil {
			c.Close()
		}
	})
}

func (p *prober) Close() {
	p.patient.Stop()
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}
