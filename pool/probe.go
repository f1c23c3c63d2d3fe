package pool

import (
	"context"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// countingProber counts its probes for the statistics.
type countingProber struct {
	engine.Prober
	count *atomic.Int64
}

func (p countingProber) Probe(ctx context.Context) (engine.Answer, error) {
	p.count.Add(1)
	return p.Prober.Probe(ctx)
}

func (c *cluster) newTopologyProber(addr dsn.Addr) engine.Prober {
	return countingProber{engine.NewProber(c.monitorDriver, addr, c.cfg.Monitoring.ConnectTimeout, c.extras...), &c.probes}
}

// efmProber counts a probe as unanswered only if the topology monitor, which
// keeps its connection open, finds the host down too. EFM connects only when it is
// needed, and a failure of DNS or a lack of file descriptors at that moment says
// nothing about the host.
type efmProber struct {
	engine.Prober
	cluster *cluster
	addr    dsn.Addr
}

func (c *cluster) newEFMProber(addr dsn.Addr) engine.Prober {
	timeout := max(c.cfg.Monitoring.ConnectTimeout, c.cfg.EFM.Interval)
	return efmProber{countingProber{engine.NewProber(c.monitorDriver, addr, timeout), &c.probes}, c, addr}
}

func (p efmProber) Probe(ctx context.Context) (engine.Answer, error) {
	answer, err := p.Prober.Probe(ctx)
	if engine.Answered(err) || ctx.Err() != nil {
		return answer, err
	}
	recheck := p.cluster.monitor.Recheck(hoststate.Fault{Addr: p.addr, Kind: hoststate.ConnLost})
	if snapshot := p.cluster.await(ctx, func(s *hoststate.Snapshot) bool { return s.Answers(recheck) }); snapshot != nil {
		if host := snapshot.Host(p.addr); host != nil && host.State != hoststate.Down {
			return answer, nil
		}
	}
	return answer, err
}
