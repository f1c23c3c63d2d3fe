package workload

import (
	"sync"
	"time"
)

// stallMeter adds up the time for which the process could not run, so that a
// starved machine does not make a call look late.
type stallMeter struct {
	mu   sync.Mutex
	sum  time.Duration
	beat time.Time
}

const (
	heartbeat = 10 * time.Millisecond
	// usualGap is the longest time between heartbeats that is no stall.
	usualGap = 3 * heartbeat
)

func (m *stallMeter) start() (stop func()) {
	m.beat = time.Now()
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		for tick := time.Tick(heartbeat); ; m.total() {
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	return func() { close(done); wg.Wait() }
}

// total counts as a heartbeat, so it includes a stall that has only just ended.
// It is zero unless the meter has been started.
func (m *stallMeter) total() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if now := time.Now(); !m.beat.IsZero() {
		m.sum, m.beat = m.sum+max(0, now.Sub(m.beat)-usualGap), now
	}
	return m.sum
}
