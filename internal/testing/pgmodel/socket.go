package pgmodel

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"
)

// socket is one end of a connection. As over TCP, and unlike with net.Pipe, a write does not wait
// for the reader, and succeeds even if the other end has closed.
type socket struct {
	addr net.Addr
	peer *socket
	// changed is shared by both ends. Its lock guards the fields below.
	changed *sync.Cond

	unread   bytes.Buffer
	closed   bool
	deadline time.Time // of reads
	timer    *time.Timer
}

func newSockets(address string) (client, server *socket) {
	addr, changed := net.TCPAddrFromAddrPort(netip.MustParseAddrPort(address)), sync.NewCond(new(sync.Mutex))
	client, server = &socket{addr: addr, changed: changed}, &socket{addr: addr, changed: changed}
	client.peer, server.peer = server, client
	return client, server
}

func (s *socket) change(do func()) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	do()
	s.changed.Broadcast()
}

func (s *socket) Read(p []byte) (int, error) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	for ; ; s.changed.Wait() {
		switch {
		case s.closed:
			return 0, net.ErrClosed
		case !s.deadline.IsZero() && !time.Now().Before(s.deadline):
			return 0, os.ErrDeadlineExceeded
		case s.unread.Len() > 0:
			return s.unread.Read(p)
		case s.peer.closed:
			return 0, io.EOF
		}
	}
}

func (s *socket) Write(p []byte) (n int, err error) {
	s.change(func() {
		if err = net.ErrClosed; !s.closed {
			n, err = s.peer.unread.Write(p)
		}
	})
	return n, err
}

func (s *socket) Close() error {
	s.change(func() { s.closed = true })
	return nil
}

// takeUnread closes the socket, and returns what had arrived on it.
func (s *socket) takeUnread() (unread io.Reader) {
	s.change(func() { s.closed, unread = true, bytes.NewReader(bytes.Clone(s.unread.Bytes())) })
	return unread
}

func (s *socket) SetReadDeadline(at time.Time) error {
	s.change(func() {
		if s.timer != nil {
			s.timer.Stop()
		}
		if s.deadline = at; at.After(time.Now()) {
			s.timer = time.AfterFunc(time.Until(at), func() { s.change(func() {}) })
		}
	})
	return nil
}

func (s *socket) SetDeadline(at time.Time) error { return s.SetReadDeadline(at) }
func (*socket) SetWriteDeadline(time.Time) error { return nil }
func (s *socket) LocalAddr() net.Addr            { return s.addr }
func (s *socket) RemoteAddr() net.Addr           { return s.addr }
