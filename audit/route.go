package audit

import (
	"container/list"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/spool"
)

// The bounds of one insert. An entry larger than batchBytes goes alone.
const (
	batchEntries = 500
	batchBytes   = 256 << 10
)

// route is the way to the table through one alias, shared by its loggers. It
// commits the entries of concurrent callers together.
type route struct {
	store
	alias   string
	timeout time.Duration
	recent  window
	outage  outage
	// spooled is set while the file being written may hold entries of this route.
	spooled atomic.Bool
	// diverted is set from an entry that went to the file until the next commit.
	diverted atomic.Bool

	mu sync.Mutex
	// queue holds a *request for each caller who still waits, which bounds it.
	queue list.List
	wake  chan struct{}
}

type request struct {
	entry *spool.Entry
	place *list.Element
	done  chan error
}

// submit queues an entry. Its caller must read done, or withdraw it.
func (r *route) submit(e *spool.Entry) *request {
	req := &request{entry: e, done: make(chan error, 1)}
	r.mu.Lock()
	req.place = r.queue.PushBack(req)
	r.mu.Unlock()
	signal(r.wake)
	return req
}

// withdraw takes a request off the queue. If it was sent, it may still commit.
func (r *route) withdraw(req *request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queue.Remove(req.place)
}

// serve inserts whatever has queued up during the insert before, until ctx
// ends. No caller's context reaches an insert that others share.
func (r *route) serve(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		}
		for requests, b := r.take(); len(requests) > 0; requests, b = r.take() {
			epoch := r.State().Epoch
			rejected, err := r.send(ctx, b.entries)
			if err == nil {
				r.recent.add(epoch, b.entries, rejected)
			}
			for i, req := range requests {
				if err != nil {
					req.done <- err
				} else {
					req.done <- rejected[i]
				}
			}
		}
	}
}

func (r *route) take() (requests []*request, b batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.queue.Len() > 0 {
		req := r.queue.Front().Value.(*request)
		if !b.add(req.entry, batchEntries) {
			break
		}
		r.queue.Remove(req.place)
		requests = append(requests, req)
	}
	return requests, b
}

// send makes one attempt.
func (r *route) send(ctx context.Context, entries []*spool.Entry) (rejected map[int]error, err error) {
	attempt, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	began := time.Now()
	rejected, err = r.insert(attempt, entries)
	if err == nil {
		r.recent.answered(began, true)
	} else if attempt.Err() != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w: %w", errTimeout, err)
	}
	return rejected, err
}

// check pings the writer. A pool without traffic can take long to see that its
// writer is gone, and recent commits would meanwhile pass for safe.
func (r *route) check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	began := time.Now()
	err := r.ping(ctx)
	if err == nil {
		r.recent.answered(began, false)
	}
	return err
}

// batch is the entries of one insert.
type batch struct {
	entries []*spool.Entry
	bytes   int
}

// add adds e, unless the batch is full.
func (b *batch) add(e *spool.Entry, limit int) bool {
	if len(b.entries) >= limit || len(b.entries) > 0 && b.bytes+e.Size() > batchBytes {
		return false
	}
	b.entries, b.bytes = append(b.entries, e), b.bytes+e.Size()
	return true
}

// signal wakes the reader of a channel that has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
