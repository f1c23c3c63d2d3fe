package pool

import (
	"context"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/side"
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

func (c *cluster) newSide(addr dsn.Addr) *side.Conns {
	endpoint := engine.NewEndpoint(addr)
	endpoint.PoolerTimeout = c.cfg.Topology.PoolerTimeout
	return side.New(endpoint)
}

func (c *cluster) newTopologyProber(addr dsn.Addr) engine.Prober {
	cfg := side.ProberConfig{Driver: c.monitorDriver, Timeout: c.cfg.Monitoring.ConnectTimeout, Extras: c.extras}
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.hosts[addr]; h != nil {
		cfg.Conns, cfg.Witness = h.Side(), h.Pool
	} else { // a discovered cluster's own name, which has no pool
		cfg.Conns = c.newSide(addr)
	}
	return countingProber{side.NewProber(cfg), &c.probes}
}

// efmProber does not hold it against a server that no connect leaves this machine, as
// long as the topology monitor has not found the host down.
type efmProber struct {
	engine.Prober
	host *host
}

func (h *host) newEFMProber(server engine.Server) engine.Prober {
	c := h.cluster
	options := c.monitorLogin()
	options.Timeout = max(options.Timeout, c.cfg.EFM.Interval)
	return efmProber{countingProber{side.NewChecker(h.Side(), options, server), &c.probes}, h}
}

func (p efmProber) Probe(ctx context.Context, request engine.ProbeRequest) (engine.Answer, error) {
	answer, err := p.Prober.Probe(ctx, request)
	if engine.IsLocal(err) && p.host.recheck(ctx) != nil {
		return answer, nil
	}
	return answer, err
}

// witness reports whether a server answers on a connection that is open already. EFM
// connects only when it is needed, and that may fail where those work.
func (h *host) witness(ctx context.Context, server engine.Server) bool {
	// Only the topology monitor waits long enough to tell a pooler's queue from a dead server.
	if state := h.Stats().Host; h.Side().Endpoint().Pooled() && state.State.Usable() && server.Matches(state.Report.Server()) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, max(h.cluster.cfg.Monitoring.ConnectTimeout, h.cluster.cfg.EFM.Interval/2))
	defer cancel()
	answers := make(chan bool)
	go func() { answers <- h.ServerAnswers(ctx, server) }()
	go func() {
		state := h.recheck(ctx)
		answers <- state != nil && !state.Silent && server.Matches(state.Report.Server())
	}()
	first := <-answers
	if first {
		cancel()
	}
	return <-answers || first
}

// recheck has the topology monitor probe the host. It returns nil if that is down, or
// ctx ends first.
func (h *host) recheck(ctx context.Context) *hoststate.Host {
	recheck := h.cluster.monitor.Recheck(hoststate.Fault{Addr: h.Addr(), Kind: hoststate.ConnLost})
	if snapshot := h.cluster.await(ctx, func(s *hoststate.Snapshot) bool { return s.Answers(recheck) }); snapshot != nil {
		if state := snapshot.Host(h.Addr()); state != nil && state.State != hoststate.Down {
			return state
		}
	}
	return nil
}
