package pool

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/ownwrites"
	"github.com/standfast-db/standfast/internal/session/commits/upkeep"
	"github.com/standfast-db/standfast/internal/wiring"
	"github.com/standfast-db/standfast/internal/wiring/event"
	"github.com/standfast-db/standfast/topology"
)

// cluster is a pool alias at work. It carries each snapshot from its topology
// monitor to its hosts, routes and gates.
type cluster struct {
	*poolSpec
	id      uint64
	events  *events
	sizes   atomic.Pointer[alias.Pool] // the settings that a reload changes in place
	monitor *topology.Monitor
	// toWriter leads to the writer, for reader aliases. Unlike the groups it makes no demand
	// on the monitor, and keeps no connections open.
	toWriter *modeGroup
	// lastWriter is the report of the latest writer, or nil if there has been none.
	lastWriter atomic.Pointer[engine.Report]
	ownWrites  *ownwrites.Cluster
	upkeep     *upkeep.Worker
	takeover   atomic.Pointer[takeover] // nil unless it is the next pool of one
	resized    chan struct{}
	life       context.Context // ends when its calls have
	stop       context.CancelFunc
	wg         sync.WaitGroup

	failovers, aborts, probes atomic.Int64
	loginsAllowedAt           atomic.Pointer[time.Time]
	warnedOfWaits             atomic.Pointer[outage] // see warnOfEndlessWait

	// mu guards the fields below. It is taken after the monitor's lock, and
	// before that of any host.
	mu       sync.Mutex
	snapshot *hoststate.Snapshot
	hosts    map[dsn.Addr]*host // nil once the cluster is closing
	draining []*host            // closed, but perhaps with calls in flight
	// inherited are the draining hosts of the clusters that this one has replaced.
	// Their own monitors may not know the host that is promoted next.
	inherited []*host
	groups    map[failover.Mode]*modeGroup
}

// newCluster starts a pool alias for the given aliases. previous is the
// cluster that it replaces, or nil.
func newCluster(spec *poolSpec, id uint64, events *events, needs aliasNeeds, previous *cluster) *cluster {
	c := &cluster{
		poolSpec: spec, id: id, events: events,
		resized: make(chan struct{}, 1),
		hosts:   map[dsn.Addr]*host{}, groups: map[failover.Mode]*modeGroup{},
	}
	c.life, c.stop = context.WithCancel(context.Background())
	c.sizes.Store(spec.cfg)
	c.ownWrites = c.newOwnWrites()
	var previousMonitor *topology.Monitor
	var previousGroups map[failover.Mode]*modeGroup
	var previousToWriter, previousOutage *modeGroup
	if previous != nil && spec.sharesHost(previous.poolSpec) {
		previous.mu.Lock()
		previousMonitor, previousGroups = previous.monitor, maps.Clone(previous.groups)
		previousToWriter, previousOutage = previous.toWriter, previous.writerOutage()
		c.lastWriter.Store(previous.lastWriter.Load())
		c.ownWrites.Inherit(previous.ownWrites)
		c.inherited = slices.DeleteFunc(slices.Concat(previous.inherited, previous.ownHosts()), (*host).IsDrained)
		previous.mu.Unlock()
	}
	for _, mode := range needs.modes {
		c.groups[mode] = newModeGroup(c, mode, cmp.Or(previousGroups[mode], previousOutage))
	}
	c.toWriter = newModeGroup(c, failover.StrictWriter, previousToWriter)
	c.monitor = topology.NewMonitor(c.cfg.Topology, wiring.Topology{
		Name:              c.name,
		Hosts:             c.source.Hosts,
		Machine:           c.options.machine,
		Lookup:            c.resolver.Lookup,
		Prober:            c.newTopologyProber,
		ReconnectInterval: c.cfg.Failover.ReconnectInterval,
		MaxLag:            c.cfg.Failover.MaxLag,
		ClearAfter:        c.cfg.Failover.ClearAfter,
		TrackResponse:     c.cfg.Failover.ReaderStrategy == failover.FastestResponse,
		TrackURL:          !*c.cfg.Failover.ConnectFailover,
		AwaitsWake:        !c.chosen.connectTimeout,
		Observe:           c.observe,
		Emit:              c.emit,
	}, previousMonitor)
	c.monitor.Watch(c.demand(needs))
	c.wg.Go(c.maintain)
	c.upkeep = upkeep.Start(c.commits, upkeepPool{c})
	return c
}

func (c *cluster) emit(e event.Event) {
	if e.Kind == event.WriterChanged {
		c.failovers.Add(1)
	}
	c.events.publish(c.name, e)
}

// epoch changes whenever acknowledged commits may have been lost, by a reload too.
func (c *cluster) epoch(snapshot *hoststate.Snapshot) uint64 { return c.id<<40 + snapshot.Epoch }

func (c *cluster) hadWriter() bool { return c.lastWriter.Load() != nil }

func (c *cluster) limits() hostpool.Limits {
	sizes := c.sizes.Load()
	return hostpool.Limits{MinConns: sizes.MinConns, MaxConns: sizes.MaxConns, IdleTimeout: sizes.IdleTimeout, MaxLifetime: sizes.MaxLifetime}
}

