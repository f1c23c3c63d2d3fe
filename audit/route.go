package audit

import (
	"cmp"
	"container/list"
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

// The bounds of one insert. An entry larger than batchBytes goes alone.
const (
	batchEntries = 500
	batchBytes   = 256 << 10
)

// route is the audit table behind one alias, shared by the loggers of that alias.
// It commits the entries of concurrent callers in one insert.
type route struct {
	store
	alias   string
	timeout time.Duration
	recent  window
	outage  outage
	// needsSeal is set while the file being written may hold entries of this route.
	needsSeal atomic.Bool
	// spooling is set when an entry goes to the file, and cleared by the next
	// commit. A warning is logged only when it becomes set.
	spooling     atomic.Bool
	spoolWarning logThrottle

	mu sync.Mutex
	// queue holds a *request for each waiting caller, so it needs no limit of its
	// own.
	queue   list.List
	direct  *directInsert
	serving bool // serve has an insert under way
	wake    chan struct{}
}

type request struct {
	entry   *spool.Entry
	element *list.Element
	done    chan error
}

// submit queues an entry. Its caller must read done, or withdraw it.
func (r *route) submit(e *spool.Entry) *request {
	req := &request{entry: e, done: make(chan error, 1)}
	r.mu.Lock()
	req.element = r.queue.PushBack(req)
	r.mu.Unlock()
	signal(r.wake)
	return req
}

// withdraw takes a request off the queue. If it was sent, it may still commit.
func (r *route) withdraw(req *request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queue.Remove(req.element)
}

// directInsert is a caller that found the route idle, and runs its insert on its
// own goroutine. Handing it to serve and back would make a commit on a fast disk
// a quarter slower.
type directInsert struct {
	delivery
	cancel context.CancelCauseFunc
}

// beginDirect reports whether the route was idle. If so, endDirect must follow.
func (r *route) beginDirect(s *directInsert) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.serving || r.direct != nil || r.queue.Len() > 0 {
		return false
	}
	r.direct = s
	return true
}

func (r *route) endDirect() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.direct = nil
	if r.queue.Len() > 0 {
		signal(r.wake)
	}
}

// interruptDirect cancels the direct insert if it must stop waiting. Its caller
// is blocked in the driver, and cannot watch the state as a queued caller does.
func (r *route) interruptDirect(state link.State) {
	r.mu.Lock()
	s := r.direct
	r.mu.Unlock()
	if s != nil {
		if err := s.interrupted(state); err != nil {
			s.cancel(err)
		}
	}
}

// serve inserts the queued entries, a batch at a time, until ctx ends. A batch
// does not run under any caller's context, so one caller cannot cancel it for the
// others.
func (r *route) serve(ctx context.Context, aborted <-chan struct{}) {
	for {
		state := r.State()
		r.interruptDirect(state)
		if requests, b := r.takeBatch(); len(requests) > 0 {
			rejected, err := r.commit(ctx, b.entries)
			for i, req := range requests {
				req.done <- cmp.Or(err, rejected[i])
			}
			if len(requests) > 1 {
				runtime.Gosched() // lets the callers just woken queue their next entries for the next batch
			}
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-aborted:
			aborted = nil
		case <-state.Changed:
		case <-r.wake:
		}
	}
}

func (r *route) takeBatch() (requests []*request, b batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.direct == nil && r.queue.Len() > 0 {
		req := r.queue.Front().Value.(*request)
		if !b.add(req.entry, batchEntries) {
			break
		}
		r.queue.Remove(req.element)
		requests = append(requests, req)
	}
	r.serving = len(requests) > 0
	return requests, b
}

// commit calls send, and adds the committed entries to the resend window.
func (r *route) commit(ctx context.Context, entries []*spool.Entry) (rejected map[int]error, err error) {
	epoch := r.State().Epoch
	if rejected, err = r.send(ctx, entries); err == nil {
		r.recent.add(epoch, entries, rejected)
	}
	return rejected, err
}

// send tries the insert once, within write_timeout.
func (r *route) send(ctx context.Context, entries []*spool.Entry) (rejected map[int]error, err error) {
	attempt, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	began := time.Now()
	rejected, err = r.insert(attempt, entries)
	if err == nil {
		r.recent.recordAnswer(began, r.State().Epoch, true)
	} else if attempt.Err() != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w: %w", errTimeout, err)
	}
	return rejected, err
}

// pingWriter checks that the writer still answers. An idle pool can take long to
// notice a dead writer, and recent commits would look safe meanwhile.
func (r *route) pingWriter(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	began := time.Now()
	err := r.ping(ctx)
	if err == nil {
		r.recent.recordAnswer(began, r.State().Epoch, false)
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
	tooMany := len(b.entries) >= limit
	tooLarge := len(b.entries) > 0 && b.bytes+e.Size() > batchBytes
	if tooMany || tooLarge {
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
