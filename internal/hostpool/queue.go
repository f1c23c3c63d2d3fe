package hostpool

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/waitqueue"
)

const (
	// A private connection goes to a waiter of its owner ahead of up to maxPassed
	// others, until one of those has waited for passOverFor.
	maxPassed   = 64
	passOverFor = 100 * time.Millisecond
	// dialPoll is how often a waiter who is past its deadline looks whether it still waits for a dial.
	dialPoll = 20 * time.Millisecond
)

// reply ends a wait. One of its fields is set.
type reply struct {
	conn *Conn
	err  error
}

type waiter = waitqueue.Waiter[Borrower, reply]

// wait returns the reply to w, who stands in l.
func (p *Pool) wait(ctx context.Context, l *line, w *waiter, deadline time.Time) reply {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	since, extended := w.Since, time.Duration(0)
	r := l.queue.Wait(ctx, w, deadline, &p.mu, func() time.Duration {
		// The deadline is for a busy pool. A dial under way has its own timeout.
		connecting := p.waitsForDial(l, w)
		dialling := p.dials.running > 0 || p.dials.lastErr == nil // or about to
		if connecting && dialling && extended < p.connectTimeout() && ctx.Err() == nil {
			extended += dialPoll
			return dialPoll
		}
		l.queue.Answer(w, reply{err: p.timeoutError(connecting)})
		return 0
	})
	if timeout, ok := errors.AsType[*TimeoutError](r.err); ok && !timeout.Connecting {
		p.noteTurnedAway(ctx, since)
	}
	return r
}

// waitsForDial reports whether w lacks a connection because one is being opened, and not
// because others hold them all. p.mu is held.
func (p *Pool) waitsForDial(l *line, w *waiter) bool {
	if p.taken() == 0 {
		return true
	}
	if p.dials.running == 0 || p.dials.lastErr != nil || !p.mayTake(l) {
		return false
	}
	ahead := 0
	for other := l.queue.Front(); other != w && ahead < p.freeSlots(); other = other.Next(waitqueue.OldestFirst) {
		ahead++
	}
	return ahead < p.freeSlots()
}

// taken counts the connections that are lent, or being stopped. p.mu is held.
func (p *Pool) taken() (n int) {
	for _, l := range p.lines {
		n += l.held
	}
	return n
}

func (p *Pool) noteTurnedAway(ctx context.Context, since time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		p.overload.TurnedAway(ctx, since)
	}
}

// handOver lends c to a waiter, and reports whether there was one to have it. p.mu is held.
func (p *Pool) handOver(c *Conn, now time.Time) bool {
	if len(p.lines) > 1 {
		p.sortLines()
	}
	for _, l := range p.lines {
		if l.queue.Len() == 0 || !p.mayTake(l) {
			continue
		}
		w, needsSlot := p.nextWaiter(l, c, now)
		if w != nil {
			p.lend(c, w.Who, w.Since, now)
			l.queue.Answer(w, reply{conn: c})
		}
		if w != nil || needsSlot {
			return w != nil
		}
	}
	return false
}

// nextWaiter returns the waiter of l who is to have c, or nil. needsSlot is true if
// c should be closed for one who cannot use it. p.mu is held.
func (p *Pool) nextWaiter(l *line, c *Conn, now time.Time) (_ *waiter, needsSlot bool) {
	var refusal *TimeoutError
	passed := 0
	for w, order := l.queue.Next(now, p.connsFor(l)); w != nil; {
		next := w.Next(order)
		switch {
		case !w.Who.CanUse(p):
			l.queue.Answer(w, reply{err: ErrReroute})
		case l.queue.Hopeless(w, now):
			if refusal == nil {
				refusal = p.timeoutError(false)
				refusal.Hopeless = true
			}
			l.queue.Answer(w, reply{err: refusal})
		case c.mayServe(w.Who):
			return w, false
		default:
			// Passing a waiter over spares a reconnect, but it must get its turn.
			passed++
			if passed > p.slotsToCome() && (passed > maxPassed || now.Sub(l.queue.Front().Since) >= passOverFor) {
				return nil, true
			}
		}
		if w = next; passed == 0 { // the waiter has gone, so the choice is open again
			w, order = l.queue.Next(now, p.connsFor(l))
		}
	}
	return nil, false
}
