package hostpool

import (
	"time"

	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// Stats is the state of a pool at one moment.
type Stats struct {
	// Host is the last state given to Update, and StateSince when its State last changed.
	Host       hoststate.Host
	StateSince time.Time
	// TroubleSince is when the host got its Err or fell silent, or else when connects began to fail. It is zero without those.
	TroubleSince time.Time
	Limits       Limits
	// Holders has the borrower of each connection in use.
	Holders       []Borrower
	Idle, Waiting int
	// Reserved counts the slots that are kept free for a reserve.
	Reserved int
	// Detached counts the connections that take no slot.
	Detached int
	// OverloadedSince is zero while there is no overload.
	OverloadedSince time.Time
	Usage           Usage
	// Dials counts the connects, and DialErrors those that failed.
	Dials, DialErrors int64
	// ConnectErr is the error of the last connect, if that failed.
	ConnectErr error
}

// Usage sums the turns that callers have had with the connections.
type Usage struct {
	// Held is the time of all turns, and CutOff that of those which their context has ended.
	Held, CutOff time.Duration
	// Cuts counts the latter.
	Cuts int64
}

func (u *Usage) add(use waitqueue.Use) {
	if u.Held += use.Held; use.Interrupted {
		u.CutOff += use.Held
		u.Cuts++
	}
}

// Stats returns the present state.
func (p *Pool) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	waiting, _ := p.waiters()
	stats := Stats{
		Host: p.host, Limits: p.limits, StateSince: p.stateSince, Idle: len(p.idle), Waiting: waiting,
		Reserved: p.unusedReserves(), OverloadedSince: p.overload.Since(), Usage: p.usage,
		Dials: p.dials.total, DialErrors: p.dials.failed, ConnectErr: p.dials.lastErr, Detached: len(p.detached),
	}
	if stats.TroubleSince = p.troubleSince; p.troubleSince.IsZero() && p.dials.lastErr != nil {
		stats.TroubleSince = p.dials.failingSince
	}
	now := time.Now()
	for c := range p.conns {
		if c.inUse(now) {
			stats.Holders = append(stats.Holders, c.holder)
		}
	}
	return stats
}

// Waiters counts the callers in the queue, by their borrower. It walks the queue, which Stats must not:
// that is called for each caller whom siblings turn away.
func (p *Pool) Waiters() map[Borrower]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	waiters := map[Borrower]int{}
	for _, part := range p.partitions {
		for w := part.queue.Front(); w != nil; w = w.Next(waitqueue.OldestFirst) {
			waiters[w.Who.Borrower]++
		}
	}
	return waiters
}
