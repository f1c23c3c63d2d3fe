package routing

import (
	"math"
	"math/rand/v2"
	"strings"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/roster"
)

// Pick chooses a host of a ready route. It does not allocate.
func (r *Route[T]) Pick() T {
	if len(r.targets) == 1 {
		return r.targets[0]
	}
	return r.targets[r.choose()]
}

func (r *Route[T]) choose() int {
	switch r.router.cfg.ReaderStrategy {
	case failover.Random:
		return rand.N(len(r.hosts))
	case failover.RoundRobin:
		return r.turn(len(r.hosts))
	case failover.WeightedRandom:
		return r.draw(func(i int) float64 { return r.weights[i] })
	case failover.LeastConnections:
		return r.least(func(i int) int64 { return int64(r.targets[i].Load()) })
	case failover.FastestResponse:
		return r.least(func(i int) int64 { return int64(r.hosts[i].Vitals.Response()) })
	}
	return r.byFaults()
}

func (r *Route[T]) turn(n int) int { return int(r.router.turn.Add(1) % uint64(n)) }

// draw chooses at random by weight, or evenly if all weights are zero.
func (r *Route[T]) draw(weight func(int) float64) int {
	chosen, total := rand.N(len(r.hosts)), 0.0
	for i := range r.hosts {
		w := weight(i)
		if total += w; rand.Float64()*total < w {
			chosen = i
		}
	}
	return chosen
}

// least chooses the host with the lowest cost, and takes equals in turn.
func (r *Route[T]) least(cost func(int) int64) int {
	cheapest, lowest := make([]int, 0, 16), int64(math.MaxInt64)
	for i := range r.hosts {
		switch c := cost(i); {
		case c < lowest:
			cheapest, lowest = append(cheapest[:0], i), c
		case c == lowest:
			cheapest = append(cheapest, i)
		}
	}
	return cheapest[r.turn(len(cheapest))]
}

func (r *Route[T]) byFaults() int {
	flawless := make([]int, 0, 16)
	for i, h := range r.hosts {
		if h.Vitals.Score() == 1 {
			flawless = append(flawless, i)
		}
	}
	if n := len(flawless); n > 0 && float64(n)/float64(len(r.hosts)) >= *r.router.cfg.MinFlawlessRatio {
		return flawless[r.turn(n)]
	}
	return r.draw(func(i int) float64 { return r.hosts[i].Vitals.Score() })
}

func weightOf(c failover.Config, h *roster.Host) float64 {
	for _, name := range h.Addr.Names() {
		for key, weight := range c.Weights {
			if strings.EqualFold(key, name) {
				return float64(weight)
			}
		}
	}
	return 1
}
