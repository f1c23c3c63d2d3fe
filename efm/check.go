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
// While the probe has no answer, the pool's other connections may speak for the server.
type serverCheck struct {
	cfg    Config
	host   wiring.EFM
	server engine.Server

	prober   engine.Prober
	probe    question
	witness  question
	askAt    time.Time // when to ask the witness; zero once that is done in this interval
	next     time.Time // when the interval ends; zero while no call is stuck
	answered bool      // in this interval
	misses   int
	idleAt   time.Time
}

func (c *serverCheck) step(ctx context.Context, now time.Time, stuck bool) {
	if byProbe, byWitness := c.probe.answered(), c.witness.answered(); byProbe || byWitness {
		c.answered, c.misses = true, 0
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
		if !c.answered && !c.askAt.IsZero() && !now.Before(c.askAt) {
			c.askAt = time.Time{}
			c.witness.ask(ctx, func(ctx context.Context) bool { return c.host.Witness(ctx, c.server) })
		}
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
	c.next, c.askAt, c.answered = now.Add(c.cfg.Interval), now.Add(c.cfg.Interval/3), false
	if c.prober == nil {
		c.prober = c.host.Prober(c.server)
	}
	prober := c.prober
	c.probe.ask(ctx, func(ctx context.Context) bool {
		_, err := prober.Probe(ctx, engine.ProbeRequest{})
		return engine.Answered(err)
	})
}

// close ends the questions in flight and hangs up.
func (c *serverCheck) close() {
	c.probe.withdraw()
	c.witness.withdraw()
	if c.prober != nil {
		c.prober.Close()
		c.prober = nil
	}
}

// question asks a server for a sign of life, in the background.
type question struct {
	result chan bool // nil unless it is in flight
	cancel context.CancelFunc
}

// ask does nothing while the question is in flight.
func (q *question) ask(ctx context.Context, isAlive func(context.Context) bool) {
	if q.result != nil {
		return
	}
	ctx, q.cancel = context.WithCancel(ctx)
	result := make(chan bool, 1)
	q.result = result
	go func() { result <- isAlive(ctx) }()
}

// answered reports, once, that a sign of life has come.
func (q *question) answered() bool {
	select {
	case alive := <-q.result:
		q.result = nil
		q.cancel()
		return alive
	default:
		return false
	}
}

func (q *question) withdraw() {
	if q.result != nil {
		q.cancel()
		<-q.result
		q.result = nil
	}
}
