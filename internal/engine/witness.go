package engine

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/task/awake"
)

// closingTime is how long the sessions of a server that has been killed may outlast its listener.
const closingTime = 100 * time.Millisecond

type noWitness struct{}

func (noWitness) HasOpen() bool                              { return false }
func (noWitness) ServerAnswers(context.Context, Server) bool { return false }

// askWitness asks the pool about a server once the delay has passed.
func (p *prober) askWitness(ctx context.Context, server Server, delay time.Duration) *task.Task[bool] {
	return task.Start(ctx, func(ctx context.Context) bool {
		return task.Sleep(ctx, delay) == nil && p.Witness.ServerAnswers(ctx, server)
	})
}

// hasFallenSilent reports whether ask has timed out on the monitor's connection to a
// server, and the pool has heard nothing from that server meanwhile.
func (p *prober) hasFallenSilent(ctx context.Context, server Report, ask func() error) bool {
	witness := p.askWitness(ctx, server.Server(), p.Timeout/3)
	silent := errors.Is(ask(), ErrSilent)
	if witness.Stop() {
		p.Endpoint.noteSilence(server.BootID, false)
		return false
	}
	return silent
}

// poolServes reports whether the pool's connections outlive a connect that has failed outright.
func (p *prober) poolServes(ctx context.Context) bool {
	// Those of a server that has been killed are closed with it.
	const looks = 20
	for range looks {
		if !p.Witness.HasOpen() || task.Sleep(ctx, closingTime/looks) != nil {
			return false
		}
	}
	// Those of a machine that has gone stay open, but so do those on which a slow query
	// runs. So silence counts only once a question has gone unanswered. The ping that
	// the witness starts here is such a question, for a later probe.
	doubt, wait := p.Endpoint.fellSilent(p.last.BootID), closingTime
	if doubt {
		wait = p.Timeout / 3
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer awake.AfterFunc(wait, cancel).Stop()
	if !p.Witness.ServerAnswers(ctx, Server{}) {
		return !doubt
	}
	p.Endpoint.noteSilence(p.last.BootID, false)
	return true
}
