// Package openloop offers calls at a fixed rate, however slowly they are answered.
//
// That is how requests reach a service. A fixed number of callers would slow down
// with the database, and so could never overload it.
package openloop

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/task"
)

// Load is a stream of evenly spaced calls.
type Load struct {
	// Rate is the number of calls that arrive each second.
	Rate float64
	// Duration is how long they keep arriving.
	Duration time.Duration
	// Deadline is the time that each call has. Zero gives it no deadline.
	Deadline time.Duration
	// Call runs on a goroutine of its own for each arrival.
	Call func(context.Context) error
}

// Result is what became of the calls. Each is answered, late or has an error.
type Result struct {
	// Offered counts the calls that were made.
	Offered int
	// Answered counts those that succeeded within their deadline.
	Answered int
	// AnsweredDuring leaves out the answers that came after Duration. Use it for a
	// rate: the queue that drains at the end would make a pool look faster than it is.
	AnsweredDuring int
	// Late counts the calls that succeeded after their deadline.
	Late int
	// Latencies has the time of each answered call, the shortest first.
	Latencies []time.Duration
	// Errors has the error of each call that failed.
	Errors []error
}

// Run offers the load, and returns once every call has returned. If ctx ends, so do
// the arrivals and the calls' contexts.
//
// A call's deadline and latency count from when it was due. So a stall of this
// process shows in the result, and does not lighten the load.
func (l Load) Run(ctx context.Context) Result {
	var (
		calls  sync.WaitGroup
		mu     sync.Mutex // guards result
		result Result
	)
	start := time.Now()
	for i := range int(math.Round(l.Rate * l.Duration.Seconds())) {
		due := start.Add(time.Duration(float64(i) * float64(time.Second) / l.Rate))
		if task.Sleep(ctx, time.Until(due)) != nil {
			break
		}
		calls.Go(func() {
			err := l.call(ctx, due)
			ended := time.Now()
			mu.Lock()
			defer mu.Unlock()
			l.record(&result, err, ended.Sub(due), ended.Sub(start))
		})
	}
	calls.Wait()
	slices.Sort(result.Latencies)
	return result
}

func (l Load) call(ctx context.Context, due time.Time) error {
	if l.Deadline == 0 {
		return l.Call(ctx)
	}
	ctx, cancel := context.WithDeadline(ctx, due.Add(l.Deadline))
	defer cancel()
	return l.Call(ctx)
}

func (l Load) record(r *Result, err error, latency, sinceStart time.Duration) {
	r.Offered++
	switch {
	case err != nil:
		r.Errors = append(r.Errors, err)
	case l.Deadline != 0 && latency > l.Deadline:
		r.Late++
	default:
		r.Answered++
		r.Latencies = append(r.Latencies, latency)
		if sinceStart <= l.Duration {
			r.AnsweredDuring++
		}
	}
}
