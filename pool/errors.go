package pool

import (
	"errors"

	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/callerr"
)

var (
	// ErrBusy means that no connection came free in time. The error says which
	// aliases hold the connections. If the caller's deadline has passed, or is too
	// near for a call on an overloaded pool, it also matches [context.DeadlineExceeded].
	ErrBusy = waitqueue.ErrBusy
	// ErrClosed means that the registry has been closed.
	ErrClosed = errors.New("the registry is closed")
	// ErrUnknownAlias means that the configuration has no such alias.
	ErrUnknownAlias = callerr.NoEffect(errors.New("unknown alias"))
)

// SafeToRetry reports whether the call that returned err certainly had no
// effect, so that making it again cannot double a write. It is false for nil,
// for a transaction that was lost, and for an ordinary error from the server.
func SafeToRetry(err error) bool { return session.SafeToRetry(err) }
