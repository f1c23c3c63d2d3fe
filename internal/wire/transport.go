// Package wire owns the sockets under one database connection.
//
// Working below the driver gives every engine and view the same answers to
// three questions: is the connection waiting on its host, has anything been
// sent, and how can another goroutine end it.
package wire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// DialFunc opens a socket.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// Guard is told of each wait on the network. Waits may overlap.
type Guard interface {
	Enter()
	Exit()
	// Waited reports whether a wait is under way, and about how long it has lasted.
	Waited() (_ time.Duration, waiting bool)
}

type unguarded struct{}

func (unguarded) Enter()                        {}
func (unguarded) Exit()                         {}
func (unguarded) Waited() (time.Duration, bool) { return 0, false }

// Transport is the sockets of one connection: the main one, and any that the driver
// opens later to cancel a query. It is safe for concurrent use.
type Transport struct {
	guard Guard
	life  context.Context // ends with Abort
	end   context.CancelFunc

	sent     atomic.Uint64
	received atomic.Uint64
	host, ip string // see Pin
	needsIP  atomic.Bool
	failure  atomic.Pointer[failure]
	main     atomic.Pointer[socket]
	timedOut atomic.Bool

	mu          sync.Mutex // guards the fields below; never held during I/O
	established bool
	side        map[*sideSocket]struct{}
}

type failure struct {
	err     error
	aborted bool
	// interrupted is true if Resume may take the failure back.
	interrupted bool
}

// New returns a Transport that has dialled nothing yet. The guard may be nil.
func New(guard Guard) *Transport {
	if guard == nil {
		guard = unguarded{}
	}
	t := &Transport{guard: guard}
	t.life, t.end = context.WithCancel(context.Background())
	return t
}

// Pin has Direct dial ip in place of the name host. With an empty ip, Direct refuses that name,
// and NeedsIP says so. Call it before the first dial.
func (t *Transport) Pin(host, ip string) { t.host, t.ip = host, ip }

// NeedsIP reports whether Direct has refused a name. A dialer of the user's takes names itself.
func (t *Transport) NeedsIP() bool { return t.needsIP.Load() }

// Direct returns the DialFunc for where the user has given none. system is the machine's own.
func (t *Transport) Direct(system DialFunc) DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		host, port, err := net.SplitHostPort(address)
		if _, notIP := netip.ParseAddr(host); err == nil && notIP != nil && host == t.host && strings.HasPrefix(network, "tcp") {
			if t.ip == "" {
				t.needsIP.Store(true)
				return nil, net.InvalidAddrError(host)
			}
			address = net.JoinHostPort(t.ip, port)
		}
		return system(ctx, network, address)
	}
}

// Connected reports whether a socket has been opened.
func (t *Transport) Connected() bool { return t.main.Load() != nil }

// Received counts the bytes read from the main socket.
func (t *Transport) Received() uint64 { return t.received.Load() }

// Waited reports whether the connection is waiting on its host, and about how long it has.
func (t *Transport) Waited() (_ time.Duration, waiting bool) { return t.guard.Waited() }

// Dialer returns dial with its sockets owned by the transport.
func (t *Transport) Dialer(dial DialFunc) DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if t.life.Err() != nil {
			return nil, net.ErrClosed
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(t.life, cancel)()
		t.guard.Enter()
		raw, err := safely(ctx, dial, network, address)
		t.guard.Exit()
		return t.adopt(raw, err)
	}
}

// safely turns a panic in the user's dialer into an error, as a driver may dial from
// a goroutine of its own.
func safely(ctx context.Context, dial DialFunc, network, address string) (_ net.Conn, err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("the dialer panicked: %v", value)
		}
	}()
	return dial(ctx, network, address)
}

func (t *Transport) adopt(raw net.Conn, err error) (net.Conn, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err != nil:
		if !t.established {
			t.forgetTry()
			t.fail(err, false)
		}
		return nil, err
	case t.life.Err() != nil:
		raw.Close()
		return nil, net.ErrClosed
	case t.established:
		s := &sideSocket{Conn: raw, transport: t}
		if t.side == nil {
			t.side = map[*sideSocket]struct{}{}
		}
		t.side[s] = struct{}{}
		return s, nil
	}
	t.forgetTry()
	s := &socket{Conn: raw, transport: t}
	t.main.Store(s)
	return s, nil
}

// forgetTry drops the failure of an earlier dial. A driver may try with and
// without TLS, and only the last try counts.
func (t *Transport) forgetTry() {
	if f := t.failure.Load(); f != nil && !f.aborted {
		t.failure.CompareAndSwap(f, nil)
	}
}

// Established marks the end of the handshake: the last socket dialled stays
// the main one.
func (t *Transport) Established() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.established = true
}

// Sent counts the bytes written to the main socket. A call that leaves it
// unchanged cannot have reached the server.
func (t *Transport) Sent() uint64 { return t.sent.Load() }

// Err returns the first thing that ended the transport, or nil while it works.
func (t *Transport) Err() error {
	if f := t.failure.Load(); f != nil {
		return f.err
	}
	return nil
}

// HungUp reports whether the other end has ended the transport, and neither an abort nor a timeout.
func (t *Transport) HungUp() bool {
	f := t.failure.Load()
	if f == nil || f.aborted {
		return false
	}
	failed, isNet := errors.AsType[net.Error](f.err)
	return !isNet || !failed.Timeout()
}

// Closed reports whether the main socket has been closed, by the driver or by an abort.
func (t *Transport) Closed() bool {
	s := t.main.Load()
	return s != nil && s.closed.Load()
}

// Explain returns the best account of a driver's error: the reason for an
// abort, which the driver sees only as a closed socket, or else err together
// with the I/O error that the driver may have dropped.
func (t *Transport) Explain(err error) error {
	f := t.failure.Load()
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

// EndedBy records an error with which the server has ended an established connection.
func (t *Transport) EndedBy(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.established {
		t.fail(err, false)
	}
}

// Cut closes the main socket, and still lets the driver dial to cancel its
// query on the server.
func (t *Transport) Cut(reason error) {
	t.fail(reason, true)
	if s := t.main.Load(); s != nil {
		s.Close()
	}
	t.fail(reason, true) // again, in case Resume has just cleared an earlier reason
}

// Abort closes every socket and refuses further dials. It never blocks on the
// network.
func (t *Transport) Abort(reason error) {
	t.fail(reason, true)
	t.mu.Lock()
	t.end()
	side := t.side
	t.side = nil
	t.mu.Unlock()
	t.Cut(reason)
	for s := range side {
		s.Conn.Close()
	}
}

func (t *Transport) fail(err error, aborted bool) {
	t.failure.CompareAndSwap(nil, &failure{err: err, aborted: aborted})
}

// Pending is what an idle transport has received.
type Pending int

// The results of Peek.
const (
	// Nothing has arrived, or the socket cannot tell.
	Nothing Pending = iota
	// Data has arrived: a reply or a notice. Except on Linux, a hang-up may lie behind it.
	Data
	// Hangup means that the server has closed the connection.
	Hangup
)

// Peek looks at the main socket without reading from it or blocking.
func (t *Transport) Peek() Pending {
	conn := t.main.Load().Conn
	if simulated, ok := conn.(interface{ Peek() Pending }); ok {
		return simulated.Peek()
	}
	return peek(conn)
}
