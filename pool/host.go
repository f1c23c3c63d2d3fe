package pool

import (
	"fmt"
	"math"
	"path"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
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
	// sentAtRest is for wakeForHolders, on the goroutine of the upkeep.
	sentAtRest uint64
}

func newHost(c *cluster, state hoststate.Host) *host {
	h, conns := &host{cluster: c, sentAtRest: math.MaxUint64}, c.newSide(state.Addr)
	h.efm = efm.NewMonitor(c.cfg.EFM, wiring.EFM{
		Prober:     h.newEFMProber,
		Witness:    h.witness,
		Stalled:    c.monitor.Refresh,
		StallAfter: c.cfg.Topology.StallAfter,
		Unhealthy:  h.unhealthy,
	})
	h.sampler = ownwrites.NewSampler(conns, c.monitorLogin())
	h.Pool = hostpool.New(hostpool.Config{
		Addr: state.Addr, Side: conns, Driver: c.driver, Monitor: c.monitor, Machine: c.options.machine, Health: state.Health,
		Overload: func(r waitqueue.OverloadReport) {
			c.emit(overloadEvent(r, event.Event{Host: state.Addr.String(), IP: state.Addr.IP}))
		},
		NotStopped: func(err error) {
			c.emit(event.Event{Kind: event.Warning, Host: state.Addr.String(), IP: state.Addr.IP, Message: "a statement whose caller has left may still run on the server", Err: err})
		},
		Guard:                h.efm.Guard,
		SetUp:                c.options.setUp(c.name, state.Addr),
		ConnectTimeout:       c.cfg.ConnectTimeout,
		ReaderConnectTimeout: c.cfg.Failover.ReaderConnectTimeout,
		ReconnectInterval:    c.cfg.Failover.ReconnectInterval,
		TraceAcquire:         c.options.holdWarning > 0,
	}, c.limits())
	return h
}

// unhealthy aborts the calls on a server that EFM has given up. The routes change
// first, so that the callers do not come straight back.
func (h *host) unhealthy(server engine.Server, reason error) {
	h.cluster.aborts.Add(1)
	stats := h.Stats()
	h.cluster.emit(event.Event{
		Kind: event.EFMAbort, Host: h.Addr().String(), IP: h.Addr().IP, Err: reason,
		Message: fmt.Sprintf("aborting the calls on %d connections", len(stats.Holders)+stats.Detached),
	})
	if monitored := stats.Host.Report.Server(); server.Matches(monitored) {
		h.cluster.monitor.Recheck(hoststate.Fault{Addr: h.Addr(), Kind: hoststate.Dead, Err: reason})
	}
	h.RetireServer(server)
	h.Abort(server, reason)
}

// stop waits for the goroutines of a closed host, and ends those of its EFM and its sampler.
func (h *host) stop() {
	h.efm.Close()
	h.sampler.Close()
	h.Wait()
}

func (h *host) warnOfLongHolds(limit time.Duration) {
	for _, hold := range h.LongHolds(time.Now(), limit) {
		h.cluster.emit(event.Event{
			Kind: event.HeldTooLong, Alias: hold.Holder.Name(), Host: h.Addr().String(), IP: h.Addr().IP,
			Message: fmt.Sprintf("a connection has been held for %v; it was taken at %s",
				hold.For.Round(time.Millisecond), userFrames(hold.Stack)),
		})
	}
}

// userFrames names the first few frames of stack that are the application's own.
func userFrames(stack []uintptr) string {
	module := path.Dir(reflect.TypeFor[host]().PkgPath())
	skip := []string{module + "/pool.", module + "/internal/", "database/sql.", "runtime."}
	var places []string
	frames := runtime.CallersFrames(stack)
	for more := true; more && len(places) < 4; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if !slices.ContainsFunc(skip, func(prefix string) bool { return strings.HasPrefix(frame.Function, prefix) }) {
			places = append(places, fmt.Sprintf("%s (%s:%d)", frame.Function, frame.File, frame.Line))
		}
	}
	return strings.Join(places, ", from ")
}
