package pool

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/ownwrites"
)

// This file shows the registry, a cluster and a binding to package ownwrites.

// runningPools implements ownwrites.Registry.
type runningPools struct{ registry *Registry }

func (p runningPools) Cluster(name string) *ownwrites.Cluster {
	if c := p.registry.state.Load().clusters[name]; c != nil {
		return c.ownWrites
	}
	return nil
}

func (p runningPools) Clusters() iter.Seq[*ownwrites.Cluster] {
	return func(yield func(*ownwrites.Cluster) bool) {
		for _, c := range p.registry.state.Load().clusters {
			if !yield(c.ownWrites) {
				return
			}
		}
	}
}

func (c *cluster) newOwnWrites() *ownwrites.Cluster {
	f := &c.cfg.Failover
	cfg := ownwrites.Config{CatchUp: f.CatchUp, AssumedLag: f.AssumedLag, Timeout: f.Timeout, MultiWriter: c.cfg.Topology.MultiWriter, Emit: c.emit}
	return ownwrites.NewCluster(c.ref, cfg, clusterHosts{c})
}

// clusterHosts implements ownwrites.Hosts.
type clusterHosts struct{ c *cluster }

func (h clusterHosts) ToWriter() *route              { return h.c.toWriter.router.Route() }
func (h clusterHosts) LastWriter() *engine.Report    { return h.c.lastWriter.Load() }
func (h clusterHosts) Epoch() uint64                 { return h.c.epoch(h.Snapshot()) }
func (h clusterHosts) Snapshot() *hoststate.Snapshot { return h.c.monitor.Snapshot() }
func (h clusterHosts) Refresh()                      { h.c.monitor.Refresh() }

func (h clusterHosts) Recheck(f hoststate.Fault) hoststate.Recheck { return h.c.monitor.Recheck(f) }

func (h clusterHosts) Await(ctx context.Context, willDo func(*hoststate.Snapshot) bool) *hoststate.Snapshot {
	return h.c.await(ctx, willDo)
}

func (h clusterHosts) Sampler(addr dsn.Addr) *ownwrites.Sampler {
	h.c.mu.Lock()
	defer h.c.mu.Unlock()
	if host := h.c.hosts[addr]; host != nil {
		return host.sampler
	}
	return nil
}

// newRead returns nil if a call under ctx may go to any host of r.
func (b *binding) newRead(ctx context.Context, r *route) *ownwrites.Read {
	if usesReaders(b.cfg.Mode) || b.fallsToStandby(r) {
		return b.ownWrites.NewRead(ctx)
	}
	return nil
}

// fallsToStandby reports whether r leads an alias with no mode to a standby while the writer is missing,
// as a name with several addresses does. A pool of only readers is not missing one.
func (b *binding) fallsToStandby(r *route) bool {
	isStandby := func(h *hoststate.Host) bool { return h.State == hoststate.Reader && !h.Primary }
	return b.cfg.Mode == "" && slices.ContainsFunc(r.Hosts, isStandby) && b.cluster().hadWriter()
}

// newOwnWrites is for a binding whose calls may go to a reader.
func (b *binding) newOwnWrites() *ownwrites.Alias {
	onWriter := *b
	onWriter.group, onWriter.origin = b.cluster().toWriter, b
	if b.cfg.FailFast {
		onWriter.gate = onWriter.group.watcher.Gate(b.name)
	}
	return &ownwrites.Alias{
		Name: b.name, Strict: b.cfg.Mode == failover.StrictReader, Cluster: b.cluster().ownWrites,
		Readers: lender{b}, Writer: lender{&onWriter}, Counts: &b.handle.reads,
	}
}

// lender implements ownwrites.Lender.
type lender struct{ b *binding }

func (l lender) Route() *route               { return l.b.route() }
func (l lender) Current() bool               { return l.b.current() }
func (l lender) Tripped() bool               { return l.b.gate.Err() != nil }
func (l lender) MaxWait() time.Duration      { return l.b.maxWait() }
func (l lender) Release(conn *hostpool.Conn) { lease{conn}.Release() }

func (l lender) AwaitHost(ctx context.Context, r *route) error { return l.b.awaitHost(ctx, r) }

func (l lender) Borrow(ctx context.Context, r *route) (*hostpool.Conn, error) {
	return l.b.borrowFrom(ctx, r)
}

func (l lender) TryBorrow(ctx context.Context, r *route, limit time.Duration) (*hostpool.Conn, error) {
	now := time.Now()
	conn, err := l.b.borrow(ctx, r, now, now.Add(limit))
	if _, connectFailed := errors.AsType[*hostpool.ConnectError](err); connectFailed {
		return nil, l.b.acquireError(ctx, now, err)
	}
	return conn, nil
}
