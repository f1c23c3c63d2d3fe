// Package pgxpoolview puts a real pgxpool.Pool in front of an alias, for libraries that take
// nothing else. The pgxpool keeps its own connections. Its hooks have them opened on the alias's
// hosts, and its tracer applies the alias's fail-fast gate. Start at [Holder.Get].
package pgxpoolview

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Route says which host pools the calls of one mode go to.
type Route = wiring.Route[*hostpool.Pool]

// Alias is a functional alias on PostgreSQL, through any reloads.
type Alias interface {
	// Binding returns the one that is in force.
	Binding() Binding
}

// Binding is what an alias means under one configuration.
type Binding interface {
	// Borrower is the alias as a host pool knows it.
	Borrower() hostpool.Borrower
	Cluster() Cluster
	Settings() (Settings, error)

	// Ended returns an error once the alias has been removed or the registry closed.
	Ended() error
	// Tripped returns an error while the fail-fast gate is shut.
	Tripped() error
	// Admit returns the error of Ended or Tripped to a new call, and counts a rejection. It
	// may wait for a monitor that has rested.
	Admit(context.Context) error

	// Route returns the present route, and Pick the host of a route that the strategy chooses.
	Route() *Route
	Pick(*Route) *hostpool.Pool
	// AwaitHost returns nil once r has been replaced, or else the caller's error.
	AwaitHost(ctx context.Context, r *Route) error
}

// Cluster is the running pool that a binding leads to.
type Cluster interface {
	ConnectTimeout() time.Duration
	Failover() *failover.Config

	// Snapshot and Refresh are the topology monitor's.
	Snapshot() *hoststate.Snapshot
	Refresh()
	// Await returns once a snapshot will do, or ctx or the cluster has ended.
	Await(ctx context.Context, willDo func(*hoststate.Snapshot) bool)
	// RetireIfDemoted has the hosts probed after a read-only error on conn.
	RetireIfDemoted(ctx context.Context, conn *hostpool.Conn)

	// RunHooks runs the user's connect hooks on native, which has taken over conn. reusable
	// reports whether they have left it fit for use.
	RunHooks(ctx context.Context, conn *hostpool.Conn, native *pgx.Conn, reusable func() bool) error
	// ConnectFailed turns the error of a connect into the caller's.
	ConnectFailed(error) error
}

// Settings are what a pgxpool is made with. It keeps them through reloads.
type Settings struct {
	Source *dsn.Source
	// Tracer is the user's, or nil.
	Tracer                   pgx.QueryTracer
	MaxConns                 int
	MaxLifetime, IdleTimeout time.Duration
	// UpkeepInterval is the time between two looks at the age of the connections.
	UpkeepInterval time.Duration
}
