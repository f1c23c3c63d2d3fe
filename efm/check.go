package efm

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wiring"
)

// serverChecks has a check for each server behind the host's name. A name can lead to
// another server than the one that a call is on, and that one's answer proves nothing.
type serverChecks struct {
	cfg      Config
	host     wiring.EFM
	byServer map[engine.Server]*serverCheck
}

// step is called after each sweep.
func (s *serverChecks) step(ctx context.Context, now time.Time, stuck []engine.Server) {
	for _, server := range stuck {
		if s.byServer[server] == nil {
			s.byServer[server] = &serverCheck{cfg: s.cfg, host: s.host, server: server}
		}
	}
	for server, check := range s.byServer {
		if check.step(ctx, now, slices.Contains(stuck, server)); check.prober == nil {
			delete(s.byServer, server)
		}
	}
}

func (s *serverChecks) close() {
	for _, check := range s.byServer {
		check.close()
	}
}

// serverCheck probes a server on which a call is stuck. An interval without an
// answer is a miss, but the probe runs on to its own timeout: a late answer
// still resets the count, so a short interval does not take a slow connect for a dead host.
type serverCheck struct {
	cfg    Config
	host   wiring.EFM
	server engine.Server

	prober   engine.Prober
	result   chan error // nil unless a probe is in flight
	cancel   context.CancelFunc
	next     time.Time // when the interval ends; zero while no call is stuck
	answered bool      // in this interval
	misses   int
	idleAt   time.Time
}

func (c *serverCheck) step(ctx context.Context, now time.Time, stuck bool) {
	select {
	case err := <-c.result:
		c.result = nil
		c.cancel()
		if engine.Answered(err) {
			c.answered, c.misses = true, 0
		}
	default:
	}
	if !stuck {
		c.next, c.misses = time.Time{}, 0
		if c.prober != nil && now.Sub(c.idleAt) >= c.cfg.DisposalTime {
			c.close()
		}
		return
	}
	c.idleAt = now
	if now.Before(c.next) {
		return
	}
	if !c.next.IsZero() && !c.answered {
		c.misses++
	}
	if c.misses >= c.cfg.Count {
		c.host.Unhealthy(c.server, fmt.Errorf("%w: %d in a row, %v apart", ErrHostUnhealthy, c.misses, c.cfg.Interval))
		c.next, c.misses = time.Time{}, 0
		c.close()
		return
	}
	c.next, c.answered = now.Add(c.cfg.Interval), false
	if c.result == nil {
		c.launch(ctx)
	}
}

func (c *serverCheck) launch(ctx context.Context) {
	if c.prober == nil {
		c.prober = c.host.Prober(c.server)
	}
	ctx, c.cancel = context.WithCancel(ctx)
	prober, result := c.prober, make(chan error, 1)
	c.result = result
	go func() {
		_, err := prober.Probe(ctx, engine.ProbeRequest{})
		result <- err
	}()
}

// close ends the probe in flight and hangs up.
func (c *serverCheck) close() {
	if c.result != nil {
		c.cancel()
		<-c.result //nolint:errcheck // only its end matters
		c.result = nil
	}
	if c.prober != nil {
		c.prober.Close()
		c.prober = nil
	}
}
