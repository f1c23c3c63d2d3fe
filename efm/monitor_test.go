package efm_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/internal/wiring"
)

const (
	second = time.Second
	sweep  = second / 10
)

// reply is how a host meets its nth probe, counted from 1.
type reply func(ctx context.Context, n int) error

func answering(context.Context, int) error { return nil }

func failing(err error) reply { return func(context.Context, int) error { return err } }

func after(d time.Duration, err error) reply {
	return func(ctx context.Context, _ int) error {
		select {
		case <-time.After(d):
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var silent = after(3*second, engine.ErrSilent)

// record is what a monitor has done, and when.
type record struct {
	probes, stalls, aborts, opened, closed []time.Duration
	aborted                                engine.Server
	cause                                  error
}

type host struct {
	*efm.Monitor
	reply reply
	began time.Time

	mu sync.Mutex
	record
}

func (h *host) note(times *[]time.Duration) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	*times = append(*times, time.Since(h.began))
	return len(*times)
}

// until lets time pass up to at, and returns the record.
func (h *host) until(at time.Duration) record {
	time.Sleep(at - time.Since(h.began))
	synctest.Wait()
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.record
}

// call begins a wait on a new connection.
func (h *host) call() wire.Guard {
	guard, _ := h.Guard(&conn{})
	guard.Enter()
	return guard
}

type conn struct {
	idle   atomic.Bool
	server engine.Server
}

func (c *conn) Idle() bool            { return c.idle.Load() }
func (c *conn) Server() engine.Server { return c.server }

// frozen is a server that never answers, whatever the host's reply.
var frozen = engine.Server{BootID: "frozen"}

// witnessed is a server that answers on the pool's connections.
var witnessed = engine.Server{BootID: "witnessed"}

type prober struct {
	*host
	server engine.Server
}

func (p prober) Probe(ctx context.Context, _ engine.ProbeRequest) (engine.Answer, error) {
	if p.server == frozen {
		return engine.Answer{}, silent(ctx, 0)
	}
	return engine.Answer{}, p.reply(ctx, p.note(&p.probes))
}

func (p prober) Close() { p.note(&p.closed) }

func watch(t *testing.T, cfg efm.Config, reply reply, test func(*testing.T, *host)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		h := &host{reply: reply, began: time.Now()}
		h.Monitor = efm.NewMonitor(cfg, wiring.EFM{
			Prober:     func(s engine.Server) engine.Prober { h.note(&h.opened); return prober{h, s} },
			Witness:    func(_ context.Context, s engine.Server) bool { return s == witnessed },
			Stalled:    func() { h.note(&h.stalls) },
			StallAfter: second,
			Unhealthy:  func(s engine.Server, err error) { h.cause, h.aborted = err, s; h.note(&h.aborts) },
		})
		defer h.Close()
		test(t, h)
	})
}

func seconds(list ...time.Duration) []time.Duration {
	for i := range list {
		list[i] *= second
	}
	return list
}

func TestCountUnansweredProbesAbort(t *testing.T) {
	for name, reply := range map[string]reply{
		"silent": silent, "unreachable": failing(errors.New("no route")), "never returning": after(time.Hour, nil),
	} {
		t.Run(name, func(t *testing.T) {
			watch(t, efm.Config{}, reply, func(t *testing.T, h *host) {
				h.call()
				assert.Empty(t, h.until(30*second-1).opened)
				assert.Empty(t, h.until(45*second-1).aborts)
				got := h.until(45 * second)
				assert.Equal(t, seconds(45), got.aborts)
				assert.Equal(t, seconds(45), got.closed)
				assert.ErrorIs(t, got.cause, efm.ErrHostUnhealthy)
				assert.EqualError(t, got.cause, "the host stopped answering probes: 3 in a row, 5s apart")
			})
		})
	}
}

func TestProbesFollowTheSettingsHoweverManyCallsWait(t *testing.T) {
	cfg := efm.Config{DetectionTime: 10 * second, Interval: 4 * second, Count: 5}
	watch(t, cfg, silent, func(t *testing.T, h *host) {
		for range 100 {
			h.call()
		}
		got := h.until(30 * second)
		assert.Equal(t, seconds(10, 14, 18, 22, 26), got.probes)
		assert.Equal(t, seconds(10), got.opened)
		assert.Equal(t, seconds(30), got.aborts)
	})
}

func TestOneAnswerResetsTheCount(t *testing.T) {
	third := func(ctx context.Context, n int) error {
		if n == 3 {
			return nil
		}
		return silent(ctx, n)
	}
	watch(t, efm.Config{}, third, func(t *testing.T, h *host) {
		h.call()
		got := h.until(60 * second)
		assert.Equal(t, seconds(30, 35, 40, 45, 50, 55), got.probes)
		assert.Equal(t, seconds(60), got.aborts)
	})
}

func TestHostThatAnswersIsLeftAlone(t *testing.T) {
	for name, reply := range map[string]reply{
		"at once":                 answering,
		"after two intervals":     after(12*second, nil),
		"with a refused login":    failing(&engine.Refusal{Err: errors.New("wrong password")}),
		"with too many sessions":  failing(&engine.Refusal{Err: errors.New("full"), Full: true}),
		"just before the verdict": after(15*second-time.Millisecond, nil),
	} {
		t.Run(name, func(t *testing.T) {
			watch(t, efm.Config{}, reply, func(t *testing.T, h *host) {
				h.call()
				got := h.until(5 * time.Minute)
				assert.NotEmpty(t, got.probes)
				assert.Empty(t, got.aborts)
			})
		})
	}
}

