package dbmodel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/internal/wire"
)

// listen gives a pooler or a balancer its address. accept is called with the lock held.
func (c *Cluster) listen(accept func(*simnet.Conn)) netip.AddrPort {
	addr := read(c, func() netip.AddrPort { c.fronts++; return c.address(100 + c.fronts) })
	c.opts.Network.Listen(addr, func(socket *simnet.Conn) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		accept(socket)
		return true
	})
	return addr
}

// Balancer is a TCP proxy, such as HAProxy. Each connection stays with the node that it was given.
type Balancer struct {
	Addr    netip.AddrPort
	cluster *Cluster
	target  *Node
}

// NewBalancer starts one.
func (c *Cluster) NewBalancer(target *Node) *Balancer {
	b := &Balancer{cluster: c, target: target}
	b.Addr = c.listen(func(socket *simnet.Conn) {
		if !b.target.accept(socket) {
			_ = socket.Close() // it never fails
		}
	})
	return b
}

// Retarget sends new connections to another node.
func (b *Balancer) Retarget(n *Node) { b.cluster.change(func() { b.target = n }) }

// Pooler is PgBouncer in transaction mode. It takes logins by itself, and lends each transaction a session.
type Pooler struct {
	Addr     netip.AddrPort
	cluster  *Cluster
	target   *Node
	size     int
	paused   int
	sessions []*session
}

// poolerPatience is how long a pooler queues a request while its server is down.
const poolerPatience = 2 * time.Second

// NewPooler starts one with up to size sessions on a PostgreSQL node.
func (c *Cluster) NewPooler(target *Node, size int) *Pooler {
	p := &Pooler{cluster: c, target: target, size: size}
	p.Addr = c.listen(func(socket *simnet.Conn) { c.serve(&client{socket: socket, pooler: p}) })
	return p
}

// Pause queues new transactions until resume is called.
func (p *Pooler) Pause() (resume func()) { return p.cluster.raise(&p.paused) }

// Retarget sends new transactions to another node. Open ones finish where they are.
func (p *Pooler) Retarget(n *Node) { p.cluster.change(func() { p.target = n }) }

// lend waits until it can give c a session. It drops the request of a client that has hung up meanwhile.
func (p *Pooler) lend(c *client) error {
	s := p.freeSession()
	if s == nil {
		tired := c.after(poolerPatience)
		err := c.await(func() bool {
			s = p.freeSession()
			return s != nil || tired() && p.paused == 0 && p.target.run == nil
		})
		switch {
		case err != nil, c.socket.PeerClosed():
			return errEnded
		case s == nil:
			return errNoServer
		}
	}
	c.session, s.client = s, c
	return nil
}

// freeSession returns nil if a request must wait.
func (p *Pooler) freeSession() *session {
	p.sessions = slices.DeleteFunc(p.sessions, func(s *session) bool {
		if s.client == nil && s.node != p.target {
			s.end(nil)
		}
		abandoned := s.client != nil && s.client.socket.Peek() == wire.Hangup // its statement may run on
		return s.ended || s.node != p.target || abandoned
	})
	switch i := slices.IndexFunc(p.sessions, func(s *session) bool { return s.client == nil }); {
	case p.paused > 0:
		return nil
	case i >= 0:
		return p.sessions[i]
	case len(p.sessions) == p.size, !p.target.answers():
		return nil
	}
	p.sessions = append(p.sessions, p.target.newSession())
	return p.sessions[len(p.sessions)-1]
}

// takeBack ends the loan to c, whose transaction is over.
func (p *Pooler) takeBack(c *client) {
	s := c.session
	if c.session, s.client = nil, nil; !slices.Contains(p.sessions, s) {
		s.end(nil)
	}
	p.cluster.changed.Broadcast()
}
