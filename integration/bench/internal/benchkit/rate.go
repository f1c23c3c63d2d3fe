package benchkit

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Rate returns the calls per second of callers who each make one call after another.
// Each call has a deadline of its own, as in a service. The first error ends the round.
func Rate(ctx context.Context, callers int, length time.Duration, call func(context.Context) error) (float64, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var calls atomic.Int64
	var stop atomic.Bool
	var wg sync.WaitGroup
	begin := make(chan struct{})
	for range callers {
		wg.Go(func() {
			for <-begin; !stop.Load() && ctx.Err() == nil; calls.Add(1) {
				ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
				if err := call(ctx); err != nil {
					fail(err)
				}
				cancel()
			}
		})
	}
	start := time.Now()
	close(begin)
	time.Sleep(length)
	stop.Store(true)
	wg.Wait()
	return float64(calls.Load()) / time.Since(start).Seconds(), context.Cause(ctx)
}
