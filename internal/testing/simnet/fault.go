package simnet

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"
)

// Direction is one of the two ways between the client and a server.
type Direction int

// The directions.
const (
	ToServer Direction = iota
	ToClient
)

type route struct {
	ip        netip.Addr
	direction Direction
}

// block is a partition of one route.
type block struct {
	count int // of the calls of Block that are in force
	since time.Time
	held  map[*Conn]struct{} // the ends that have been kept waiting
}

// retransmitFactor times a latency is how long after a partition TCP sends again.
const retransmitFactor = 200

// Block stops the packets to an IP, or from it, until unblock is called. What is written meanwhile
// arrives after that, even if its writer has closed the connection.
func (n *Network) Block(ip netip.Addr, d Direction) (unblock func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	r := route{ip, d}
	if n.blocks[r] == nil {
		n.blocks[r] = &block{since: time.Now(), held: map[*Conn]struct{}{}}
	}
	b := n.blocks[r]
	b.count++
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if b.count--; b.count > 0 {
			return
		}
		delete(n.blocks, r)
		for c := range b.held {
			if len(c.unread) > 0 {
				c.unread[0].arrives = time.Now().Add(retransmitFactor * n.latency())
			}
			c.changed.wake()
		}
		n.unblocked.wake()
	}
}

func (n *Network) isCutOff(ip netip.Addr) bool {
	return n.blocks[route{ip, ToServer}] != nil || n.blocks[route{ip, ToClient}] != nil
}

// Break ends a connection at a write of the client's. Nothing passes afterwards, in either direction.
type Break struct {
	// Deliver lets that write reach the server, after Delay.
	Deliver bool
	Delay   time.Duration
	// ClientLearns and ServerLearns are how long it takes each end to get an error.
	ClientLearns, ServerLearns time.Duration
}

// trap is a Break that waits for a write.
type trap struct {
	Break
	text   []byte
	sprung func(server netip.AddrPort)
}

// BreakAt breaks the connection on which the client next writes text, in lower or upper case. Any write
// has the empty text. sprung is called then, with a lock held. disarm reports whether it has happened.
func (n *Network) BreakAt(text string, b Break, sprung func(server netip.AddrPort)) (disarm func() (happened bool)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	t := &trap{b, []byte(text), sprung}
	n.traps = append(n.traps, t)
	return func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		armed := slices.Contains(n.traps, t)
		n.traps = slices.DeleteFunc(n.traps, func(other *trap) bool { return other == t })
		return !armed
	}
}

// spring reports whether a trap has dealt with a write of the client's.
func (n *Network) spring(client *Conn, p []byte) bool {
	i := slices.IndexFunc(n.traps, func(t *trap) bool { return bytes.Contains(p, t.text) || bytes.Contains(p, bytes.ToUpper(t.text)) })
	if i < 0 || client.ending || client.peer.ending {
		return false
	}
	t := n.traps[i]
	n.traps = slices.Delete(n.traps, i, i+1)
	if t.Deliver {
		client.peer.deliver(segment{data: bytes.Clone(p)}, t.Delay)
	}
	client.sever(t.Break)
	t.sprung(client.server)
	return true
}

// BreakAll breaks every open connection to an IP, as a firewall does that has lost its state, and counts them.
func (n *Network) BreakAll(ip netip.Addr, b Break) (count int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for client := range n.clients {
		if client.server.Addr() == ip {
			client.sever(b)
			count++
		}
	}
	return count
}

func (c *Conn) sever(b Break) {
	reset := segment{err: &net.OpError{Op: "read", Net: "tcp", Err: syscall.ECONNRESET}, local: true}
	c.deliver(reset, b.ClientLearns)
	c.peer.deliver(reset, b.ServerLearns)
}
