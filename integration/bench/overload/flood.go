package main

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/integration/openloop"
)

const (
	floodDeadline = 500 * time.Millisecond
	capacityFor   = 3 * time.Second
)

type floodResult struct {
	trial
	factor   float64
	capacity float64 // in calls per second
	// share is the part of the capacity that was answered. 1 is all of it.
	share     float64
	latencies []time.Duration
}

// measureCapacity returns the calls per second of one caller for each connection. It
// uses the bare driver, so that a slow contender does not get a lower bar.
func measureCapacity(ctx context.Context, e engine) (capacity float64, err error) {
	err = withRig(ctx, e, plainSQL, func(r *rig) (err error) {
		capacity, err = benchkit.Rate(ctx, maxConns, capacityFor, r.slowCall)
		return err
	})
	return capacity, err
}

// flood offers factor times the capacity.
func (r *rig) flood(ctx context.Context, capacity, factor float64, length time.Duration) floodResult {
	got := openloop.Load{Rate: factor * capacity, Duration: length, Deadline: floodDeadline, Call: r.slowCall}.Run(ctx)
	return floodResult{
		trial: r.trial(), factor: factor, capacity: capacity,
		share: float64(got.AnsweredDuring) / (capacity * length.Seconds()), latencies: got.Latencies,
	}
}
