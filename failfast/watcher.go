package failfast

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/wiring"
)

// Watcher trips and clears the gates of all aliases that share a pool and a
// mode. It goes by the topology monitor's probes, so it has no connection or
// goroutine of its own. It is safe for concurrent use.
//
// It is wiring for package pool. Applications do not use it.
type Watcher struct {
	pool wiring.FailFast
	trip atomic.Pointer[trip] // nil while the gates are open

	mu             sync.Mutex // guards the fields below, and changes to trip
	availability   wiring.Availability
	cause          error
	wrongRoleSince time.Time
	timer          *time.Timer // ends the wait for a switchover
	closed         bool
}

type trip struct {
	since time.Time
	cause error
}

// NewWatcher is wiring for package pool. The watcher starts with its gates open.
func NewWatcher(pool wiring.FailFast) *Watcher { return &Watcher{pool: pool} }

// Observe tells the watcher whether its mode has a host, and if not, why.
func (w *Watcher) Observe(availability wiring.Availability, cause error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.availability, w.cause = availability, cause
	switch {
	case availability == wiring.Available, availability == wiring.Refused:
		w.wrongRoleSince = time.Time{}
	case availability == wiring.WrongRole && w.wrongRoleSince.IsZero():
		w.wrongRoleSince = time.Now()
	}
	w.update()
}

// update trips or clears the gates. w.mu is held.
func (w *Watcher) update() {
	if w.timer != nil {
		w.timer.Stop()
	}
	now, current := time.Now(), w.trip.Load()
	left := w.pool.WrongRoleWait - now.Sub(w.wrongRoleSince)
	switch {
	case w.closed:
	case w.availability == wiring.Available:
		if current != nil {
			w.trip.Store(nil)
			w.pool.Changed(nil)
		}
	case current != nil: // still tripped, perhaps for another cause
		w.trip.Store(&trip{current.since, w.cause})
	case w.availability == wiring.WrongRole && left > 0:
		w.timer = time.AfterFunc(left, func() { w.WithLock(w.update) })
	case w.availability == wiring.WrongRole, w.availability == wiring.Outage:
		w.trip.Store(&trip{now, w.cause})
		w.pool.Changed(w.cause)
	}
}

// Gate returns the gate of the named alias. Asking it takes no lock, and
// allocates once per trip.
func (w *Watcher) Gate(alias string) wiring.Gate {
	type cachedError struct {
		trip *trip
		err  TrippedError
	}
	var cache atomic.Pointer[cachedError]
	return func() error {
		t := w.trip.Load()
		if t == nil {
			return nil
		}
		cached := cache.Load()
		if cached == nil || cached.trip != t {
			cached = &cachedError{t, TrippedError{Alias: alias, Since: t.since, Cause: t.cause}}
			cache.Store(cached)
		}
		return &cached.err
	}
}

// WithLock runs do while the gates cannot change. do must not call the watcher.
func (w *Watcher) WithLock(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

// Close stops the watcher. Its gates stay as they are.
func (w *Watcher) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	w.update()
}
