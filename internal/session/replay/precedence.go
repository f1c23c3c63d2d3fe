package replay

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// maxYield bounds how long new INSERTs wait for one replay, from when the first of them does.
const maxYield = 500 * time.Millisecond

// Precedence lets the replays of an alias have their keys before new INSERTs draw any. A promoted or
// restarted MySQL server hands out again each key that had not committed, and the first come gets it.
// The zero Precedence is ready for use.
type Precedence struct {
	// count is the length of claims, so that a healthy day needs no lock.
	count  atomic.Int32
	mu     sync.Mutex
	claims map[*claim]struct{}
}

// claim stands for a lost transaction that has yet to get its keys back.
type claim struct {
	of *Precedence
	// server is the BootID of the one that has drawn them. That one will not draw them again.
	server string
	ended  chan struct{}
	// until is zero before anyone has waited. The lock of the Precedence guards it.
	until time.Time
}

func (p *Precedence) claim(server string) *claim {
	c := &claim{of: p, server: server, ended: make(chan struct{})}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.claims == nil {
		p.claims = map[*claim]struct{}{}
	}
	p.claims[c] = struct{}{}
	p.count.Add(1)
	return c
}

func (c *claim) end() {
	p := c.of
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.claims, c)
	p.count.Add(-1)
	close(c.ended)
}

// Claimed reports whether [Precedence.Yield] may have to wait.
func (p *Precedence) Claimed() bool { return p.count.Load() > 0 }

// Yield precedes an INSERT on the server with that BootID. It leaves the caller half of its time.
func (p *Precedence) Yield(ctx context.Context, server string) {
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	for ended, until := range p.pending(server) {
		select {
		case <-ended:
		case <-time.After(time.Until(until)):
		case <-ctx.Done():
			return
		}
	}
}

// pending returns the claims on keys from other servers, and until when each holds.
func (p *Precedence) pending(server string) map[<-chan struct{}]time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	pending := map[<-chan struct{}]time.Time{}
	for c := range p.claims {
		if c.server == server {
			continue
		}
		if c.until.IsZero() {
			c.until = time.Now().Add(maxYield)
		}
		pending[c.ended] = c.until
	}
	return pending
}
