// Package simnet is TCP and DNS in memory, between one client machine and some servers. It opens no
// socket, and is meant for a testing/synctest bubble.
//
// As over TCP, bytes arrive in order or not at all. Unlike there, a write never waits for the reader.
package simnet

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"
)

// Network is safe for concurrent use.
type Network struct {
	mu        sync.Mutex // guards the whole network, with its connections
	latency   func() time.Duration
	listeners map[netip.AddrPort]func(*Conn) bool
	clients   map[*Conn]struct{} // the client's ends that it has not closed
	blocks    map[route]*block
	unblocked signal
	traps     []*trap
	dns       dns
}

// New returns a network on which each write, dial and look-up takes what latency returns. That is
// called with a lock held.
func New(latency func() time.Duration) *Network {
	return &Network{
		latency: latency, listeners: map[netip.AddrPort]func(*Conn) bool{}, clients: map[*Conn]struct{}{},
		blocks: map[route]*block{}, dns: dns{names: map[string][]string{}},
	}
}

// Listen has accept called with the server's end of each connection to addr. It must not block,
// and returns false to refuse.
func (n *Network) Listen(addr netip.AddrPort, accept func(*Conn) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.listeners[addr] = accept
}

// Dial connects to an IP and port. It waits while either direction is blocked.
func (n *Network) Dial(ctx context.Context, _, address string) (net.Conn, error) {
	addr, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	failure := &net.OpError{Op: "dial", Net: "tcp", Addr: net.TCPAddrFromAddrPort(addr), Err: syscall.ECONNREFUSED}
	n.mu.Lock()
	defer n.mu.Unlock()
	for done := time.Now().Add(2 * n.latency()); time.Now().Before(done) || n.isCutOff(addr.Addr()); {
		if n.unblocked.wait(&n.mu, done, ctx.Done()); ctx.Err() != nil {
			failure.Err = ctx.Err()
			return nil, failure
		}
	}
	client, accept := n.newConn(addr), n.listeners[addr]
	n.mu.Unlock()
	accepted := accept != nil && accept(client.peer)
	n.mu.Lock()
	if !accepted {
		return nil, failure
	}
	n.clients[client] = struct{}{}
	return client, nil
}

// Open counts the sockets that the client has not closed.
func (n *Network) Open() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.clients)
}

// signal wakes the goroutines that wait for a change. The zero signal is ready for use.
type signal struct{ waiters chan struct{} }

func (s *signal) wake() {
	if s.waiters != nil {
		close(s.waiters)
		s.waiters = nil
	}
}

// wait unlocks mu until the next wake, until cancel is closed, or until a time that is still to come.
func (s *signal) wait(mu *sync.Mutex, until time.Time, cancel <-chan struct{}) {
	if s.waiters == nil {
		s.waiters = make(chan struct{})
	}
	woken := s.waiters
	var due <-chan time.Time
	if d := time.Until(until); d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		due = timer.C
	}
	mu.Unlock()
	defer mu.Lock()
	select {
	case <-woken:
	case <-due:
	case <-cancel:
	}
}
