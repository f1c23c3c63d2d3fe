package hostpool_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

const (
	conns    = 8
	callTime = 40 * ms
	patience = 500 * ms
	capacity = 200 // calls a second
)

// traffic plays callers, and counts what becomes of them.
type traffic struct {
	*rig
	sync.WaitGroup
	answered, cutOff, turnedAway atomic.Int64
}

func withTraffic(t *testing.T, test func(*testing.T, *traffic)) {
	withPool(t, limits(conns), func(t *testing.T, r *rig) {
		r.makeIdle(conns)
		test(t, &traffic{rig: r})
	})
}

// call holds a connection for the given time, or until ctx ends.
func (f *traffic) call(ctx context.Context, takes time.Duration) bool {
	c, err := f.Acquire(ctx, &borrower{name: "Orders"}, time.Now(), time.Now().Add(acquireTimeout))
	if err != nil {
		f.turnedAway.Add(1)
		return false
	}
	defer c.Release()
	c.Expect(engine.OnInterrupt{Recover: true})
	if err := task.Sleep(ctx, takes); err != nil {
		c.Transport.Interrupt(err)
		f.cutOff.Add(1)
		return false
	}
	f.answered.Add(1)
	return true
}

func (f *traffic) callWithin(limit, takes time.Duration) bool {
	ctx, cancel := context.WithTimeout(f.t.Context(), limit)
	defer cancel()
	return f.call(ctx, takes)
}

// arrive starts callers at random moments, load times as many as the pool can serve.
func (f *traffic) arrive(load float64, length time.Duration, caller func()) {
	random := seed.Rand(f.t, 2)
	for end := time.Now().Add(length); time.Now().Before(end); {
		f.Go(caller)
		time.Sleep(time.Duration(random.ExpFloat64() / (load * capacity) * float64(time.Second)))
	}
}

func TestOverloadedPoolServesItsCapacity(t *testing.T) {
	const length = 5 * time.Second
	for name, tc := range map[string]struct {
		caller    func(*traffic)
		maxCutOff int64
	}{
		"deadline": {func(f *traffic) { f.callWithin(patience, callTime) }, 0},
		"hang-up": {func(f *traffic) {
			ctx, cancel := context.WithCancel(f.t.Context())
			defer time.AfterFunc(patience, cancel).Stop()
			f.call(ctx, callTime)
		}, 40},
	} {
		for _, load := range []float64{1.2, 2, 10} {
			t.Run(fmt.Sprint(name, " ", load), func(t *testing.T) {
				withTraffic(t, func(t *testing.T, f *traffic) {
					f.arrive(load, length, func() { tc.caller(f) })
					assert.GreaterOrEqual(t, f.answered.Load(), int64(0.95*capacity*length.Seconds()))
					f.Wait()
					assert.LessOrEqual(t, f.cutOff.Load(), tc.maxCutOff)
					assert.EqualValues(t, conns, f.Stats().Dials)
				})
			})
		}
	}
}

func TestServerThatSlowsDownIsStillUsedToTheFull(t *testing.T) {
	for _, slow := range []time.Duration{100 * ms, 400 * ms} {
		withTraffic(t, func(t *testing.T, f *traffic) {
			f.arrive(2, time.Second, func() { f.callWithin(patience, ms) })
			f.Wait()
			require.Zero(t, f.turnedAway.Load()+f.cutOff.Load())
			f.answered.Store(0)
			f.arrive(1, 10*time.Second, func() { f.callWithin(patience, slow) })
			assert.GreaterOrEqual(t, float64(f.answered.Load()), 0.85*conns*10/slow.Seconds())
			f.Wait()
		})
	}
}

func TestBurstThatDrainsInTimeFailsNobody(t *testing.T) {
	t.Run("with no time to spare", func(t *testing.T) {
		withTraffic(t, func(t *testing.T, f *traffic) {
			for range 12 * conns {
				f.Go(func() { assert.True(t, f.callWithin(12*callTime+ms, callTime)) })
			}
			f.Wait()
		})
	})
	t.Run("behind much slower calls", func(t *testing.T) {
		withTraffic(t, func(t *testing.T, f *traffic) {
			for range 8 * conns {
				f.Go(func() { f.call(t.Context(), 400*ms) })
			}
			pass(7*400*ms + ms)
			for range 100 {
				f.Go(func() { assert.True(t, f.callWithin(patience, ms)) })
			}
			f.Wait()
		})
	})
}

func TestCallerWithNoDeadlineIsNotStarved(t *testing.T) {
	for _, mayCancel := range []bool{false, true} {
		withTraffic(t, func(t *testing.T, f *traffic) {
			f.Go(func() { f.arrive(10, 3*time.Second, func() { f.callWithin(patience, callTime) }) })
			pass(time.Second)
			ctx := context.Background()
			if mayCancel {
				ctx = t.Context()
			}
			began := time.Now()
			assert.True(t, f.call(ctx, callTime))
			assert.Less(t, time.Since(began), 2*patience+2*callTime)
			f.Wait()
		})
	}
}

