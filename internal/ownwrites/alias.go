package ownwrites

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Route says which host pools the calls of one mode go to.
type Route = wiring.Route[*hostpool.Pool]

// Alias is an alias in one of the reader modes, under one configuration. It is never modified.
type Alias struct {
	Name string
	// Strict is true for strict-reader, and false for reader-or-writer.
	Strict  bool
	Cluster *Cluster
	// Readers lends from the hosts of the alias's mode. Writer lends from the writer, for a
	// read that no reader can serve.
	Readers, Writer Lender
	Counts          *Counts
}

// Lender lends connections in the name of an alias, and under its limits.
type Lender interface {
	// Route returns the present route. It is replaced when Current or Tripped changes.
	Route() *Route
	// Current is false once the alias has been reloaded, removed or closed.
	Current() bool
	// Tripped reports whether the fail-fast gate is shut.
	Tripped() bool
	// AwaitHost returns nil once r has been replaced, or else the caller's error.
	AwaitHost(ctx context.Context, r *Route) error
	// Borrow returns a connection to a host of r, the caller's error, or hostpool.ErrReroute.
	Borrow(ctx context.Context, r *Route) (*hostpool.Conn, error)
	// TryBorrow is Borrow for a caller who can do without. It waits no longer than limit for a
	// busy pool. Unless a connect has failed, it then returns neither a connection nor an error.
	TryBorrow(ctx context.Context, r *Route, limit time.Duration) (*hostpool.Conn, error)
	// MaxWait is how long Borrow waits for a busy pool.
	MaxWait() time.Duration
	// Release gives back a borrowed connection.
	Release(*hostpool.Conn)
}

// Counts are the statistics of an alias's reads. They outlast a reload.
type Counts struct {
	// Waiting counts the reads that wait now for a host with their writes.
	Waiting atomic.Int64
	// Waited counts the reads that have had to wait, and OnWriter those that the writer has served.
	Waited, OnWriter atomic.Int64
}
