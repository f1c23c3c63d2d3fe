// Package link is what package audit needs to know about an alias beyond
// pool's public API. The Driver of each alias's *sql.DB implements Alias.
package link

import (
	"context"
	"log/slog"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Alias is the inside view of a functional alias. It follows reloads.
type Alias interface {
	// Engine never changes for an alias.
	Engine() dsn.Engine
	// Logger is the registry's.
	Logger() *slog.Logger
	// State returns the present state, without I/O.
	State() State
	// Transient reports whether err, from a call on the alias, may pass by
	// itself: a trip, a lost connection, no host, a busy pool, a full or
	// read-only server, a deadlock, a deadline.
	Transient(err error) bool
	// ExecAside runs a statement on a new connection that takes no slot of the
	// pool, for a caller that may hold the last one.
	ExecAside(ctx context.Context, statement string) error
}

// State is the state of an alias at one moment.
type State struct {
	// FailFast is the alias's fail_fast setting.
	FailFast bool
	// Tripped is true while calls return failfast.ErrTripped.
	Tripped bool
	// Available is true while a suitable host is known.
	Available bool
	// Epoch changes whenever acknowledged commits may have been lost: the
	// writer changed, restarted or came back, or the alias moved to another pool.
	Epoch uint64
	// Changed is closed once any of the above may have changed.
	Changed <-chan struct{}
}