// Serving the newest first for good would starve most of a fixed set of workers.
func TestWorkersAllGetTheirTurnAgainAfterAStall(t *testing.T) {
	withTraffic(t, func(t *testing.T, f *traffic) {
		for worker := range 64 {
			f.Go(func() {
				time.Sleep(time.Duration(worker) * ms)
				for time.Since(f.began) < 6*time.Second {
					takes := callTime
					if at := time.Since(f.began); at > time.Second && at < 2*time.Second {
						takes = time.Second
					}
					if !f.callWithin(patience, takes) {
						assert.Less(t, time.Since(f.began), 4*time.Second)
						time.Sleep(ms)
					}
				}
			})
		}
		f.Wait()
		assert.Positive(t, f.turnedAway.Load())
	})
}

func (r *rig) overloadReports() []waitqueue.OverloadReport {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.overloads)
}

func TestOverloadIsReportedOnceAsItBeginsAndOnceAsItEnds(t *testing.T) {
	withTraffic(t, func(t *testing.T, f *traffic) {
		f.change(func(h *hoststate.Host) { h.Silent = true }) // its probes crawl too
		f.arrive(2, 5*time.Second, func() { f.callWithin(patience, callTime) })
		assert.NotZero(t, f.Stats().OverloadedSince)
		require.Len(t, f.overloadReports(), 1)
		f.arrive(0.5, 4*time.Second, func() { f.callWithin(patience, callTime) })
		f.Wait()
		assert.Zero(t, f.Stats().OverloadedSince)
		reports := f.overloadReports()
		require.Len(t, reports, 2)
		assert.True(t, reports[1].Ended)
		assert.EqualValues(t, f.turnedAway.Load(), reports[1].TurnedAway)
	})
}

func TestWaitsAreNoOverload(t *testing.T) {
	for name, cause := range map[string]func(*traffic){
		"of one caller": func(f *traffic) {
			for range conns + 1 {
				f.Go(func() { f.callWithin(patience, time.Second) })
			}
		},
		"on a silent host": func(f *traffic) {
			for range conns {
				f.Go(func() { f.call(f.t.Context(), 3*time.Second) })
			}
			f.change(func(h *hoststate.Host) { h.Silent = true })
			f.arrive(2, 2*time.Second, func() { f.callWithin(patience, ms) })
		},
		"for a login": func(f *traffic) {
			f.driver.SetLogin(2*time.Second, nil)
			f.become(hoststate.Writer)
			f.arrive(1, time.Second, func() { f.callWithin(patience, ms) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			withTraffic(t, func(t *testing.T, f *traffic) {
				cause(f)
				f.Wait()
				pass(time.Minute)
				assert.Positive(t, f.turnedAway.Load()+f.cutOff.Load())
				assert.Empty(t, f.overloadReports())
			})
		})
	}
}

func TestOverloadLastsForAsLongAsNothingIsServed(t *testing.T) {
	withTraffic(t, func(t *testing.T, f *traffic) {
		var leaked []*hostpool.Conn
		for range conns {
			leaked = append(leaked, f.take())
		}
		f.callWithin(patience, ms)
		turnedAway := time.Now()
		pass(time.Hour)
		assert.Equal(t, turnedAway, f.Stats().OverloadedSince, "one caller is enough")
		require.Len(t, f.overloadReports(), 1)
		assert.Equal(t, "Orders (8)", f.overloadReports()[0].Holders)

		leaked[0].Release()
		pass(time.Second)
		assert.Zero(t, f.Stats().OverloadedSince)
		assert.Len(t, f.overloadReports(), 2)
	})
}

// Clients that each wait for their answer are turned away in waves, with a long calm in between.
func TestOverloadDoesNotEndBetweenWaves(t *testing.T) {
	const wave = 5 * time.Second
	for name, quickCalls := range map[string]bool{"no call is answered": false, "a few are": true} {
		t.Run(name, func(t *testing.T) {
			withTraffic(t, func(t *testing.T, f *traffic) {
				for client := range 4 * conns {
					f.Go(func() {
						for time.Since(f.began) < 10*wave {
							switch {
							case client >= conns:
								f.callWithin(wave, time.Hour)
							case quickCalls && client == 0:
								f.callWithin(time.Hour, 9*wave/8)
							default:
								f.callWithin(10*wave, time.Hour)
							}
						}
					})
				}
				pass(9 * wave)
				assert.Len(t, f.overloadReports(), 1)
				f.Wait()
				pass(wave)
				assert.Len(t, f.overloadReports(), 2)
			})
		})
	}
}
