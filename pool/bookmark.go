package pool

import (
	"context"

	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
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
