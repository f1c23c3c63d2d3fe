package audit

import (
	"container/list"
	"sync"
)

// outage picks the one entry that keeps its retries while an alias is tripped.
// That is the oldest under way, not the first to wake: on a silent host, all
// the waiting entries learn of the trip at the same moment.
type outage struct {
	mu          sync.Mutex
	active      list.List // a ticket for each fail-fast entry under way, oldest first
	retrier     *list.Element
	retriesUsed bool // the first entry has left, and the alias has not cleared since
}

// enter returns a ticket, which must be given to leave.
func (o *outage) enter() *list.Element {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.active.PushBack(nil)
}

// keepsRetries is asked while the alias is tripped.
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

// clear is called when the alias is seen not to be tripped.
func (o *outage) clear() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.retriesUsed = false
}
