package pool

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/hostwatch"
	"github.com/standfast-db/standfast/internal/roster"
)

// cancelGrace lets pgx cancel on the server a query that Close has cut off.
const cancelGrace = 100 * time.Millisecond

// cluster is a pool alias at work: its monitor, its hosts and its lanes.
type cluster struct {
	*blueprint
	id      uint64
	events  *events
	sizes   atomic.Pointer[alias.Pool] // the settings that a reload changes in place
	monitor *hostwatch.Monitor         // set before started is closed
	started chan struct{}
	resized chan struct{}
	stop    chan struct{}
	wg      sync.WaitGroup

	failovers, aborts, probes atomic.Int64

	// mu guards the fields below. It is taken after the monitor's lock, and
	// before that of any host.
	mu      sync.Mutex
	view    *roster.View
	hosts   map[dsn.Addr]*host
	leaving []*host // closed, but perhaps with calls in flight
	// earlier are the hosts of the pools that this one has replaced. Their own
	// monitors may not know the host that is promoted next.
	earlier []*host
	lanes   map[failover.Mode]*lane
}

// newCluster starts a pool alias that serves the given modes. previous may be nil.
func newCluster(plan *blueprint, id uint64, events *events, modes []failover.Mode, previous *cluster) *cluster {
	c := &cluster{
		blueprint: plan, id: id, events: events,
		started: make(chan struct{}), resized: make(chan struct{}, 1), stop: make(chan struct{}),
		hosts: map[dsn.Addr]*host{}, lanes: map[failover.Mode]*lane{},
	}
	c.sizes.Store(plan.cfg)
	var history *hostwatch.Monitor
	for _, mode := range modes {
		c.lanes[mode] = newLane(c, mode)
	}
	if previous != nil && slices.ContainsFunc(previous.source.Hosts, func(a dsn.Addr) bool { return slices.Contains(plan.source.Hosts, a) }) {
		history = previous.monitor
		previous.mu.Lock()
		c.earlier = slices.DeleteFunc(slices.Concat(previous.earlier, previous.allHosts()), (*host).isEmpty)
		for mode, l := range c.lanes {
			if old := previous.lanes[mode]; old != nil {
				l.router.Inherit(old.router)
			}
		}
		previous.mu.Unlock()
	}
	c.monitor = hostwatch.Start(c.cfg.Topology, roster.Pool{
		Hosts:  c.source.Hosts,
		Demand: demand(c.lanes),
		Prober: func(addr dsn.Addr) engine.Prober {
			return countingProber{engine.NewProber(c.monitorDriver, addr, c.cfg.Monitoring.ConnectTimeout, c.extras...), &c.probes}
		},
		ReconnectInterval: c.cfg.Failover.ReconnectInterval,
		FailoverTimeout:   c.cfg.Failover.Timeout,
		MaxLag:            c.cfg.Failover.MaxLag,
		ClearAfter:        c.cfg.Failover.ClearAfter,
		TrackResponse:     c.cfg.Failover.ReaderStrategy == failover.FastestResponse,
		TrackNamed:        !*c.cfg.Failover.ConnectFailover,
		Observe:           c.observe,
		Emit:              c.emit,
	}, history)
	close(c.started)
	c.wg.Go(c.tend)
	return c
}

func (c *cluster) emit(e event.Event) {
	if e.Kind == event.WriterChanged {
		c.failovers.Add(1)
	}
	c.events.publish(c.name, e)
}

// observe carries a new view to the hosts, the gates and the routes.
func (c *cluster) observe(view *roster.View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.hosts == nil {
		for _, h := range c.leaving { // draining, but a replaced writer still gets no writes
			if shown := view.Host(h.addr); shown != nil {
				h.follow(*shown)
			}
			h.sweep(view.In(roster.Writer), false)
		}
		return
	}
	c.view = view
	for _, shown := range view.Hosts {
		if c.hosts[shown.Addr] == nil {
			c.hosts[shown.Addr] = newHost(c, shown.Addr, shown.Vitals)
		}
		c.hosts[shown.Addr].follow(shown)
	}
	for _, l := range c.lanes {
		l.update(view)
	}
	for addr, h := range c.hosts {
		if view.Host(addr) == nil {
			delete(c.hosts, addr)
			c.leaving = append(c.leaving, h)
			h.close()
		}
	}
	c.sweep()
}

