package pool

import (
	"context"
	"errors"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
)

var (
	// ErrBusy means that no connection came free in time. The error says which
	// aliases hold the connections. If the caller's deadline passed before
	// acquire_timeout did, it also matches [context.DeadlineExceeded].
	ErrBusy = errors.New("the pool is busy")
	// ErrClosed means that the registry has been closed.
	ErrClosed = errors.New("the registry is closed")
	// ErrUnknownAlias means that the configuration has no such alias.
	ErrUnknownAlias = errors.New("unknown alias")
)

// SafeToRetry reports whether the call that returned err certainly had no
// effect, so that making it again cannot double a write. It is false for nil,
// for a transaction that was lost, and for an ordinary error from the server.
func SafeToRetry(err error) bool {
	// The outermost verdict counts. pgx's errors have the same method, but they
	// speak of one message only, not of the whole call.
	for ; err != nil; err = errors.Unwrap(err) {
		switch err := err.(type) { //nolint:errorlint // the loop unwraps
		case *callError:
			return err.unsent
		case *failfast.TrippedError:
			return true
		case interface {
			error
			SafeToRetry() bool
			Unwrap() []error
		}:
			return (errors.Is(err, failover.ErrReconnected) || errors.Is(err, failover.ErrFailed)) && err.SafeToRetry()
		}
	}
	return false
}

// callError says what became of a call whose error does not.
type callError struct {
	error
	unsent    bool
	transient bool
}

func (e *callError) Unwrap() error { return e.error }

// outOfReach is failover.ErrFailed for a host that the monitor takes to be
// well, but to which no connect has worked in time.
type outOfReach struct{ error }

func (e outOfReach) Unwrap() []error { return []error{failover.ErrFailed, e.error} }
func (outOfReach) SQLState() string  { return "08001" }

func unsent(err error) error { return &callError{error: err, unsent: true} }

// transient reports whether err may pass by itself.
func transient(d engine.Driver, err error) bool {
	if call, ok := errors.AsType[*callError](err); ok && call.transient {
		return true
	}
	for _, kind := range []error{
		failfast.ErrTripped, failover.ErrFailed, failover.ErrReconnected, failover.ErrTxUnknown, ErrBusy, context.DeadlineExceeded,
	} {
		if errors.Is(err, kind) {
			return true
		}
	}
	switch d.Classify(err) {
	case engine.Lost, engine.ReadOnly, engine.Full, engine.Conflict:
		return true
	}
	return false
}
