package hostpool

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
)

// partition is a queue with the connections that its callers hold. Each borrower with a reserve
// has one of its own, so that it never stands behind a flood. All others share one.
type partition struct {
	queue    waitqueue.Queue[request, reply]
	reserved int
	held     int // lent, or being stopped
}

// unusedReserve counts the connections that only this partition may take.
func (part *partition) unusedReserve() int { return max(part.reserved-part.held, 0) }

// unusedReserves sums that of each partition. p.mu is held.
func (p *Pool) unusedReserves() (n int) {
	for _, part := range p.partitions {
		n += part.unusedReserve()
	}
	return n
}

// SetReserves says how many connections the borrowers of each name keep from the others.
func (p *Pool) SetReserves(reserves map[string]int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if maps.EqualFunc(reserves, p.reserves, func(conns int, part *partition) bool { return conns == part.reserved }) {
		return
	}
	p.answerAll(reply{err: ErrReroute}, func(*waiter) bool { return true })
	p.partitions, p.reserves, p.shared.held = []*partition{&p.shared}, map[string]*partition{}, 0
	for name, conns := range reserves {
		p.reserves[name] = &partition{reserved: conns}
		p.partitions = append(p.partitions, p.reserves[name])
	}
	for c := range p.conns {
		if c.holder != nil {
			p.partitionOf(c.holder).held++
		}
	}
}

// partitionOf returns the partition in which b waits. p.mu is held.
func (p *Pool) partitionOf(b Borrower) *partition {
	if len(p.reserves) > 0 {
		if own := p.reserves[b.Name()]; own != nil {
			return own
		}
	}
	return &p.shared
}

// unclaimed counts the slots that are neither held nor reserved. p.mu is held.
func (p *Pool) unclaimed() int {
	if len(p.reserves) == 0 {
		return math.MaxInt // the number of connections is the only limit
	}
	free := p.limits.MaxConns
	for _, part := range p.partitions {
		free -= max(part.held, part.reserved)
	}
	return max(free, 0)
}

// mayTake reports whether part may have another connection. p.mu is held.
func (p *Pool) mayTake(part *partition) bool { return part.unusedReserve() > 0 || p.unclaimed() > 0 }

// connsFor counts the connections that part can have at most. p.mu is held.
func (p *Pool) connsFor(part *partition) int {
	conns := p.limits.MaxConns + part.reserved
	for _, other := range p.partitions {
		conns -= other.reserved
	}
	return conns
}

// waiters counts all who wait, and those of them whom no reserve keeps from a connection. p.mu is held.
func (p *Pool) waiters() (all, entitled int) {
	for _, part := range p.partitions {
		all += part.queue.Len()
		entitled += min(part.queue.Len(), part.unusedReserve())
	}
	return all, entitled + min(all-entitled, p.unclaimed())
}

// sortPartitions puts first the partitions that are short of their reserve, and then those whose
// oldest waiter is oldest. p.mu is held.
func (p *Pool) sortPartitions() {
	slices.SortFunc(p.partitions, func(a, b *partition) int {
		if a.queue.Len() == 0 || b.queue.Len() == 0 {
			return b.queue.Len() - a.queue.Len()
		}
		return cmp.Or(min(b.unusedReserve(), 1)-min(a.unusedReserve(), 1), a.queue.OldestSince().Compare(b.queue.OldestSince()))
	})
}

// answerAll gives r to the waiters of any partition that match. p.mu is held.
func (p *Pool) answerAll(r reply, match func(*waiter) bool) {
	for _, part := range p.partitions {
		part.queue.AnswerAll(r, match)
	}
}

// offerIdle lends idle connections to the waiters who may have them. While connects work, one
// that was opened for a reserve is left to it, and the others get a new one. p.mu is held.
func (p *Pool) offerIdle() {
	if len(p.reserves) == 0 || p.dials.lastErr == nil {
		return
	}
	p.idle = slices.DeleteFunc(p.idle, func(c *Conn) bool {
		lent := p.handOver(c, time.Now())
		c.idle.Store(!lent)
		return lent
	})
}