// observe takes in a new snapshot. The order matters: the hosts retire their
// outdated connections, then the routes change, and then the callers and calls
// that are still on an old route are moved or aborted.
func (c *cluster) observe(snapshot *hoststate.Snapshot) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.hosts == nil { // closing, but a replaced writer still gets no writes
		for _, h := range c.draining {
			if state := snapshot.Host(h.Addr()); state != nil {
				h.Update(*state)
			}
			h.Fence(snapshot)
		}
		return
	}
	c.snapshot = snapshot
	if writer := snapshot.First(hoststate.Writer); writer != nil {
		c.lastWriter.Store(&writer.Report)
	}
	all := slices.Concat(snapshot.Hosts, snapshot.Dormant)
	for _, state := range all {
		if c.hosts[state.Addr] == nil {
			c.hosts[state.Addr] = newHost(c, state)
		}
		c.hosts[state.Addr].Update(state)
	}
	for _, g := range c.groups {
		g.update(snapshot)
	}
	c.toWriter.update(snapshot)
	for addr, h := range c.hosts {
		if !slices.ContainsFunc(all, func(state hoststate.Host) bool { return state.Addr == addr }) {
			delete(c.hosts, addr)
			c.draining = append(c.draining, h)
			h.Close()
		}
	}
	c.enforceRoutes()
}

// enforceRoutes aborts the calls on a replaced writer, and sends waiters away from
// the hosts that no longer suit them. c.mu is held.
func (c *cluster) enforceRoutes() {
	for _, h := range c.ownHosts() {
		if !c.mayFinishOn(h) {
			h.Fence(c.snapshot)
		}
		h.Reroute()
		c.setLimits(h)
		h.SetRouted(c.routed(h))
		h.ExpectPromotion(c.mayBePromoted(h))
	}
	c.inherited = slices.DeleteFunc(c.inherited, (*host).IsDrained)
	for _, h := range c.inherited {
		stillListed := slices.ContainsFunc(c.snapshot.Hosts, func(state hoststate.Host) bool { return state.Addr.Name() == h.Addr().Name() })
		if stillListed && !c.cfg.Topology.MultiWriter && !c.mayFinishOn(h) {
			h.Fence(c.snapshot)
		}
	}
}

// mayFinishOn reports whether h is out of use only because it is one of several writers, and its name or
// a reload has moved on. c.mu is held.
func (c *cluster) mayFinishOn(h *host) bool {
	if !c.snapshot.SeveralWriters {
		return false
	}
	last, writer := h.Stats().Host, c.snapshot.First(hoststate.Writer)
	if writer != nil && writer.Report.Outdates(last.Report) {
		return false
	}
	if c.hosts[h.Addr()] == h {
		return last.Withdrawn
	}
	return !last.Silent && last.State != hoststate.Down // an address that the name has left goes as soon as it is down
}

// mayBePromoted reports whether h is a standby, while an alias needs a writer and none answers.
// A primary that was set read-only is left out, as its sessions may stay so. c.mu is held.
func (c *cluster) mayBePromoted(h *host) bool {
	needed := c.groups[failover.StrictWriter] != nil || c.groups[""] != nil && !c.snapshot.SingleHost
	writer, state := c.snapshot.First(hoststate.Writer), c.snapshot.Host(h.Addr())
	missing := writer != nil && writer.Silent || writer == nil && c.hadWriter()
	return needed && missing && state != nil && state.State == hoststate.Reader && !state.Primary
}

// ownHosts returns the hosts in use and the draining ones. c.mu is held.
func (c *cluster) ownHosts() []*host {
	return slices.AppendSeq(slices.Clone(c.draining), maps.Values(c.hosts))
}

// eachHost calls do for each of ownHosts, without c.mu.
func (c *cluster) eachHost(do func(*host)) {
	c.mu.Lock()
	hosts := c.ownHosts()
	c.mu.Unlock()
	for _, h := range hosts {
		do(h)
	}
}

// group returns the group of a mode, and makes it if need be.
func (c *cluster) group(mode failover.Mode) *modeGroup {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.groups[mode] == nil {
		c.groups[mode] = newModeGroup(c, mode, c.writerOutage())
		c.groups[mode].update(c.snapshot)
	}
	return c.groups[mode]
}

// writerOutage returns the group that knows since when the writer has been missing, or nil if it
// is not. A mode that is new to the pool starts from that, and not as if it had never had a host.
func (c *cluster) writerOutage() *modeGroup {
	if c.hadWriter() && !c.toWriter.router.Route().Ready() {
		return c.toWriter
	}
	return nil
}

// finishReload takes on new sizes, and drops the groups that no alias uses.
func (c *cluster) finishReload(sizes *alias.Pool, needs aliasNeeds) {
	c.sizes.Store(sizes)
	c.mu.Lock()
	for mode, g := range c.groups {
		if !slices.Contains(needs.modes, mode) {
			g.watcher.Close()
			delete(c.groups, mode)
		}
	}
	c.enforceRoutes()
	wanted := c.demand(needs)
	c.mu.Unlock()
	c.monitor.Watch(wanted)
	select {
	case c.resized <- struct{}{}:
	default:
	}
}

// await returns the first snapshot that will do, or nil if ctx or the cluster ends first.
func (c *cluster) await(ctx context.Context, willDo func(*hoststate.Snapshot) bool) *hoststate.Snapshot {
	for {
		snapshot := c.monitor.Snapshot()
		if willDo(snapshot) {
			return snapshot
		}
		select {
		case <-snapshot.Replaced:
		case <-c.life.Done():
			return nil
		case <-ctx.Done():
			return nil
		}
	}
}
