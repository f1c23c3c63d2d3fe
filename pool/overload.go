package pool

import (
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// overloadEvent completes e, which names the host or the alias whose queue has made the report.
func overloadEvent(r waitqueue.OverloadReport, e event.Event) event.Event {
	switch {
	case r.Ended:
		e.Kind = event.OverloadEnded
		e.Message = fmt.Sprintf("the overload is over; %d callers got no connection in %v", r.TurnedAway, r.Lasted.Round(time.Millisecond))
	case e.Host == "":
		e.Kind, e.Message = event.Overloaded, "the alias holds all the connections that its max_conns allows, and callers are being turned away"
	default:
		e.Kind, e.Message = event.Overloaded, "the connections are all in use, and callers are being turned away"
	}
	return e
}

// watchCap has the overloads at the alias's cap reported.
func (h *handle) watchCap() {
	h.cap.overload.HostUnresponsive = func() bool {
		r := h.binding.Load().route()
		return !r.Ready() || slices.ContainsFunc(r.Targets, (*hostpool.Pool).Unresponsive)
	}
	h.cap.overload.Report = func(r waitqueue.OverloadReport) {
		b := h.binding.Load()
		b.cluster().emit(overloadEvent(r, event.Event{Alias: b.name}))
	}
}

// reserves returns the reserved_conns of the aliases whose calls go to h. c.mu is held.
func (c *cluster) reserves(h *host) map[string]int {
	reserves := map[string]int{}
	for _, g := range c.groups {
		if !g.router.Route().Has(h.Pool) {
			continue
		}
		for _, b := range *g.members.Load() {
			if b.cfg.ReservedConns > 0 {
				reserves[b.name] = b.cfg.ReservedConns
			}
		}
	}
	return reserves
}
