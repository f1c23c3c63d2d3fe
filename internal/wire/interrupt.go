package wire

import (
	"context"
	"sync"
	"time"
)

// Interrupt makes each read and write on the main socket time out, those under way too,
// until Resume. Unlike Cut it leaves the socket open, if that supports deadlines.
func (t *Transport) Interrupt(reason error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.failure.CompareAndSwap(nil, &failure{err: reason, aborted: true, interrupted: true}) {
		return
	}
	if s := t.main.Load(); s.SetDeadline(time.Unix(1, 0)) != nil {
		s.Close()
	}
}

// Interrupted reports whether Err is the reason of an Interrupt.
func (t *Transport) Interrupted() bool {
	f := t.failure.Load()
	return f != nil && f.interrupted
}

// Resume takes an Interrupt back, and reports whether the transport works.
func (t *Transport) Resume() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.Interrupted() {
		return t.Err() == nil
	}
	if t.life.Err() != nil || t.Closed() || t.main.Load().SetDeadline(time.Time{}) != nil {
		return false
	}
	t.failure.Store(nil)
	t.timedOut.Store(false)
	return true
}

// TimedOut reports whether a read or write has run into a deadline since the last Resume, and
// nothing else has ended the transport.
func (t *Transport) TimedOut() bool { return t.timedOut.Load() && t.Err() == nil }

// Watch interrupts a transport when a context ends.
type Watch struct {
	transport *Transport
	ctx       context.Context
	stop      func() bool
	once      sync.Once
}

// Watch starts a watch, which must be stopped.
func (t *Transport) Watch(ctx context.Context) *Watch {
	w := &Watch{transport: t, ctx: ctx}
	w.stop = context.AfterFunc(ctx, w.interrupt)
	return w
}

func (w *Watch) interrupt() { w.once.Do(func() { w.transport.Interrupt(w.ctx.Err()) }) }

// Stop ends the watch, and reports whether it has interrupted the transport. It cannot do
// so later, when another caller may have the connection. Call it once.
func (w *Watch) Stop() (interrupted bool) {
	if w.stop() {
		return false
	}
	w.interrupt()
	return true
}
