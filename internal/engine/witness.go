package engine

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/awake"
	"github.com/standfast-db/standfast/internal/sleep"
)

// closingTime is how long the sessions of a server that has been killed may outlast its listener.
const closingTime = 100 * time.Millisecond

type noWitness struct{}

func (noWitness) HasOpen() bool                              { return false }
func (noWitness) ServerAnswers(context.Context, Server) bool { return false }

func (p *prober) askWitness(ctx context.Context, server Server) *task[bool] {
	return startTask(ctx, func(ctx context.Context) bool { return p.Witness.ServerAnswers(ctx, server) })
}

// askWitnessLater asks the pool in the last third of the time.
func (p *prober) askWitnessLater(ctx context.Context) *task[bool] {
	return startTask(ctx, func(ctx context.Context) bool {
		return sleep.For(ctx, p.Timeout*2/3) == nil && p.Witness.ServerAnswers(ctx, Server{})
	})
}

// poolServes reports whether the pool's connections outlive a connect that has failed outright.
func (p *prober) poolServes(ctx context.Context) bool {
	// Those of a server that has been killed are closed with it.
	const looks = 20
	for range looks {
		if !p.Witness.HasOpen() || sleep.For(ctx, closingTime/looks) != nil {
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
