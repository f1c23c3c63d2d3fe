package pool

import (
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/phrase"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// overloadEvent is for the report of a host's queue, or of an alias's cap, which names no holders.
func overloadEvent(r waitqueue.OverloadReport) event.Event {
	switch {
	case r.Ended:
		return event.Event{Kind: event.OverloadEnded, Message: fmt.Sprintf("the overload is over; %s got no connection in %v",
			phrase.Count(r.TurnedAway, "caller", "callers"), r.Lasted.Round(time.Millisecond))}
	case r.Holders == "":
		return event.Event{Kind: event.Overloaded, Message: "the alias holds all the connections that its max_conns allows, and callers are being turned away"}
	}
	return event.Event{Kind: event.Overloaded, Message: "callers are being turned away; the connections are held by " + r.Holders}
}

// watchCap has the overloads at the alias's cap reported.
func (h *handle) watchCap() {
	h.cap.overload.Inspect = func() (waitqueue.Flow, string) { return h.cap.flow(h.binding.Load()), "" }
	h.cap.overload.HostUnresponsive = func() bool {
		r := h.binding.Load().route()
		return !r.Ready() || slices.ContainsFunc(r.Targets, (*hostpool.Pool).Unresponsive)
	}
	h.cap.overload.Report = func(r waitqueue.OverloadReport) {
		b, e := h.binding.Load(), overloadEvent(r)
		e.Alias = b.name
		b.cluster().emit(e)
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
