package pgxpoolview

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
)

// Holder holds the pgxpool of an alias, once someone has asked for it. The zero Holder is ready
// for use, and it is safe for concurrent use.
type Holder struct {
	mu      sync.Mutex // held while one is made
	current atomic.Pointer[aliasPool]
}

// Get returns the alias's pgxpool. It makes one if there is none, or that has been closed.
func (s *Holder) Get(alias Alias) (*pgxpool.Pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := alias.Binding()
	if err := b.Ended(); err != nil {
		return nil, err
	}
	p := s.current.Load()
	if p == nil || p.ctx.Err() != nil {
		var err error
		if p, err = newAliasPool(alias, b); err != nil {
			return nil, fmt.Errorf("standfast: alias %q: %w", b.Borrower().Name(), err)
		}
		s.current.Store(p)
	}
	return p.Pool, nil
}

// ReleaseWaiters ends the acquires that are under way with err, unless that is nil.
func (s *Holder) ReleaseWaiters(err error) {
	if p := s.current.Load(); p != nil && err != nil {
		p.gate.releaseWaiters(err)
	}
}

// Reset closes the idle connections now, and the others when they are released.
func (s *Holder) Reset() {
	if p := s.current.Load(); p != nil {
		p.Reset()
	}
}

// Close waits until the connections have been released, but at most for grace after abort has
// been closed. The alias must have ended, or Get would make a new pgxpool.
func (s *Holder) Close(abort <-chan struct{}, grace time.Duration) {
	s.mu.Lock()
	p := s.current.Load()
	s.mu.Unlock()
	if p == nil {
		return
	}
	closed := make(chan struct{})
	go func() { // pgxpool has no way to give up a connection that is never released
		p.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-abort:
		select {
		case <-closed:
		case <-time.After(grace):
		}
	}
}
