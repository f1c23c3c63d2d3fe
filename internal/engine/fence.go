package engine

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	// fenceGrace is how long a call may go on when nothing says on which server a pooler runs it.
	fenceGrace = time.Second
	// queuedAfter is how long a question must have waited for that to show a pooler's queue.
	queuedAfter = 250 * time.Millisecond
)

// fence is the order to a pooled connection to work on no server but successor.
type fence struct {
	reason    error
	successor string
	// passed is true once the connection has been found to lead there.
	passed atomic.Bool
}

// Fence ends the work of a connection on its server, as the address now leads to the run successor.
// Anyone may call it.
//
// A pooler takes its connections along, and runs a queued call on the new server. So a pooled one is spared
// if the pooler has queued across the move, as in a pause, or if [Link.CheckFence] finds it there in time.
func (l *Link) Fence(successor string, reason error) {
	if !l.pooled() || l.Endpoint.FellSilent(l.bootID) {
		l.Transport.Abort(reason)
		return
	}
	if old := l.fence.Load(); old != nil && old.successor == successor {
		return
	}
	f := &fence{reason: reason, successor: successor}
	l.fence.Store(f)
	transport, endpoint := l.Transport, l.Endpoint
	time.AfterFunc(fenceGrace, func() {
		if !f.passed.Load() && !endpoint.queuedOnItsWayTo(successor) {
			transport.Abort(reason)
		}
	})
}

// CheckFence precedes a call. After Fence it asks where the connection leads, and aborts it unless that is the successor.
func (l *Link) CheckFence(ctx context.Context) {
	if !l.pooled() {
		return
	}
	f := l.fence.Load()
	if f == nil || f.passed.Load() || l.Broken() || l.TxFailed() || l.Busy() {
		return
	}
	if boot, err := l.BootID(ctx); err != nil || boot != f.successor {
		l.Transport.Abort(f.reason)
		return
	}
	f.passed.Store(true)
}

// NoteAnswer takes in which run of a server has answered a question that was asked at a time.
func (e *Endpoint) NoteAnswer(boot string, asked time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.latest.bootID != boot {
		e.latest.bootID, e.movedAt, e.queuedInMove = boot, time.Now(), false
	}
	e.queuedInMove = e.queuedInMove || e.movedAt.Sub(asked) >= queuedAfter
}

// LeadsTo returns the run of a server that has answered last.
func (e *Endpoint) LeadsTo() (boot string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.latest.bootID
}

// queuedOnItsWayTo reports whether a question has waited from before the address led to a run, and was answered by it.
func (e *Endpoint) queuedOnItsWayTo(boot string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.latest.bootID == boot && e.queuedInMove
}
