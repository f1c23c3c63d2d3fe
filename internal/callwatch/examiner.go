package callwatch

import (
	"context"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/roster"
)

// examiner probes a host on which a call is stuck. An interval without an
// answer is a miss, but the probe runs on to its own timeout: a late answer
// still resets the count, so a short interval does not condemn a slow connect.
type examiner struct {
	cfg    efm.Config
	target roster.Target

	prober   engine.Prober
	result   chan error // nil unless a probe is in flight
	cancel   context.CancelFunc
	next     time.Time // when the interval ends; zero while no call is stuck
	answered bool      // in this interval
	misses   int
	idleAt   time.Time
}

// step is called after each sweep.
func (e *examiner) step(ctx context.Context, now time.Time, stuck bool) {
	select {
	case err := <-e.result:
		e.result = nil
		e.cancel()
		if engine.Answered(err) {
			e.answered, e.misses = true, 0
		}
	default:
	}
	if !stuck {
		e.next, e.misses = time.Time{}, 0
		if e.prober != nil && now.Sub(e.idleAt) >= e.cfg.DisposalTime {
			e.close()
		}
		return
	}
	e.idleAt = now
	if now.Before(e.next) {
		return
	}
	if !e.next.IsZero() && !e.answered {
		e.misses++
	}
	if e.misses >= e.cfg.Count {
		e.target.Unhealthy(fmt.Errorf("%w: %d in a row, %v apart", efm.ErrHostUnhealthy, e.misses, e.cfg.Interval))
		e.next, e.misses = time.Time{}, 0
		e.close()
		return
	}
	e.next, e.answered = now.Add(e.cfg.Interval), false
	if e.result == nil {
		e.launch(ctx)
	}
}

func (e *examiner) launch(ctx context.Context) {
	if e.prober == nil {
		e.prober = e.target.Prober()
	}
	ctx, e.cancel = context.WithCancel(ctx)
	prober, result := e.prober, make(chan error, 1)
	e.result = result
	go func() {
		_, err := prober.Probe(ctx)
		result <- err
	}()
}

// close ends the probe in flight and hangs up.
func (e *examiner) close() {
	if e.result != nil {
		e.cancel()
		<-e.result //nolint:errcheck // only its end matters
		e.result = nil
	}
	if e.prober != nil {
		e.prober.Close()
		e.prober = nil
	}
}
