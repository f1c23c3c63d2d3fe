package engine

import (
	"context"

	"github.com/standfast-db/standfast/internal/task"
)

// A probe must end in time. What takes longer to find out is done here, in the
// background, and a later probe reports it.

// measureLogin starts one patient connect, if the silent host has accepted the last.
func (p *prober) measureLogin(silent Link, req ProbeRequest) {
	if silent.Transport.Connected() && !p.measuring.Running() {
		p.measuring = task.StartJob(func(ctx context.Context) {
			p.Endpoint.measureLogin(ctx, DialOptions{Driver: p.Driver, Timeout: p.Timeout, Want: req.Want})
		})
	}
}

// seek gives each address its full time, as one that is slow may have the better server.
func (p *prober) seek(req ProbeRequest) {
	if p.seeking.Running() {
		return
	}
	options, last := p.survey(req, p.Timeout), p.last
	options.thorough = true
	p.seeking = task.StartJob(func(ctx context.Context) {
		best := p.Endpoint.race(ctx, options)
		if best.err != nil {
			return
		}
		defer best.link.Hangup()
		dissatisfied := req.Leave || !req.Want.suits(last)
		if found := best.report; found.Via != last.Via && req.Want.suits(found) && (dissatisfied || found.Outdates(last)) {
			p.betterAt.Store(&found.Via)
			p.RequestRedial()
		}
	})
}

// leave closes the connection to a server that the name has left, but first finds out
// whether that hangs. Behind a proxy, no new connection will reach it.
func (p *prober) leave(link Link, server Report) {
	p.leaving = task.StartJob(func(ctx context.Context) {
		defer link.Hangup()
		if p.hasFallenSilent(ctx, server, func() error { return link.Within(ctx, p.Timeout, link.Ping) }) {
			p.fellSilent.Store(&server)
			p.RequestRedial()
		}
	})
}
