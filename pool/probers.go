package pool

import (
	"context"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/roster"
)

type countingProber struct {
	engine.Prober
	count *atomic.Int64
}

func (p countingProber) Probe(ctx context.Context) (engine.Answer, error) {
	p.count.Add(1)
	return p.Prober.Probe(ctx)
}

// efmProber asks the topology monitor for a second opinion. EFM connects only
// when it is needed, and a failure of DNS or a lack of file descriptors at that
// moment says nothing about the host.
type efmProber struct {
	engine.Prober
	cluster *cluster
	addr    dsn.Addr
}

func (c *cluster) efmProber(addr dsn.Addr) func() engine.Prober {
	return func() engine.Prober {
		timeout := max(c.cfg.Monitoring.ConnectTimeout, c.cfg.EFM.Interval)
		return efmProber{countingProber{engine.NewProber(c.monitorDriver, addr, timeout), &c.probes}, c, addr}
	}
}

func (p efmProber) Probe(ctx context.Context) (engine.Answer, error) {
	answer, err := p.Prober.Probe(ctx)
	if engine.Answered(err) || ctx.Err() != nil {
		return answer, err
	}
	doubt := p.cluster.monitor.Doubt(p.addr, false)
	if view := p.cluster.await(ctx, func(view *roster.View) bool { return view.Resolves(doubt) }); view != nil {
		if shown := view.Host(p.addr); shown != nil && shown.State != roster.Down {
			return answer, nil
		}
	}
	return answer, err
}

// await returns the first view that will do, or nil if ctx or the pool ends first.
func (c *cluster) await(ctx context.Context, enough func(*roster.View) bool) *roster.View {
	for {
		view := c.monitor.View()
		if enough(view) {
			return view
		}
		select {
		case <-view.Replaced:
		case <-c.stop:
			return nil
		case <-ctx.Done():
			return nil
		}
	}
}
