package audit

import (
	"container/list"
	"sync"
)

// outage picks the one entry that keeps its retries while an alias is tripped. It
// picks the oldest entry in progress. The first to notice the trip would be
// arbitrary: when a host stops answering, all waiting entries notice at once.
type outage struct {
	mu          sync.Mutex
	active      list.List     // a ticket for each fail-fast entry under way, oldest first
	retrier     *list.Element // the ticket of the entry that keeps its retries
	retriesUsed bool          // the retrier has finished, and the alias is still tripped
}

// enter returns a ticket, which must be given to leave.
func (o *outage) enter() *list.Element {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.active.PushBack(nil)
}

// keepsRetries reports whether ticket belongs to the entry that may retry. Call
// it only while the alias is tripped.
func (o *outage) keepsRetries(ticket *list.Element) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.retrier == nil && !o.retriesUsed {
		o.retrier = o.active.Front()
	}
	return o.retrier == ticket
}

func (o *outage) leave(ticket *list.Element, tripped bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.active.Remove(ticket)
	if o.retrier == ticket {
		o.retrier, o.retriesUsed = nil, true
	}
	o.retriesUsed = o.retriesUsed && tripped
}

// clear lets the next outage pick a new entry. Call it when the alias is not
// tripped.
func (o *outage) clear() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.retriesUsed = false
}
