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

	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// Pool is a pool alias, through any reloads. Its values can be compared.
type Pool interface {
	// Tag is its Mark.Pool.
	Tag() uint32
	// Epoch changes whenever commits may have been lost. It is zero once the pool has been removed.
	Epoch() uint64
	// Written returns the writer's position from a query begun after since. It fails if the
	// writer cannot be asked.
	Written(ctx context.Context, since time.Time) (position.Position, error)
}

// Tracker notes the writes made under one context, and holds the bookmarks that came with it.
// It is safe for concurrent use.
type Tracker struct {
	*writes
	// These are never modified, so that a bookmark costs no other request under the same parent context.
	received   []Mark
	receivedAt time.Time
}

// writes are shared by all trackers under one tracked context.
type writes struct {
	mu    sync.Mutex
	pools map[Pool]*progress
}

// progress is what is known of one pool.
type progress struct {
	wroteAt time.Time
	epoch   uint64
	// unseen counts the connections on which the caller may write at any time.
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

// Track returns a context with a tracker that has the marks, and all that the one of ctx has.
func Track(ctx context.Context, marks []Mark) (context.Context, *Tracker) {
	t := TrackerOf(ctx)
	switch {
	case t != nil && len(marks) == 0:
		return ctx, t
	case t != nil:
		t = new(*t)
	default:
		t = &Tracker{writes: &writes{}}
	}
	for _, m := range marks {
		t.received, t.receivedAt = add(t.received, m), time.Now()
	}
	if !used.Load() {
		used.Store(true)
	}
	return WithTracker(ctx, t), t
}

// WithTracker returns a context that has t, or ctx itself if t is nil.
func WithTracker(ctx context.Context, t *Tracker) context.Context {
	if t == nil {
		return ctx
	}
	return context.WithValue(ctx, trackerKey{}, t)
}

// TrackerOf returns nil if ctx has none.
func TrackerOf(ctx context.Context) *Tracker {
	if !used.Load() {
		return nil
	}
	t, _ := ctx.Value(trackerKey{}).(*Tracker)
	return t
}

// of returns the progress of a pool. w.mu is held.
func (w *writes) of(pool Pool) *progress {
	if w.pools == nil {
		w.pools = map[Pool]*progress{}
	}
	if w.pools[pool] == nil {
		w.pools[pool] = &progress{}
	}
	return w.pools[pool]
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
	// Marks came at ReceivedAt, and may be about other pools. They must not be modified.
	Marks      []Mark
	ReceivedAt time.Time
}

// Claims returns those on a pool. They include the writes on a pool that a reload has removed,
// as it may only have been renamed.
func (t *Tracker) Claims(pool Pool) Claims {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := Claims{Marks: t.received, ReceivedAt: t.receivedAt}
	for written, p := range t.pools {
		wroteAt := p.wroteAt
		if p.unseen > 0 {
			wroteAt = time.Now()
		}
		if wroteAt.After(c.WroteAt) && (written == pool || written.Epoch() == 0) {
			c.WroteAt, c.Epoch = wroteAt, p.epoch
		}
	}
	return c
}

// EndOf returns by when the writes of m had ended. Its own time is that of another clock.
func (c Claims) EndOf(m Mark) time.Time {
	if m.At.After(c.ReceivedAt) {
		return c.ReceivedAt
	}
	return m.At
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

// Bookmark returns the text for all that t knows. If ctx ends before a writer has answered, it
// returns an error too.
func (t *Tracker) Bookmark(ctx context.Context) (text string, err error) {
	t.mu.Lock()
	pools := slices.SortedFunc(maps.Keys(t.pools), func(a, b Pool) int { return cmp.Compare(a.Tag(), b.Tag()) })
	t.mu.Unlock()
	var marks []Mark
	passedOn := slices.Clone(t.received)
	for _, pool := range pools {
		if c := t.Claims(pool); !c.WroteAt.IsZero() {
			m, asked := t.mark(ctx, pool, c)
			if !asked && ctx.Err() != nil {
				err = fmt.Errorf("standfast: asking the writer for its position: %w", ctx.Err())
			}
			marks = add(marks, m)
			passedOn = slices.DeleteFunc(passedOn, func(old Mark) bool { return old.Pool == m.Pool })
		}
	}
	for _, m := range passedOn {
		marks = add(marks, m)
	}
	return encode(marks), err
}

// mark returns one that also stands for the pool's received marks, as the writer's position is taken after they came.
func (t *Tracker) mark(ctx context.Context, pool Pool, c Claims) (_ Mark, asked bool) {
	at, err := t.Written(ctx, pool, Later(c.WroteAt, c.ReceivedAt))
	m := Mark{Pool: pool.Tag(), At: c.WroteAt, Position: at}
	for _, old := range c.Marks {
		if old.Pool == m.Pool {
			m.At = Later(m.At, c.EndOf(old))
		}
	}
	if len(at.Streams) > maxStreams {
		// The writer's own are enough, unless the write was made on an earlier one.
		if m.Position.Streams = at.Streams[:maxStreams]; c.Epoch != pool.Epoch() {
			m.Position.Streams = nil
		}
	}
	return m, err == nil
}

// Later returns the later of two times.
func Later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
