package hostpool

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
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
	// moveTo is a sibling that has room.
	moveTo *Pool
}

type waiter = waitqueue.Waiter[request, reply]

// wait returns the reply to w, who stands in part.
func (p *Pool) wait(ctx context.Context, part *partition, w *waiter, deadline time.Time) reply {
	p.waiting.Add(1)
	defer p.waiting.Add(-1)
	if len(w.Who.elsewhere) > 1 { // from here on, a sibling that comes to have room says so
		p.passOn(w.Who)
	}
	since, extended := w.Since, time.Duration(0)
	r := part.queue.Wait(ctx, w, deadline, &p.mu, func() time.Duration {
		// The deadline is for a busy pool. A dial under way has its own timeout.
		connecting := p.waitsForDial(part, w)
		dialling := p.dials.running > 0 || p.dials.lastErr == nil // or about to
		if connecting && dialling && extended < p.connectTimeout() && ctx.Err() == nil {
			extended += dialPoll
			return dialPoll
		}
		part.queue.Answer(w, reply{err: p.timeoutError(connecting)})
		return 0
	})
	if timeout, ok := errors.AsType[*TimeoutError](r.err); ok && !timeout.Connecting {
		p.noteTurnedAway(ctx, part, since)
	}
	return r
}

// waitsForDial reports whether w lacks a connection because one is being opened, and not
// because others hold them all. p.mu is held.
func (p *Pool) waitsForDial(part *partition, w *waiter) bool {
	if heldElsewhere := len(p.conns)+p.freeSlots() == 0; p.taken() == 0 && !heldElsewhere {
		return true
	}
	if p.dials.running == 0 || p.dials.lastErr != nil || !p.mayTake(part) {
		return false
	}
	ahead := 0
	for other := part.queue.Front(); other != w && ahead < p.freeSlots(); other = other.Next(waitqueue.OldestFirst) {
		ahead++
	}
	return ahead < p.freeSlots()
}

// taken counts the connections that are lent, or being stopped. p.mu is held.
func (p *Pool) taken() (n int) {
	for _, part := range p.partitions {
		n += part.held
	}
	return n
}

func (p *Pool) noteTurnedAway(ctx context.Context, part *partition, since time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		part.queue.NoteTurnedAway()
		p.overload.TurnedAway(ctx, since)
	}
}

// inspect returns the worst flow of the partitions, and says who holds the connections.
func (p *Pool) inspect() (flow waitqueue.Flow, holders string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, part := range p.partitions {
		full := p.taken() >= p.limits.MaxConns || !p.mayTake(part)
		flow = max(flow, part.queue.Flow(time.Now(), full))
	}
	return flow, p.timeoutError(false).HeldBy()
}

// handOver lends c to a waiter, and reports whether there was one to have it. p.mu is held.
func (p *Pool) handOver(c *Conn, now time.Time) bool {
	if len(p.partitions) > 1 {
		p.sortPartitions()
	}
	for _, part := range p.partitions {
		if part.queue.Len() == 0 || !p.mayTake(part) {
			continue
		}
		w, needsSlot := p.nextWaiter(part, c, now)
		if needsSlot {
			return false
		}
		if w != nil {
			p.lend(c, w.Who.Borrower, w.Since, now)
			part.queue.Answer(w, reply{conn: c})
			return true
		}
	}
	return false
}

// nextWaiter returns the waiter of part who is to have c, or nil. needsSlot is true if
// c should be closed for one who cannot use it. p.mu is held.
func (p *Pool) nextWaiter(part *partition, c *Conn, now time.Time) (_ *waiter, needsSlot bool) {
	var refusal *TimeoutError
	passed := 0
	for w, order := part.queue.Next(now, p.connsFor(part)); w != nil; {
		next := w.Next(order)
		switch {
		case !w.Who.CanUse(p):
			part.queue.Answer(w, reply{err: ErrReroute})
		case part.queue.TooLate(w, now):
			if refusal == nil {
				refusal = p.timeoutError(false)
				refusal.TooLate = true
			}
			part.queue.Answer(w, reply{err: refusal})
		case c.mayServe(w.Who):
			return w, false
		default:
			// c is private to another alias. Passing a waiter over spares a reconnect, but it must get its turn.
			passed++
			noSlotComing := passed > p.slotsToCome()
			waitedEnough := passed > maxPassed || now.Sub(part.queue.OldestSince()) >= passOverFor
			if noSlotComing && waitedEnough {
				return nil, true
			}
		}
		if passed > 0 {
			w = next
		} else { // the queue's own choice has left it, so it chooses again
			w, order = part.queue.Next(now, p.connsFor(part))
		}
	}
	return nil, false
}
