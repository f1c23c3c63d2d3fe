package pool

import (
	"fmt"
	"math"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/stall"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/ownwrites"
	"github.com/standfast-db/standfast/internal/wiring"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// host is one address of a cluster: its connection pool, under the watch of EFM.
type host struct {
	*hostpool.Pool
	cluster *cluster
	efm     *efm.Monitor
	sampler *ownwrites.Sampler
	stalls  *stall.Watcher
	// sentAtRest is for wakeForHolders, on the goroutine of the upkeep.
	sentAtRest uint64
}

func newHost(c *cluster, state hoststate.Host) *host {
	h, conns := &host{cluster: c, sentAtRest: math.MaxUint64}, c.newSide(state.Addr)
	h.efm = efm.NewMonitor(c.cfg.EFM, wiring.EFM{
		Prober:     h.newEFMProber,
		Witness:    h.witness,
		Stalled:    h.stalled,
		StallAfter: c.cfg.Topology.StallAfter,
		Unhealthy:  h.unhealthy,
	})
	h.sampler = ownwrites.NewSampler(conns, c.monitorLogin())
	h.Pool = hostpool.New(hostpool.Config{
		Addr: state.Addr, Side: conns, Driver: c.driver, Monitor: c.monitor, Machine: c.options.machine, Health: state.Health,
		Overload: func(r waitqueue.OverloadReport) {
			h.emit(overloadEvent(r))
		},
		NotStopped: func(err error) {
			h.emit(event.Event{Kind: event.Warning, Message: "a statement whose caller has left may still run on the server", Err: err})
		},
		Interrupted:          func() { h.stalls.Notice() },
		Guard:                h.efm.Guard,
		SetUp:                c.options.setUp(c.name, state.Addr),
		ConnectTimeout:       c.cfg.ConnectTimeout,
		ReaderConnectTimeout: c.cfg.Failover.ReaderConnectTimeout,
		ReconnectInterval:    c.cfg.Failover.ReconnectInterval,
		TraceAcquire:         c.options.holdWarning > 0,
	}, c.limits())
	h.stalls = h.newStallWatcher()
	return h
}

// emit publishes an event about the host.
func (h *host) emit(e event.Event) {
	e.Host, e.IP = h.Addr().String(), h.Addr().IP
	h.cluster.emit(e)
}

// stalled follows up a call that has waited for stall_after: the host may be dead, or only stuck.
func (h *host) stalled() {
	h.cluster.monitor.Refresh()
	h.stalls.Notice()
}

// unhealthy aborts the calls on a server that EFM has given up. The routes change
// first, so that the callers do not come straight back.
func (h *host) unhealthy(server engine.Server, reason error) {
	h.cluster.aborts.Add(1)
	stats := h.Stats()
	h.emit(event.Event{
		Kind: event.EFMAbort, Err: reason,
		Message: fmt.Sprintf("aborting the calls on %d connections", len(stats.Holders)+stats.Detached),
	})
	if monitored := stats.Host.Report.Server(); server.Matches(monitored) {
		h.cluster.monitor.Recheck(hoststate.Fault{Addr: h.Addr(), Kind: hoststate.Dead, Err: reason})
	}
	h.RetireServer(server)
	h.Abort(server, reason)
}

// stop waits for the goroutines of a closed host, and ends those of its EFM, its stall watcher and its sampler.
func (h *host) stop() {
	h.efm.Close()
	h.stalls.Close()
	h.sampler.Close()
	h.Wait()
}
