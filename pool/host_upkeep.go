package pool

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/roster"
)

func (h *host) isWriter() bool { return h.shown.State == roster.Writer }

// tend closes the idle connections that are too old or too many, and opens
// those that are missing.
func (h *host) tend(now time.Time) {
	sizes := h.cluster.sizes.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	keep := 0
	if h.wanted {
		keep = sizes.MinConns
	}
	h.idle = slices.DeleteFunc(h.idle, func(c *conn) bool {
		spare := h.open() > sizes.MaxConns || h.open() > keep && now.Sub(c.idleAt) >= sizes.IdleTimeout
		if !spare && now.Before(c.expires) {
			return false
		}
		h.discard(c)
		return true
	})
	h.fill()
	if limit := h.cluster.options.holdWarning; limit > 0 {
		h.warnOfHolders(now, limit)
	}
}

func (h *host) warnOfHolders(now time.Time, limit time.Duration) {
	for c := range h.conns {
		stack := c.taken.Load()
		if c.holder == nil || c.warned || stack == nil || now.Sub(c.movedAt) < limit {
			continue
		}
		c.warned = true
		h.cluster.emit(event.Event{
			Kind: event.HeldTooLong, Alias: c.holder.name, Host: h.addr.String(),
			Message: fmt.Sprintf("a connection has been held for %v; it was taken at %s",
				now.Sub(c.movedAt).Round(time.Millisecond), callers(*stack)),
		})
	}
}

// callers names the first few frames above this package and database/sql.
func callers(stack []uintptr) string {
	var places []string
	frames := runtime.CallersFrames(stack)
	frame, more := frames.Next()
	own, _, _ := strings.Cut(frame.Function, ".(")
	for more && len(places) < 4 {
		frame, more = frames.Next()
		if !slices.ContainsFunc([]string{own + ".", "database/sql.", "runtime."}, func(prefix string) bool {
			return strings.HasPrefix(frame.Function, prefix)
		}) {
			places = append(places, fmt.Sprintf("%s (%s:%d)", frame.Function, frame.File, frame.Line))
		}
	}
	return strings.Join(places, ", from ")
}

// unhealthy carries out EFM's verdict. The routes change first, so that the
// aborted calls do not come straight back.
func (h *host) unhealthy(reason error) {
	h.cluster.aborts.Add(1)
	h.cluster.emit(event.Event{
		Kind: event.EFMAbort, Host: h.addr.String(), Err: reason,
		Message: fmt.Sprintf("aborting the calls on %d connections", h.lent.Load()),
	})
	h.cluster.monitor.Condemn(h.addr, reason)
	h.each(func(c *conn) { c.Transport.Abort(reason) })
}

func (h *host) each(do func(*conn)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for c := range h.conns {
		do(c)
	}
}

// close lends nothing more. No route may lead here any longer.
func (h *host) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return
	}
	h.closed = true
	h.dials.cancel()
	if h.dials.retry != nil {
		h.dials.retry.Stop()
	}
	h.queue.answerAll(grant{}, func(*waiter) bool { return true })
	h.discardIdle()
	h.noteEmpty()
}

func (h *host) noteEmpty() {
	if !h.isEmpty() && len(h.conns) == 0 && h.dials.running == 0 {
		close(h.empty)
	}
}

func (h *host) isEmpty() bool {
	select {
	case <-h.empty:
		return true
	default:
		return false
	}
}

// abandon aborts every connection of a closed host, and stops waiting for those
// that are still lent.
func (h *host) abandon(reason error) {
	var lent []*conn
	h.mu.Lock()
	for c := range h.conns {
		c.Transport.Abort(reason)
		if !c.closing {
			lent = append(lent, c)
			delete(h.conns, c)
		}
	}
	h.noteEmpty()
	h.mu.Unlock()
	for _, c := range lent {
		h.cluster.wg.Go(c.Abandon)
	}
}
