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

func (p countingProber) Probe(ctx context.Context, request engine.ProbeRequest) (engine.Answer, error) {
	p.count.Add(1)
	return p.Prober.Probe(ctx, request)
}

func (c *cluster) newTopologyProber(addr dsn.Addr) engine.Prober {
	cfg := engine.ProberConfig{Driver: c.monitorDriver, Timeout: c.cfg.Monitoring.ConnectTimeout, Extras: c.extras}
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.hosts[addr]; h != nil {
		cfg.Endpoint, cfg.Witness = h.endpoint, h.Pool
	} else { // a discovered cluster's own name, which has no pool
		cfg.Endpoint = engine.NewEndpoint(addr, c.resolver.Lookup)
	}
	return countingProber{engine.NewProber(cfg), &c.probes}
}

// efmProber counts a probe as unanswered only if no other connection reaches the
// server either. EFM connects only when it is needed, and that may fail where the
// open connections work.
type efmProber struct {
	engine.Prober
	host   *host
	server engine.Server
}

func (h *host) newEFMProber(server engine.Server) engine.Prober {
	c := h.cluster
	timeout := max(c.cfg.Monitoring.ConnectTimeout, c.cfg.EFM.Interval)
	return efmProber{countingProber{engine.NewServerProber(h.endpoint, c.monitorDriver, server, timeout), &c.probes}, h, server}
}

func (p efmProber) Probe(ctx context.Context, request engine.ProbeRequest) (engine.Answer, error) {
	answer, err := p.Prober.Probe(ctx, request)
	if engine.Answered(err) || ctx.Err() != nil {
		return answer, err
	}
	c := p.host.cluster
	recheck := c.monitor.Recheck(hoststate.Fault{Addr: p.host.Addr(), Kind: hoststate.ConnLost})
	brief, cancel := context.WithTimeout(ctx, c.cfg.EFM.Interval/2)
	defer cancel()
	if p.host.ServerAnswers(brief, p.server) {
		return answer, nil
	}
	if snapshot := c.await(ctx, func(s *hoststate.Snapshot) bool { return s.Answers(recheck) }); snapshot != nil {
		host := snapshot.Host(p.host.Addr())
		// Where no connect leaves this machine, nothing speaks against the server.
		if host != nil && host.State != hoststate.Down && (engine.IsLocal(err) || !host.Silent && isMonitored(p.server, host)) {
			return answer, nil
		}
	}
	return answer, err
}

// isMonitored reports whether the topology monitor's connection to host leads to server.
func isMonitored(server engine.Server, host *hoststate.Host) bool {
	return server == engine.Server{} || server == host.Report.Server()
}
