package failover

import (
	"math"
	"strings"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Pick chooses a host of a route that has one. It does not allocate.
func (r *Router[T]) Pick(route *wiring.Route[T]) T {
	if len(route.Targets) == 1 {
		return route.Targets[0]
	}
	return route.Targets[r.choose(route)]
}

// choose returns an index into the route's hosts.
func (r *Router[T]) choose(route *wiring.Route[T]) int {
	n := len(route.Hosts)
	switch r.cfg.ReaderStrategy {
	case Random:
		return machine.Below(r.pool.Machine, n)
	case RoundRobin:
		return r.nextTurn(n)
	case WeightedRandom:
		return r.draw(n, func(i int) float64 { return route.Weights[i] })
	case LeastConnections:
		return r.cheapest(n, func(i int) int64 { return int64(route.Targets[i].Load()) })
	case FastestResponse:
		return r.cheapest(n, func(i int) int64 { return int64(route.Hosts[i].Health.Response()) })
	}
	return r.byFaults(route.Hosts)
}

func (r *Router[T]) nextTurn(n int) int { return int(r.turns.Add(1) % uint64(n)) }

// draw chooses one of n at random by weight, or evenly if all weights are zero.
func (r *Router[T]) draw(n int, weight func(int) float64) int {
	chosen, total := machine.Below(r.pool.Machine, n), 0.0
	for i := range n {
		w := weight(i)
		if total += w; r.pool.Machine.Float64()*total < w {
			chosen = i
		}
	}
	return chosen
}

// cheapest chooses the one of n with the lowest cost, and takes equals in turn.
func (r *Router[T]) cheapest(n int, cost func(int) int64) int {
	best, lowest := make([]int, 0, 16), int64(math.MaxInt64)
	for i := range n {
		switch c := cost(i); {
		case c < lowest:
			best, lowest = append(best[:0], i), c
		case c == lowest:
			best = append(best, i)
		}
	}
	return best[r.nextTurn(len(best))]
}

// byFaults is FaultMonitoring: the flawless hosts in turn while there are enough
// of them, and otherwise a draw among all by their scores.
func (r *Router[T]) byFaults(hosts []*hoststate.Host) int {
	flawless := make([]int, 0, 16)
	for i, h := range hosts {
		if h.Health.Score() == 1 {
			flawless = append(flawless, i)
		}
	}
	share := float64(len(flawless)) / float64(len(hosts))
	if share > 0 && share >= *r.cfg.MinFlawlessRatio {
		return flawless[r.nextTurn(len(flawless))]
	}
	return r.draw(len(hosts), func(i int) float64 { return hosts[i].Health.Score() })
}

func weightOf(c Config, h *hoststate.Host) float64 {
	for _, name := range h.Addr.Names() {
		for key, weight := range c.Weights {
			if strings.EqualFold(key, name) {
				return float64(weight)
			}
		}
	}
	return 1
}