func (c *cluster) sweep() {
	for _, h := range c.allHosts() {
		wanted := false
		for _, l := range c.lanes {
			wanted = wanted || l.router.Route().Has(h)
		}
		h.sweep(c.view.In(roster.Writer), wanted)
	}
	c.earlier = slices.DeleteFunc(c.earlier, (*host).isEmpty)
	for _, h := range c.earlier {
		if shown := c.view.Host(h.addr); shown != nil && !c.cfg.Topology.MultiWriter {
			h.each(func(conn *conn) { conn.fence(c.view.In(roster.Writer), shown.State) })
		}
	}
}

func (c *cluster) allHosts() []*host {
	return slices.AppendSeq(slices.Clone(c.leaving), maps.Values(c.hosts))
}

func (c *cluster) snapshot() []*host {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.allHosts()
}

func (c *cluster) evict() {
	for _, h := range c.snapshot() {
		h.evict()
	}
}

// lane returns the lane of a mode, and opens it if need be.
func (c *cluster) lane(mode failover.Mode) *lane {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lanes[mode] == nil {
		c.lanes[mode] = newLane(c, mode)
		c.lanes[mode].update(c.view)
	}
	return c.lanes[mode]
}

// settle ends a reload: it takes on new sizes, and drops the lanes that no alias uses.
func (c *cluster) settle(sizes *alias.Pool, modes []failover.Mode) {
	c.sizes.Store(sizes)
	c.mu.Lock()
	for mode, l := range c.lanes {
		if !slices.Contains(modes, mode) {
			l.watcher.Close()
			delete(c.lanes, mode)
		}
	}
	c.sweep()
	wanted := demand(c.lanes)
	c.mu.Unlock()
	c.monitor.SetDemand(wanted)
	select {
	case c.resized <- struct{}{}:
	default:
	}
}

// tend is the pool's housekeeping.
func (c *cluster) tend() {
	for {
		sizes := c.sizes.Load()
		period := min(sizes.IdleTimeout, sizes.MaxLifetime, time.Minute)
		if limit := c.options.holdWarning; limit > 0 {
			period = min(period, limit)
		}
		select {
		case <-c.stop:
			return
		case <-c.resized:
		case <-time.After(max(period/4, 5*time.Millisecond)):
		}
		for _, h := range c.snapshot() {
			h.tend(time.Now())
			if h.isEmpty() {
				h.efm.Close()
				c.mu.Lock()
				c.leaving = slices.DeleteFunc(c.leaving, func(other *host) bool { return other == h })
				c.mu.Unlock()
			}
		}
	}
}

// shut lets the calls in flight finish until abort is closed, and then ends
// everything. No binding may lead here any longer.
func (c *cluster) shut(abort <-chan struct{}) (err error) {
	c.mu.Lock()
	c.leaving, c.hosts = c.allHosts(), nil
	hosts := slices.Clone(c.leaving)
	for _, l := range c.lanes {
		l.watcher.Close()
	}
	c.mu.Unlock()
	for _, h := range hosts {
		h.close()
	}
	if !drained(hosts, abort) {
		var lent int64
		for _, h := range hosts {
			lent += h.lent.Load()
			h.each(func(c *conn) { c.Transport.Cut(ErrClosed) })
		}
		if lent > 0 {
			err = fmt.Errorf("standfast: pool %q: aborted %d connections that were still in use", c.name, lent)
		}
		grace, cancel := context.WithTimeout(context.Background(), cancelGrace)
		drained(hosts, grace.Done())
		cancel()
		for _, h := range hosts {
			h.abandon(ErrClosed)
		}
	}
	close(c.stop)
	c.monitor.Close()
	for _, h := range hosts {
		h.efm.Close()
	}
	c.wg.Wait()
	return err
}

func drained(hosts []*host, abort <-chan struct{}) bool {
	for _, h := range hosts {
		select {
		case <-h.empty:
		case <-abort:
			return false
		}
	}
	return true
}
