package pool

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/config/dsn"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// ReadYourWrites returns a context under which each read sees the writes made under it before,
// through any alias of the same pool. Call it once for each request.
//
// A read on a reader alias goes to a reader that has those writes. If none has them within
// failover.catch_up, the writer serves it, or with strict-reader it goes on waiting. Until
// something is written, reads cost no more than without it.
//
// The check is made when a connection is taken, so not again inside a transaction or on a
// pinned connection.
func ReadYourWrites(ctx context.Context) context.Context {
	ctx, _ = bookmark.Track(ctx, nil)
	return ctx
}

// Bookmark returns short text that stands for the writes made under ctx, and for the bookmarks
// that it was given. Pass it to [ReadAfter] in a later request or another process. It is
// safe in a cookie, a header or a URL, and shows no host name. It is empty if there are no such writes.
//
// ctx must come from [ReadYourWrites] or ReadAfter. If the writer cannot be asked for its
// position, the bookmark still works, and sends more reads to the writer. That is so even
// where there is an error, which means that ctx has ended before the writer answered.
func Bookmark(ctx context.Context) (string, error) {
	tracker := bookmark.TrackerOf(ctx)
	if tracker == nil {
		return "", nil
	}
	return tracker.Bookmark(ctx)
}

// ReadAfter is [ReadYourWrites] for a context whose reads also see the writes that mark, a
// result of [Bookmark], stands for. An empty mark stands for none.
//
// A mark that is damaged or too long is an error. The context can be used even then, and
// tracks its own writes.
func ReadAfter(ctx context.Context, mark string) (context.Context, error) {
	marks, err := bookmark.Parse(mark)
	ctx, _ = bookmark.Track(ctx, marks)
	return ctx, err
}

// poolRef implements bookmark.Pool.
type poolRef struct {
	registry *Registry
	name     string
	tag      uint32
}

func newPoolRef(r *Registry, name string, source *dsn.Source) poolRef {
	return poolRef{r, name, uint32(position.Hash(fold(name), string(source.Engine), source.Database))}
}

// cluster returns nil if a reload has removed the pool.
func (p poolRef) cluster() *cluster {
	if c := p.registry.state.Load().clusters[p.name]; c != nil && c.ref == p {
		return c
	}
	return nil
}

func (p poolRef) Tag() uint32 { return p.tag }

func (p poolRef) Epoch() uint64 {
	if c := p.cluster(); c != nil {
		return c.epoch(c.monitor.Snapshot())
	}
	return 0
}

func (p poolRef) Written(ctx context.Context, since time.Time) (position.Position, error) {
	if c := p.cluster(); c != nil {
		return c.written(ctx, since)
	}
	return position.Position{}, errNoWriter
}

// belongsElsewhere reports whether a mark is known to be about another pool of the registry.
func (p poolRef) belongsElsewhere(m bookmark.Mark) bool {
	if m.Pool == p.tag {
		return false
	}
	for _, c := range p.registry.state.Load().clusters {
		if c.ref.tag == m.Pool {
			return true
		}
	}
	return false
}
