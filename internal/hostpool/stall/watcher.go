// Package stall finds out why calls hang on a host that answers: for a lock, for a synchronous
// standby, or because the work is slow. It only reports, and never touches a call.
package stall

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	// MinAfter is the least time for which a call must hang to count as stalled.
	MinAfter = 2 * time.Second
	// lookEvery is the time between two looks at the pool, which need no I/O.
	lookEvery = 500 * time.Millisecond
	// askEvery is the least time between two questions to the server. About the same calls it doubles, up to longestPause.
	askEvery     = 5 * time.Second
	longestPause = 40 * time.Second
	// comeBack is how soon a client that has given up is taken to make its next call.
	comeBack = 2 * time.Second
)

// Pool is the part of a hostpool.Pool that a Watcher reads.
type Pool interface {
	Holds() []hostpool.Hold
	Stats() hostpool.Stats
	Unresponsive() bool
	AskWaits(context.Context, *hostpool.Conn, engine.WaitsQuery) (engine.Waits, error)
}

// Config is what a Watcher needs from its owner.
type Config struct {
	Pool Pool
	// After is how long a call must hang to count as stalled. It is raised to MinAfter.
	After time.Duration
	// Began is called when a stall has been explained, and again only if a graver cause is found.
	Began func(Finding)
	// Ended follows it, with the length of the stall.
	Ended func(lasted time.Duration)
}

// Watcher looks after one host. It has a goroutine only from a Notice until all is calm again. It
// is safe for concurrent use.
type Watcher struct {
	cfg     Config
	ctx     context.Context
	cancel  context.CancelFunc
	wg      sync.WaitGroup
	finding atomic.Pointer[Finding]

	mu               sync.Mutex // guards the fields below
	running, noticed bool
}

// NewWatcher returns a Watcher that has no goroutine yet.
func NewWatcher(cfg Config) *Watcher {
	w := &Watcher{cfg: cfg}
	w.cfg.After = max(cfg.After, MinAfter)
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w
}

// Notice is a hint that calls may stall: one has waited long, or has been cut off by its context.
func (w *Watcher) Notice() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.noticed = true; !w.running && w.ctx.Err() == nil {
		w.running = true
		w.wg.Go(w.run)
	}
}

// Finding returns the stall that is under way, or nil.
func (w *Watcher) Finding() *Finding { return w.finding.Load() }

// Close ends the goroutine, and with it any stall.
func (w *Watcher) Close() {
	w.mu.Lock()
	w.cancel()
	w.mu.Unlock()
	w.wg.Wait()
}

func (w *Watcher) run() {
	signs, e := signs{after: w.cfg.After}, episode{Watcher: w}
	for busyAt := time.Now(); ; {
		now := time.Now()
		found := signs.read(now, w.cfg.Pool.Holds(), w.cfg.Pool.Stats())
		e.step(now, found)
		if w.takeNotice() || len(found.calls) > 0 || !e.since.IsZero() {
			busyAt = now
		}
		if now.Sub(busyAt) >= 2*w.cfg.After && w.retire() {
			return
		}
		pause := lookEvery
		if found.cutOff() && len(found.calls) == 0 && e.answer == nil { // or it could keep step with clients that have just begun
			pause /= 10
		}
		if task.Sleep(w.ctx, pause) != nil {
			e.end()
			return
		}
	}
}

func (w *Watcher) takeNotice() (noticed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	noticed, w.noticed = w.noticed, false
	return noticed
}

// retire reports whether the goroutine may end, as it may unless there has just been a Notice.
func (w *Watcher) retire() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = w.noticed
	return !w.running
}
