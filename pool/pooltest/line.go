package pooltest

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

// line is a socket that can be severed. The client then sees what it would if the other end had
// hung up: writes succeed and go nowhere, and reads end with io.EOF.
type line struct {
	net.Conn
	severed, closed atomic.Bool
}

func (l *line) sever() {
	l.severed.Store(true)
	_ = l.Conn.Close() // the client may have closed it
}

// hungUp reports whether the real socket is gone, while the client still has this one open.
func (l *line) hungUp() bool { return l.severed.Load() && !l.closed.Load() }

// unlessHungUp drops an error that comes only from the severing.
func (l *line) unlessHungUp(err error) error {
	if l.hungUp() {
		return nil
	}
	return err
}

func (l *line) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if l.hungUp() {
		return 0, io.EOF
	}
	return n, err
}

func (l *line) Write(p []byte) (int, error) {
	n, err := l.Conn.Write(p)
	if l.hungUp() {
		return len(p), nil
	}
	return n, err
}

func (l *line) Close() error {
	l.closed.Store(true)
	if err := l.Conn.Close(); !l.severed.Load() {
		return err
	}
	return nil
}

func (l *line) SetDeadline(t time.Time) error     { return l.unlessHungUp(l.Conn.SetDeadline(t)) }
func (l *line) SetReadDeadline(t time.Time) error { return l.unlessHungUp(l.Conn.SetReadDeadline(t)) }
func (l *line) SetWriteDeadline(t time.Time) error {
	return l.unlessHungUp(l.Conn.SetWriteDeadline(t))
}

// CloseWrite tells the server that no more is coming.
func (l *line) CloseWrite() error {
	half, ok := l.Conn.(interface{ CloseWrite() error })
	if !ok {
		return errors.ErrUnsupported
	}
	return l.unlessHungUp(half.CloseWrite())
}

// SyscallConn lets the pool see that an idle connection has been hung up, before it sends a call on it.
func (l *line) SyscallConn() (syscall.RawConn, error) {
	socket, ok := l.Conn.(syscall.Conn)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	return socket.SyscallConn()
}
