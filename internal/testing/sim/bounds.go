package sim

import (
	"context"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// watchBounds counts connections until ctx ends, as the pool reports them and as the servers see them.
func (w *world) watchBounds(ctx context.Context) {
	const every = 100 * time.Millisecond
	check := func(what string, count, bound int) {
		if count > bound {
			w.evidence.violate(pastBound, "%s: %d, and the bound is %d", what, count, bound)
		}
	}
	perPool := w.pool.MaxConns + 1 // one more while an old one is replaced
	for task.Sleep(ctx, every) == nil {
		w.mu.Lock()
		stats := w.load.Registry().Stats()
		for _, h := range stats.Pools[0].Hosts {
			check("connections of the pool to "+h.Addr, h.InUse-h.Outdated+h.Idle, perPool)
			check("side connections to "+h.Addr, h.Side, side.Max)
		}
		for _, a := range stats.Aliases {
			if a.MaxConns > 0 {
				check("connections that "+a.Name+" holds", a.InUse, a.MaxConns)
			}
		}
		for _, n := range w.cluster.Nodes { // a pool that a reload has replaced may not have closed its own yet
			check("callers' sessions on "+n.Name, n.Sessions(workload.WritesTable).Callers, w.pools*perPool)
		}
		w.mu.Unlock()
	}
}

// checkSizeAtRest fails if a pool that was replaced or made smaller has kept its connections.
func (w *world) checkSizeAtRest() error {
	time.Sleep(time.Second)
	bound := w.load.Registry().Stats().Pools[0].MaxConns + 1
	if count := w.primary.Sessions(workload.WritesTable).Callers; count > bound {
		return fmt.Errorf("callers have %d sessions on %v, and the bound is %d", count, w.primary, bound)
	}
	return nil
}
