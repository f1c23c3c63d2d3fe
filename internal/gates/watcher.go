package gates

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/internal/roster"
)

// Watcher trips and clears the gates of all aliases that share a pool and a
// mode. It lives on the topology monitor's probes, so it has no connection or
// goroutine of its own.
type Watcher struct {
	patience time.Duration
	changed  func(cause error)
	trip     atomic.Pointer[trip]

	mu       sync.Mutex // guards the fields below
	health   roster.Health
	cause    error
	vacantAt time.Time
	timer    *time.Timer
	closed   bool
}

type trip struct {
	since time.Time
	cause error
}

// NewWatcher returns a watcher that is not tripped. Hosts that all answer in
// the wrong role, as in a switchover, trip it only after patience. It calls
// changed with the cause of each trip, and with nil when it clears; changed
// must not call the watcher.
func NewWatcher(patience time.Duration, changed func(cause error)) *Watcher {
	return &Watcher{patience: patience, changed: changed}
}

// Observe tells the watcher how well its mode is served, and if badly, why.
func (w *Watcher) Observe(health roster.Health, cause error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.health, w.cause = health, cause
	if health == roster.Served || health == roster.Refused {
		w.vacantAt = time.Time{}
	} else if health == roster.Vacant && w.vacantAt.IsZero() {
		w.vacantAt = time.Now()
	}
	w.judge()
}

func (w *Watcher) judge() {
	if w.timer != nil {
		w.timer.Stop()
	}
	now, current := time.Now(), w.trip.Load()
	left := w.patience - now.Sub(w.vacantAt)
	switch {
	case w.closed:
	case w.health == roster.Served:
		if current != nil {
			w.trip.Store(nil)
			w.changed(nil)
		}
	case current != nil:
		w.trip.Store(&trip{current.since, w.cause})
	case w.health == roster.Outage, w.health == roster.Vacant && left <= 0:
		w.trip.Store(&trip{now, w.cause})
		w.changed(w.cause)
	case w.health == roster.Vacant:
		w.timer = time.AfterFunc(left, func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.judge()
		})
	}
}

// Hold runs do while the gates cannot change. do must not call the watcher.
func (w *Watcher) Hold(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

// Close stops the watcher. Its gates stay as they are.
func (w *Watcher) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	w.judge()
}

// Gate stands in front of one alias. A nil Gate is always open.
type Gate struct {
	watcher *Watcher
	alias   string
	cached  atomic.Pointer[verdict]
}

type verdict struct {
	trip *trip
	err  failfast.TrippedError
}

// Gate returns a gate for the named alias.
func (w *Watcher) Gate(alias string) *Gate { return &Gate{watcher: w, alias: alias} }

// Err returns a *TrippedError while the gate is shut. It takes no lock, and
// allocates once per trip.
func (g *Gate) Err() error {
	if g == nil {
		return nil
	}
	t := g.watcher.trip.Load()
	if t == nil {
		return nil
	}
	v := g.cached.Load()
	if v == nil || v.trip != t {
		v = &verdict{t, failfast.TrippedError{Alias: g.alias, Since: t.since, Cause: t.cause}}
		g.cached.Store(v)
	}
	return &v.err
}