func TestFinishedCallEndsTheProbesAndTheCount(t *testing.T) {
	watch(t, efm.Config{}, silent, func(t *testing.T, h *host) {
		guard := h.call()
		h.until(44 * second)
		guard.Exit()
		h.until(50*second - 1)
		guard.Enter()
		got := h.until(95 * second)
		assert.Equal(t, seconds(30, 35, 40, 80, 85, 90), got.probes)
		assert.Equal(t, seconds(95), got.aborts)
	})
}

func TestBusyConnectionIsNotAStuckOne(t *testing.T) {
	watch(t, efm.Config{}, silent, func(t *testing.T, h *host) {
		guard := h.call()
		for range 200 {
			time.Sleep(second / 2)
			guard.Exit()
			guard.Enter()
		}
		assert.Zero(t, h.until(100*second))
	})
}

func TestOverlappingWaitsAreGuardedUntilTheLastEnds(t *testing.T) {
	watch(t, efm.Config{}, silent, func(t *testing.T, h *host) {
		guard := h.call()
		guard.Enter()
		guard.Exit()
		assert.Len(t, h.until(45*second+sweep).aborts, 1)
	})
}

func TestForgottenConnectionIsNotWatched(t *testing.T) {
	watch(t, efm.Config{}, silent, func(t *testing.T, h *host) {
		guard, forget := h.Guard(&conn{})
		guard.Enter()
		forget()
		assert.Zero(t, h.until(time.Minute))
	})
}

func TestStallsAreReportedEvenWhenDisabled(t *testing.T) {
	watch(t, efm.Config{Enabled: new(false)}, silent, func(t *testing.T, h *host) {
		h.call()
		h.call()
		assert.Equal(t, seconds(1, 2, 3), h.until(3*second).stalls)
		got := h.until(2 * time.Minute)
		assert.Empty(t, got.opened)
		assert.Empty(t, got.aborts)
	})
}

func TestIdleMonitorIsDisposedAndStartsAgain(t *testing.T) {
	watch(t, efm.Config{}, answering, func(t *testing.T, h *host) {
		guard := h.call()
		h.until(31 * second)
		guard.Exit()
		assert.Equal(t, seconds(91), h.until(100*second).closed)

		// Only a new goroutine can notice this call between two of the old one's sweeps.
		restart := 100*second + sweep/3
		h.until(restart)
		guard.Enter()
		assert.Equal(t, []time.Duration{30 * second, restart + 30*second}, h.until(restart+31*second).opened)
	})
}

func TestCallAtTheMomentOfDisposalIsGuarded(t *testing.T) {
	cfg := efm.Config{DetectionTime: second, Interval: second, Count: 1, DisposalTime: second}
	for range 200 {
		watch(t, cfg, silent, func(t *testing.T, h *host) {
			guard := h.call()
			h.until(1)
			guard.Exit()
			time.Sleep(sweep + second - 1)
			guard.Enter()
			require.Len(t, h.until(3*second+2*sweep).aborts, 1)
		})
	}
}

func TestCloseEndsAProbeInFlight(t *testing.T) {
	watch(t, efm.Config{}, after(time.Hour, nil), func(t *testing.T, h *host) {
		h.call()
		h.until(31 * second)
		h.Close()
		h.call()
		got := h.until(time.Hour)
		assert.Equal(t, seconds(31), got.closed)
		assert.Equal(t, seconds(30), got.probes)
		assert.Empty(t, got.aborts)
	})
}

func TestGuardingAllocatesNothing(t *testing.T) {
	watch(t, efm.Config{}, answering, func(t *testing.T, h *host) {
		guard := h.call()
		h.until(0)
		assert.Zero(t, testing.AllocsPerRun(1000, func() {
			guard.Exit()
			guard.Enter()
		}))
	})
}

func TestAReadOnAParkedConnectionIsNoCall(t *testing.T) {
	watch(t, efm.Config{}, silent, func(t *testing.T, h *host) {
		c := &conn{}
		idle := &c.idle
		idle.Store(true)
		guard, _ := h.Guard(c)
		guard.Enter()
		got := h.until(50 * second)
		assert.Empty(t, got.stalls)
		assert.Empty(t, got.probes)

		idle.Store(false)
		assert.Equal(t, seconds(95), h.until(100*second).aborts)
	})
}

func TestEachServerBehindANameIsJudgedByItself(t *testing.T) {
	watch(t, efm.Config{}, answering, func(t *testing.T, h *host) {
		h.call()
		guard, _ := h.Guard(&conn{server: frozen})
		guard.Enter()
		got := h.until(46 * second)
		assert.Len(t, got.aborts, 1)
		assert.Equal(t, frozen, got.aborted)
	})
}

func TestServerThatAnswersOnlyOnOpenConnectionsIsSpared(t *testing.T) {
	watch(t, efm.Config{Count: 1}, silent, func(t *testing.T, h *host) {
		guard, _ := h.Guard(&conn{server: witnessed})
		guard.Enter()
		got := h.until(10 * time.Minute)
		assert.NotEmpty(t, got.probes)
		assert.Empty(t, got.aborts)
	})
}
