package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/discovery/rds"
	"github.com/standfast-db/standfast/internal/discovery/resolve"
	"github.com/standfast-db/standfast/internal/phrase"
)

// stragglerGrace bounds Close's wait for a callback that ignores its context.
const stragglerGrace = time.Second

// Registry holds the pools and aliases of one configuration. It is safe for
// concurrent use.
type Registry struct {
	options *options
	// resolver outlives a reload, which may come while DNS is down.
	resolver     *resolve.Resolver
	events       *events
	waits        waitObservers
	state        atomic.Pointer[state]
	closing      context.Context // ends when Close begins
	startClosing context.CancelFunc
	abort        chan struct{} // closed when Close stops draining
	closed       chan struct{} // closed when Close has finished
	wg           sync.WaitGroup

	mu       sync.Mutex         // serialises Reload, Restart and the start of Close
	handles  map[string]*handle // by folded name, removed aliases included
	clusters uint64             // started so far

	retiredMu sync.Mutex // guards the fields below
	// retired are the clusters that wait for their callers to give their connections back.
	retired []*cluster
	aborts  []error
}

// state is one configuration in force. It is never modified.
type state struct {
	cfg alias.Config
	// clusters has the cluster that serves each pool. During a takeover another one runs beside it.
	clusters  map[string]*cluster
	takeovers map[string]*takeover
	// aliases holds each alias under its own name and under its folded one.
	aliases map[string]*handle
	closed  bool
}

// latest returns the cluster that has a pool's latest settings, or nil.
func (s *state) latest(name string) *cluster {
	if t := s.takeovers[name]; t != nil {
		return t.next
	}
	return s.clusters[name]
}

// specs returns the latest of each pool.
func (s *state) specs() map[string]*poolSpec {
	specs := map[string]*poolSpec{}
	for name := range s.clusters {
		specs[name] = s.latest(name).poolSpec
	}
	return specs
}

// running returns every cluster that has not been retired.
func (s *state) running() (all []*cluster) {
	for name := range s.clusters {
		if t := s.takeovers[name]; t != nil {
			all = append(all, t.old)
		}
		all = append(all, s.latest(name))
	}
	return all
}

// Open checks cfg and starts the monitors. It does not wait for a database, and
// succeeds while they are down.
func Open(cfg alias.Config, opts ...Option) (*Registry, error) {
	o := &options{}
	for _, opt := range opts {
		opt(o)
	}
	if o.logger == nil {
		o.logger = slog.Default()
	}
	r := &Registry{options: o, handles: map[string]*handle{}, abort: make(chan struct{}), closed: make(chan struct{})}
	r.resolver = resolve.New(rds.GreenLookup(o.machine.Lookup))
	r.closing, r.startClosing = context.WithCancel(context.Background())
	r.state.Store(&state{})
	cfg, specs, err := r.check(cfg)
	if err != nil {
		return nil, err
	}
	if err := o.checkPoolNames(cfg); err != nil {
		return nil, err
	}
	r.events = newEvents(o.logger)
	r.apply(cfg, specs, "")
	return r, nil
}

var defaultRegistry atomic.Pointer[Registry]

// SetDefault makes reg the registry behind [Get].
func SetDefault(reg *Registry) { defaultRegistry.Store(reg) }

// Get returns an alias of the default registry. See [Registry.Get].
func Get(name string) (*DB, error) { return defaultRegistry.Load().Get(name) }

// Get returns the handle of a functional alias, whatever the state of its
// database. Letter case does not matter. For a name spelt as in the
// configuration it takes no lock and does not allocate.
func (r *Registry) Get(name string) (*DB, error) {
	h, err := r.find(name)
	if err != nil {
		return nil, err
	}
	return h.db.Load(), nil
}

func (r *Registry) find(name string) (*handle, error) {
	if r == nil {
		return nil, errors.New("standfast: there is no registry; call pool.Open, and pool.SetDefault for pool.Get")
	}
	s := r.state.Load()
	if s.closed {
		return nil, fmt.Errorf("standfast: %w", ErrClosed)
	}
	if h := s.aliases[name]; h != nil {
		return h, nil
	}
	if h := s.aliases[fold(name)]; h != nil {
		return h, nil
	}
	names := slices.Sorted(maps.Keys(s.cfg.Aliases))
	if near, ok := phrase.Closest(name, names); ok {
		return nil, fmt.Errorf("standfast: %w %q; did you mean %q?", ErrUnknownAlias, name, near)
	}
	if _, ok := s.cfg.Pools[name]; ok {
		return nil, fmt.Errorf("standfast: %w %q; that is a pool, so ask for one of its functional aliases", ErrUnknownAlias, name)
	}
	if len(names) > 10 {
		names = append(names[:10], "…")
	}
	return nil, fmt.Errorf("standfast: %w %q; the aliases are [%s]", ErrUnknownAlias, name, strings.Join(names, ", "))
}

func fold(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

// Close refuses new calls, releases those that wait, and lets those in flight
// finish until ctx ends. Then it aborts them, and says so in its error. When it
// returns, no connection or goroutine is left.
func (r *Registry) Close(ctx context.Context) error {
	if !r.beginClose() {
		select {
		case <-r.closed:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	defer close(r.closed)
	done := make(chan struct{})
	go func() {
		r.wg.Wait()
		r.resolver.Close()
		close(done)
	}()
	var errs []error
	select {
	case <-done:
	case <-ctx.Done():
		close(r.abort)
		select {
		case <-done:
		case <-time.After(stragglerGrace):
			errs = append(errs, errors.New("standfast: a dialer, hook or other callback has not returned"))
		}
	}
	for _, h := range r.handles {
		_ = h.db.Load().DB.Close() // it holds no physical connection that could fail to close
	}
	r.events.close(ctx)
	r.retiredMu.Lock()
	defer r.retiredMu.Unlock()
	if errs = append(errs, r.aborts...); len(errs) > 0 {
		return fmt.Errorf("%w (%w)", errors.Join(errs...), ctx.Err())
	}
	return nil
}

func (r *Registry) beginClose() (first bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := *r.state.Load()
	if s.closed {
		return false
	}
	s.closed = true
	r.state.Store(&s)
	for _, h := range r.handles {
		h.end(fmt.Errorf("standfast: %w", ErrClosed))
		r.wg.Go(func() { h.pgxpool.Close(r.abort, pgxpoolGrace) })
	}
	r.startClosing()
	for _, c := range s.running() {
		r.retire(c)
	}
	return true
}

// retire shuts a cluster down in the background, once its calls have finished.
func (r *Registry) retire(c *cluster) {
	r.retiredMu.Lock()
	defer r.retiredMu.Unlock()
	r.retired = append(r.retired, c)
	r.wg.Go(func() {
		err := c.close(r.closing, r.abort)
		r.retiredMu.Lock()
		defer r.retiredMu.Unlock()
		r.retired = slices.DeleteFunc(r.retired, func(other *cluster) bool { return other == c })
		if err != nil {
			r.aborts = append(r.aborts, err)
		}
	})
}
