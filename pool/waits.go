package pool

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Wait is one caller's time in the queue for a connection. Time spent waiting for a
// failover is not reported.
type Wait struct {
	Pool, Alias string
	// Host is empty for a wait at the alias's own max_conns.
	Host     string
	Start    time.Time
	Duration time.Duration
	// TurnedAway is true if the caller's context ended, or it was refused as busy.
	TurnedAway bool
}

// ObserveWaits calls observe at the end of each later wait, until cancel is called. It runs
// on the caller's goroutine and gets the caller's context, so it must be quick, and must not
// panic. Calls that do not wait pay nothing.
func (r *Registry) ObserveWaits(observe func(context.Context, Wait)) (cancel func()) {
	return r.waits.add(observe)
}

type waitObserver struct{ observe func(context.Context, Wait) }

// waitObservers is a list that is read without a lock.
type waitObservers struct {
	mu   sync.Mutex // held while list is replaced
	list atomic.Pointer[[]*waitObserver]
}

func (o *waitObservers) all() []*waitObserver {
	if list := o.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (o *waitObservers) add(observe func(context.Context, Wait)) (remove func()) {
	added := &waitObserver{observe}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.list.Store(new(append(slices.Clone(o.all()), added)))
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.list.Store(new(slices.DeleteFunc(slices.Clone(o.all()), func(other *waitObserver) bool { return other == added })))
	}
}

// Waited implements hostpool.Borrower. The alias's cap calls it too, with no host.
func (b *binding) Waited(ctx context.Context, host dsn.Addr, since time.Time, turnedAway bool) {
	waited := time.Since(since)
	b.handle.waits.Add(1)
	b.handle.waitTime.Add(int64(waited))
	for _, o := range b.handle.waitObservers.all() {
		wait := Wait{Pool: b.cfg.Pool, Alias: b.name, Start: since, Duration: waited, TurnedAway: turnedAway}
		if host != (dsn.Addr{}) {
			wait.Host = host.String()
		}
		o.observe(ctx, wait)
	}
}
