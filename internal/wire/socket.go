package wire

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
)

type socket struct {
	net.Conn
	transport *Transport
	closed    atomic.Bool
}

func (s *socket) Close() error {
	s.closed.Store(true)
	return s.Conn.Close()
}

func (s *socket) Read(p []byte) (int, error) {
	if s.transport.Interrupted() {
		return 0, os.ErrDeadlineExceeded
	}
	s.transport.guard.Enter()
	n, err := s.Conn.Read(p)
	s.transport.received.Add(uint64(n))
	s.transport.guard.Exit()
	if err != nil {
		s.note(err)
	}
	return n, err
}

// Write tells the server if it times out. The driver then gives the connection up, and over TLS
// cannot even say goodbye. The server would wait for the rest of the request, as of a COPY.
func (s *socket) Write(p []byte) (int, error) {
	n, err := s.write(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		if half, ok := s.Conn.(interface{ CloseWrite() error }); ok {
			_ = half.CloseWrite() // the socket may be closed already
		}
	}
	return n, err
}

func (s *socket) write(p []byte) (int, error) {
	if s.transport.Interrupted() {
		return 0, os.ErrDeadlineExceeded
	}
	// Count first: a driver that writes from a second goroutine may report the
	// call's failure before this write has returned.
	s.transport.sent.Add(uint64(len(p)))
	s.transport.guard.Enter()
	n, err := s.Conn.Write(p)
	s.transport.guard.Exit()
	if err != nil {
		s.note(err)
		s.transport.sent.Add(-uint64(len(p) - n))
	}
	return n, err
}

// note records an I/O error, unless the driver caused it with a deadline or by
// closing the socket.
func (s *socket) note(err error) {
	switch {
	case s.transport.main.Load() != s, errors.Is(err, net.ErrClosed):
	case errors.Is(err, os.ErrDeadlineExceeded):
		s.transport.timedOut.Store(true)
	default:
		s.transport.fail(err, false)
	}
}

type sideSocket struct {
	net.Conn
	transport *Transport
}

func (s *sideSocket) Close() error {
	s.transport.mu.Lock()
	delete(s.transport.side, s)
	s.transport.mu.Unlock()
	return s.Conn.Close()
}
