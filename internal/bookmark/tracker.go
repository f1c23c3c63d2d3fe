package bookmark

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/position"
)

// Pool is a pool alias, through any reloads. Its values can be compared.
type Pool interface {
	// Tag is its Mark.Pool.
	Tag() uint32
	// Epoch changes whenever commits may have been lost.
	Epoch() uint64
	// Written returns the writer's position from a query begun after since, or none if it has
	// none. It fails if the writer cannot be asked.
	Written(ctx context.Context, since time.Time) (position.Position, error)
}

// Tracker notes the writes made under one context, and the bookmarks that came with it. It
// is safe for concurrent use.
type Tracker struct {
	mu         sync.Mutex
	pools      map[Pool]*progress
	received   []Mark // never modified in place
	receivedAt time.Time
}

// progress is what a tracker knows of one pool.
type progress struct {
	wroteAt time.Time
	epoch   uint64
	// unseen counts the connections on which its caller may write at any time.
	unseen int
	// position is the writer's, from a query begun after takenFor.
	position position.Position
	takenFor time.Time
	// waitFrom is when a read first waited for the writes up to waitFor.
	waitFrom, waitFor time.Time
}

type trackerKey struct{}

// used spares a program that tracks nothing the search through each call's context.
var used atomic.Bool

// Track returns a context with a tracker, which is that of ctx if it has one.
func Track(ctx context.Context) (context.Context, *Tracker) {
	if t := TrackerOf(ctx); t != nil {
		return ctx, t
	}
	if !used.Load() {
		used.Store(true)
	}
	t := &Tracker{}
	return context.WithValue(ctx, trackerKey{}, t), t
}

// TrackerOf returns nil if ctx has none.
func TrackerOf(ctx context.Context) *Tracker {
	if !used.Load() {
		return nil
	}
	t, _ := ctx.Value(trackerKey{}).(*Tracker)
	return t
}

// Receive adds the marks of a bookmark.
func (t *Tracker) Receive(marks []Mark) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, m := range marks {
		t.received, t.receivedAt = add(t.received, m), time.Now()
	}
}

// of returns the progress of a pool. t.mu is held.
func (t *Tracker) of(pool Pool) *progress {
	if t.pools == nil {
		t.pools = map[Pool]*progress{}
	}
	if t.pools[pool] == nil {
		t.pools[pool] = &progress{}
	}
	return t.pools[pool]
}

// Wrote says that a write may just have committed.
func (t *Tracker) Wrote(pool Pool) { t.WritesUnseen(pool, 0) }

// WritesUnseen is Wrote that also adds to the count of connections on which the caller makes
// calls of its own. While there is one, it may just have written.
func (t *Tracker) WritesUnseen(pool Pool, conns int) {
	epoch := pool.Epoch()
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.of(pool)
	p.wroteAt, p.epoch, p.unseen = time.Now(), epoch, p.unseen+conns
}

// Claims are what reads on one pool may have to see.
type Claims struct {
	// WroteAt is when the latest write ended, or zero. Epoch was the pool's then.
	WroteAt time.Time
	Epoch   uint64
	// Marks came at ReceivedAt, and may be about other pools.
	Marks      []Mark
	ReceivedAt time.Time
}

// Claims returns those on a pool.
func (t *Tracker) Claims(pool Pool) Claims {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := Claims{Marks: t.received, ReceivedAt: t.receivedAt}
	if p := t.pools[pool]; p != nil {
		if c.WroteAt, c.Epoch = p.wroteAt, p.epoch; p.unseen > 0 {
			c.WroteAt = time.Now()
		}
	}
	return c
}

// Written is pool.Written, which it calls only once for the same writes, so that the goal
// of a request does not move.
func (t *Tracker) Written(ctx context.Context, pool Pool, since time.Time) (position.Position, error) {
	t.mu.Lock()
	p := t.of(pool)
	at, taken := p.position, !p.takenFor.Before(since)
	t.mu.Unlock()
	if taken {
		return at, nil
	}
	at, err := pool.Written(ctx, since)
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil && since.After(p.takenFor) {
		p.position, p.takenFor = at, since
	}
	return at, err
}

// WaitingSince returns when a read first began to wait for the claims up to latest. Later
// reads share that wait.
func (t *Tracker) WaitingSince(pool Pool, latest time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.of(pool)
	if latest.After(p.waitFor) {
		p.waitFrom, p.waitFor = time.Now(), latest
	}
	return p.waitFrom
}

// Bookmark returns the text for all that t knows. It fails only if ctx ends.
func (t *Tracker) Bookmark(ctx context.Context) (string, error) {
	t.mu.Lock()
	marks := t.received
	pools := slices.SortedFunc(maps.Keys(t.pools), func(a, b Pool) int { return cmp.Compare(a.Tag(), b.Tag()) })
	t.mu.Unlock()
	var own []Mark
	for _, pool := range pools {
		c := t.Claims(pool)
		if c.WroteAt.IsZero() {
			continue
		}
		// The writer's position also stands for the marks that came before it was taken.
		at, err := t.Written(ctx, pool, Later(c.WroteAt, c.ReceivedAt))
		if err != nil && ctx.Err() != nil {
			return "", fmt.Errorf("standfast: asking the writer for its position: %w", ctx.Err())
		}
		marks = slices.DeleteFunc(slices.Clone(marks), func(m Mark) bool { return m.Pool == pool.Tag() })
		own = add(own, Mark{Pool: pool.Tag(), At: c.WroteAt, Position: at})
	}
	for _, m := range marks {
		own = add(own, m)
	}
	return encode(own), nil
}

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
