package simnet

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/standfast-db/standfast/internal/wire"
)

// Conn is one end of a connection.
type Conn struct {
	network *Network
	server  netip.AddrPort
	peer    *Conn
	// inbound is the way by which the peer's bytes come.
	inbound route

	changed signal
	// unread has what is on its way here, and what has arrived.
	unread []segment
	// ending is true once the last segment is an error. Nothing follows that.
	ending   bool
	closed   bool
	deadline time.Time // of reads
	sentAt   time.Time
}

// segment is one write, or the error that each read gets from there on.
type segment struct {
	data          []byte
	err           error
	sent, arrives time.Time
	// local is true for an error that does not come over the network, and so cannot be blocked.
	local bool
}

func (n *Network) newConn(addr netip.AddrPort) (client *Conn) {
	client = &Conn{network: n, server: addr, inbound: route{addr.Addr(), ToClient}}
	client.peer = &Conn{network: n, server: addr, inbound: route{addr.Addr(), ToServer}, peer: client}
	return client
}

// deliver puts s on its way to c, behind the earlier ones. The network's lock is held.
func (c *Conn) deliver(s segment, delay time.Duration) {
	if c.ending || c.closed {
		return
	}
	s.sent = time.Now()
	s.arrives = s.sent.Add(delay + c.network.latency())
	c.unread, c.ending = append(c.unread, s), s.err != nil
	if len(c.unread) == 1 {
		c.changed.wake()
	}
}

// arrival returns when the next segment can be read. It is zero if there is none, or a block holds it up.
func (c *Conn) arrival() time.Time {
	if len(c.unread) == 0 {
		return time.Time{}
	}
	s := &c.unread[0]
	if b := c.network.blocks[c.inbound]; b != nil && !s.local && !s.arrives.Before(b.since) {
		b.held[c] = struct{}{}
		return time.Time{}
	}
	return s.arrives
}

func reached(t time.Time) bool { return !t.IsZero() && !time.Now().Before(t) }

// Read implements net.Conn.
func (c *Conn) Read(p []byte) (int, error) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	for {
		next := c.arrival()
		switch {
		case c.closed:
			return 0, net.ErrClosed
		case reached(c.deadline):
			return 0, os.ErrDeadlineExceeded
		case reached(next):
			return c.take(p)
		case next.IsZero(), !c.deadline.IsZero() && c.deadline.Before(next):
			next = c.deadline
		}
		c.changed.wait(&c.network.mu, next, nil)
	}
}

func (c *Conn) take(p []byte) (int, error) {
	s := &c.unread[0]
	if s.err != nil {
		return 0, s.err
	}
	n := copy(p, s.data)
	if c.sentAt, s.data = s.sent, s.data[n:]; len(s.data) == 0 {
		*s = segment{}
		c.unread = c.unread[1:]
	}
	return n, nil
}

// Write implements net.Conn. It succeeds even if the other end has closed.
func (c *Conn) Write(p []byte) (int, error) {
	n := c.network
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case c.closed:
		return 0, net.ErrClosed
	case len(p) == 0, c.inbound.direction == ToClient && n.spring(c, p):
	default:
		c.peer.deliver(segment{data: bytes.Clone(p)}, 0)
	}
	return len(p), nil
}

// CloseWrite shows the other end the end of the data. This end can go on reading.
func (c *Conn) CloseWrite() error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.peer.deliver(segment{err: io.EOF}, 0)
	return nil
}

// Close implements net.Conn. What has been written still arrives.
func (c *Conn) Close() error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.closed, c.unread = true, nil
	c.changed.wake()
	c.peer.deliver(segment{err: io.EOF}, 0)
	delete(c.network.clients, c)
	return nil
}

// Peek says what has arrived, as a look at a real socket does on Linux.
func (c *Conn) Peek() wire.Pending {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	switch {
	case c.closed:
		return wire.Hangup
	case !reached(c.arrival()):
		return wire.Nothing
	case c.ending && reached(c.unread[len(c.unread)-1].arrives):
		return wire.Hangup
	}
	return wire.Data
}

// SentAt returns when the other end wrote what was last read here.
func (c *Conn) SentAt() time.Time {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	return c.sentAt
}

// PeerClosed reports whether the other end has called Close, which no real socket could know yet.
func (c *Conn) PeerClosed() bool {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	return c.peer.closed
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(at time.Time) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.deadline = at
	c.changed.wake()
	return nil
}

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(at time.Time) error { return c.SetReadDeadline(at) }

// SetWriteDeadline does nothing, as no write waits.
func (*Conn) SetWriteDeadline(time.Time) error { return nil }

// LocalAddr returns the server's address, at either end.
func (c *Conn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.server) }

// RemoteAddr returns the same.
func (c *Conn) RemoteAddr() net.Addr { return c.LocalAddr() }
