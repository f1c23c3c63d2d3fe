// Package hostpool is the connection pool of one host: its connections, the
// queue of callers who wait for one, and the dials.
//
// No caller ever dials. It queues, and takes whichever connection is opened or
// released first. So every waiter can be sent elsewhere the moment the host stops
// suiting it, and a dial's error is seen even if its caller has left.
//
// The pool knows nothing of aliases or routes. Its owner tells it the host's
// state with [Pool.Update], and each [Borrower] says whether it may still use it.
package hostpool
