// Package wire owns the sockets under one database connection.
//
// Working below the driver gives every engine and view the same answers to
// three questions: is the connection waiting on its host, has anything been
// sent, and how can another goroutine end it.
package wire

import (
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
)

// DialFunc opens a socket.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// Guard is told of each wait on the network. Waits may overlap.
type Guard interface {
	Enter()
	Exit()
}

type unguarded struct{}

func (unguarded) Enter() {}
func (unguarded) Exit()  {}

// Line is the sockets of one connection: the main one, and any that the driver
// opens later to cancel a query. It is safe for concurrent use.
type Line struct {
	guard Guard
	life  context.Context // ends with Abort
	end   context.CancelFunc

	sent    atomic.Uint64
	failure atomic.Pointer[failure]
	main    atomic.Pointer[socket]

	mu          sync.Mutex // guards the fields below; never held during I/O
	established bool
	side        map[*sideSocket]struct{}
}

type failure struct {
	err     error
	aborted bool
}

// New returns a Line that has dialled nothing yet. The guard may be nil.
func New(guard Guard) *Line {
	if guard == nil {
		guard = unguarded{}
	}
	l := &Line{guard: guard}
	l.life, l.end = context.WithCancel(context.Background())
	return l
}

// Dialer returns dial with its sockets owned by the line. A nil dial is the
// standard dialer.
func (l *Line) Dialer(dial DialFunc) DialFunc {
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if l.life.Err() != nil {
			return nil, net.ErrClosed
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(l.life, cancel)()
		l.guard.Enter()
		raw, err := dial(ctx, network, address)
		l.guard.Exit()
		return l.adopt(raw, err)
	}
}

func (l *Line) adopt(raw net.Conn, err error) (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err != nil:
		if !l.established {
			l.forgetTry()
			l.fail(err, false)
		}
		return nil, err
	case l.life.Err() != nil:
		raw.Close()
		return nil, net.ErrClosed
	case l.established:
		s := &sideSocket{Conn: raw, line: l}
		if l.side == nil {
			l.side = map[*sideSocket]struct{}{}
		}
		l.side[s] = struct{}{}
		return s, nil
	}
	l.forgetTry()
	s := &socket{Conn: raw, line: l}
	l.main.Store(s)
	return s, nil
}

// forgetTry drops the failure of an earlier dial. A driver may try with and
// without TLS, and only the last try counts.
func (l *Line) forgetTry() {
	if f := l.failure.Load(); f != nil && !f.aborted {
		l.failure.CompareAndSwap(f, nil)
	}
}

// Established marks the end of the handshake: the last socket dialled stays
// the main one.
func (l *Line) Established() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.established = true
}

// Sent counts the bytes written to the main socket. A call that leaves it
// unchanged cannot have reached the server.
func (l *Line) Sent() uint64 { return l.sent.Load() }

// Err returns the first thing that ended the line, or nil while it works.
func (l *Line) Err() error {
	if f := l.failure.Load(); f != nil {
		return f.err
	}
	return nil
}

// Explain returns the best account of a driver's error: the reason for an
// abort, which the driver sees only as a closed socket, or else err together
// with the I/O error that the driver may have dropped.
func (l *Line) Explain(err error) error {
	f := l.failure.Load()
	switch {
	case f == nil || errors.Is(err, f.err):
		return err
	case f.aborted || err == nil || strings.HasSuffix(err.Error(), f.err.Error()):
		return f.err
	}
	return &explained{err, f.err}
}

type explained struct{ driver, io error }

func (e *explained) Error() string   { return e.driver.Error() + ": " + e.io.Error() }
func (e *explained) Unwrap() []error { return []error{e.driver, e.io} }

// Cut closes the main socket, and still lets the driver dial to cancel its
// query on the server.
func (l *Line) Cut(reason error) {
	l.fail(reason, true)
	if s := l.main.Load(); s != nil {
		s.Close()
	}
}

// Abort closes every socket and refuses further dials. It never blocks on the
// network.
func (l *Line) Abort(reason error) {
	l.fail(reason, true)
	l.mu.Lock()
	l.end()
	side := l.side
	l.side = nil
	l.mu.Unlock()
	l.Cut(reason)
	for s := range side {
		s.Conn.Close()
	}
}

func (l *Line) fail(err error, aborted bool) {
	l.failure.CompareAndSwap(nil, &failure{err, aborted})
}

// Pending is what an idle line has received.
type Pending int

// The results of Peek.
const (
	// Nothing has arrived, or the socket cannot tell.
	Nothing Pending = iota
	// Data has arrived: a notice, or the server's last words.
	Data
	// Hangup means that the server has closed the connection.
	Hangup
)

// Peek looks at the main socket without reading from it or blocking.
func (l *Line) Peek() Pending { return peek(l.main.Load().Conn) }

type socket struct {
	net.Conn
	line *Line
}

func (s *socket) Read(p []byte) (int, error) {
	s.line.guard.Enter()
	n, err := s.Conn.Read(p)
	s.line.guard.Exit()
	if err != nil {
		s.note(err)
	}
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	// Count first: a driver that writes from a second goroutine may report the
	// call's failure before this write has returned.
	s.line.sent.Add(uint64(len(p)))
	s.line.guard.Enter()
	n, err := s.Conn.Write(p)
	s.line.guard.Exit()
	if err != nil {
		s.note(err)
		s.line.sent.Add(-uint64(len(p) - n))
	}
	return n, err
}

// note records an I/O error, unless the driver caused it with a deadline or by
// closing the socket.
func (s *socket) note(err error) {
	if s.line.main.Load() == s && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, net.ErrClosed) {
		s.line.fail(err, false)
	}
}

type sideSocket struct {
	net.Conn
	line *Line
}

func (s *sideSocket) Close() error {
	s.line.mu.Lock()
	delete(s.line.side, s)
	s.line.mu.Unlock()
	return s.Conn.Close()
}
