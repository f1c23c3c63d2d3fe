package pooltest

import (
	"context"
	"net"
	"sync"
	"syscall"
)

// Network is the way from a pool to all of its hosts. Give its Dial to [pool.WithDialer].
//
// The zero Network is up. It is safe for concurrent use, and must not be copied. It needs no
// closing: nothing of it outlasts the sockets that it has opened.
type Network struct {
	mu    sync.Mutex // guards the fields below, and those of the sockets; never held during I/O
	state networkState
	// changed is closed at the next change of the network or of a socket. It is nil while nobody waits.
	changed chan struct{}
	sockets map[*gated]struct{}
}

type networkState uint8

const (
	up networkState = iota
	down
	frozen
)

// Down breaks the open connections and refuses new ones, as when the servers have stopped.
func (n *Network) Down() { n.enter(down) }

// Freeze lets nothing through, as when a cable is pulled. Dials and reads wait, and what is
// written is kept back. Only a socket's closing still reaches the server.
func (n *Network) Freeze() { n.enter(frozen) }

// Restore ends Down or Freeze. A frozen connection that is still open goes on where it had stopped.
func (n *Network) Restore() { n.enter(up) }

func (n *Network) enter(state networkState) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.state = state; state == down {
		for s := range n.sockets {
			s.sever()
		}
	}
	n.wake()
}

// Dial opens a socket through the network.
func (n *Network) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	if err := n.admit(ctx); err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	s := &gated{line: line{Conn: conn}, network: n}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.sockets == nil {
		n.sockets = map[*gated]struct{}{}
	}
	if n.sockets[s] = struct{}{}; n.state == down { // since the dial began
		s.sever()
	}
	return s, nil
}

// admit waits out a freeze, and returns why there can be no dial.
func (n *Network) admit(ctx context.Context) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.state == frozen && ctx.Err() == nil {
		n.await(ctx)
	}
	if n.state == down {
		return syscall.ECONNREFUSED
	}
	return ctx.Err()
}

// await unlocks n.mu until the next wake, or until ctx ends.
func (n *Network) await(ctx context.Context) {
	if n.changed == nil {
		n.changed = make(chan struct{})
	}
	changed := n.changed
	n.mu.Unlock()
	defer n.mu.Lock()
	select {
	case <-changed:
	case <-ctx.Done():
	}
}

// wake ends each await. n.mu must be held.
func (n *Network) wake() {
	if n.changed != nil {
		close(n.changed)
		n.changed = nil
	}
}
