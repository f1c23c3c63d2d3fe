package engine

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"
)

// ErrSilent is the failure of a host that did not answer in time. It is not
// context.DeadlineExceeded, which callers would take for their own deadline.
var ErrSilent = errors.New("no answer")

// ErrNeedsIP is the failure of a connect to a name that no dialer of the user's takes. Its
// addresses must be looked up, and dialled one by one.
var ErrNeedsIP = errors.New("the name has not been looked up")

// ErrOtherServer means that a connection, by way of a pooler, no longer leads to the server that it did.
var ErrOtherServer = errors.New("the connection has led to another server")

// ErrNotReplicated is the error of [Conn.Text] for a write whose wait for the synchronous
// standby was cancelled. It has committed on the writer alone.
var ErrNotReplicated = errors.New("the synchronous standby has not confirmed the commit")

// ErrTokenNeedsTLS is the failure of a connect that could have shown a token to a stranger.
var ErrTokenNeedsTLS = errors.New("a token is sent only over TLS that verifies the server's certificate and name, with no fallback; " +
	"set sslmode=verify-full, and sslrootcert to the file of the server's CA")

var errLateCredentials = errors.New("the credentials came too late")

// Silence returns ErrSilent with the time that the host has had.
func Silence(timeout time.Duration) error {
	return fmt.Errorf("%w within %v", ErrSilent, timeout.Round(time.Millisecond))
}

// Refusal is the failure of a connect to a host that is alive: a wrong
// password, an unknown database, a bad certificate, a full server.
type Refusal struct {
	Err  error
	Full bool
	// Remembered is true if nothing was sent, and Err is the host's earlier answer to the same credentials.
	Remembered bool
}

func (r *Refusal) Error() string { return r.Err.Error() }
func (r *Refusal) Unwrap() error { return r.Err }

// Refused reports whether err is a Refusal.
func Refused(err error) bool {
	_, ok := errors.AsType[*Refusal](err)
	return ok
}

// RefusedAsFull reports whether err is the Refusal of a server that has no room.
func RefusedAsFull(err error) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	return ok && refusal.Full
}

// Remembered reports whether err is a Refusal that says nothing of the host's present state.
func Remembered(err error) bool {
	refusal, ok := errors.AsType[*Refusal](err)
	return ok && refusal.Remembered
}

// LoginError is a server's error in the driver's own connect, and not in a hook or a probe.
type LoginError struct {
	Err error
	// Plain says the same in the type that the plain driver returns.
	Plain error
}

func (l *LoginError) Error() string { return l.Err.Error() }
func (l *LoginError) Unwrap() error { return l.Err }

// ShuttingDown is a server's word that it takes no new connections, and stops once the open ones have ended.
type ShuttingDown struct{ Err error }

func (s *ShuttingDown) Error() string { return s.Err.Error() }
func (s *ShuttingDown) Unwrap() error { return s.Err }

// IsShuttingDown reports whether err is a ShuttingDown.
func IsShuttingDown(err error) bool {
	_, ok := errors.AsType[*ShuttingDown](err)
	return ok
}

// stalled is the ErrSilent of a connect, with the stage that it had reached.
type stalled struct {
	error
	stage stage
}

func (s stalled) Unwrap() error { return s.error }

// Accepted reports whether err is the silence of a host that has taken the connection. So
// something is there, and may be a database that wakes from sleep.
func Accepted(err error) bool {
	s, ok := errors.AsType[stalled](err)
	return ok && s.stage != dialling
}

// Queued reports whether err is the silence of a host that has taken the login, as a busy or paused pooler does.
func Queued(err error) bool {
	s, ok := errors.AsType[stalled](err)
	return ok && s.stage == loggedIn
}

// StillServing is the failure of a probe of a host that the pool's own connections
// still reach.
type StillServing struct{ Err error }

func (s *StillServing) Error() string { return s.Err.Error() }
func (s *StillServing) Unwrap() error { return s.Err }

// brokenOff is a hang-up in the middle of a connect, by a server that has begun to answer and gives no reason.
type brokenOff struct{ error }

func (b brokenOff) Unwrap() error { return b.error }

// IsBrokenOff reports whether a connect has failed in a way that is more likely the network's fault than the host's.
func IsBrokenOff(err error) bool {
	_, ok := errors.AsType[brokenOff](err)
	return ok
}

// unready is a server's own word that it is starting or stopping.
type unready struct{ error }

func (u unready) Unwrap() error { return u.error }

// unfit is a server that lets a client in, and then says that it cannot serve, as a
// cluster member does that is cut off. The pool's open connections are of no use either.
type unfit struct{ error }

func (u unfit) Unwrap() error { return u.error }

// IsUnfit reports whether a server has let a connect in, and then said that it cannot serve.
func IsUnfit(err error) bool {
	_, ok := errors.AsType[unfit](err)
	return ok
}

// Answered reports whether a connect or probe that ended with err heard from
// the host.
func Answered(err error) bool {
	_, ok := errors.AsType[unready](err)
	return err == nil || ok || Refused(err)
}

// IsLocal reports whether a connect failed before it left this machine, and so says
// nothing about the host: DNS is down, or there is no file descriptor or port left.
func IsLocal(err error) bool {
	_, dns := errors.AsType[*net.DNSError](err)
	return dns || slices.ContainsFunc(shortages, func(local error) bool { return errors.Is(err, local) })
}
