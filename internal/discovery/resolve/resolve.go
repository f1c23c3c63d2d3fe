// Package resolve looks up host names, and keeps the last good answer for when DNS
// is slow or down.
package resolve

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// freshWait is how long a look-up may take before the last answer is used instead.
	freshWait = 100 * time.Millisecond
	// maxNames bounds the names that are remembered.
	maxNames = 4096
)

// LookupFunc returns the addresses of a host name.
type LookupFunc func(ctx context.Context, host string) ([]string, error)

// System asks the system's resolver.
func System(ctx context.Context, host string) ([]string, error) {
	found, err := net.DefaultResolver.LookupIPAddr(ctx, host) // LookupHost would not return when ctx is cancelled
	var addrs []string
	for _, addr := range found {
		addrs = append(addrs, addr.String())
	}
	return addrs, err
}

// Resolver is safe for concurrent use.
type Resolver struct {
	lookup  LookupFunc
	expires func(host string) bool
	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	wg      sync.WaitGroup

	mu    sync.Mutex // guards names and their fields
	names map[string]*name
}

type name struct {
	addrs []string // the last good answer
	query *query   // in flight, or nil
}

type query struct {
	began time.Time
	done  chan struct{}
	addrs []string
	err   error
}

// New returns a resolver. expires reports whether a name is one that is meant to go
// away, so that "no such host" is an answer and not a failure.
func New(lookup LookupFunc, expires func(host string) bool) *Resolver {
	r := &Resolver{lookup: lookup, expires: expires, names: map[string]*name{}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Lookup returns the addresses of host, which the caller must not change. It asks
// each time, so that a name that moves is followed at once. If that fails or is slow
// it returns the last good answer, and a slow look-up goes on for the next caller.
func (r *Resolver) Lookup(ctx context.Context, host string) ([]string, error) {
	if _, err := netip.ParseAddr(host); err == nil {
		return []string{host}, nil
	}
	q, last := r.start(host)
	var tooSlow <-chan time.Time
	if last != nil {
		timer := time.NewTimer(freshWait - time.Since(q.began))
		defer timer.Stop()
		tooSlow = timer.C
	}
	select {
	case <-q.done:
		return q.addrs, q.err
	case <-tooSlow:
		return last, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// start returns the look-up of host that is in flight, and the last good answer.
func (r *Resolver) start(host string) (*query, []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	n := r.names[host]
	if n == nil {
		if len(r.names) >= maxNames {
			clear(r.names)
		}
		n = &name{}
		r.names[host] = n
	}
	if n.query != nil {
		return n.query, n.addrs
	}
	q := &query{began: time.Now(), done: make(chan struct{})}
	if r.ctx.Err() != nil {
		q.err = net.ErrClosed
		close(q.done)
		return q, nil
	}
	n.query = q
	r.wg.Go(func() { r.run(host, n, q) })
	return q, n.addrs
}

func (r *Resolver) run(host string, n *name, q *query) {
	defer close(q.done)
	q.addrs, q.err = r.lookup(r.ctx, host)
	failure, _ := errors.AsType[*net.DNSError](q.err)
	if failure != nil && failure.IsTimeout { // which may only mean that this process was paused
		q.addrs, q.err = r.lookup(r.ctx, host)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	n.query = nil
	switch {
	case q.err == nil:
		n.addrs = q.addrs
	case failure != nil && failure.IsNotFound && r.expires(host):
		n.addrs = nil
	case n.addrs != nil:
		q.addrs, q.err = n.addrs, nil
	}
}

// Close ends the look-ups in flight.
func (r *Resolver) Close() {
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.wg.Wait()
}
