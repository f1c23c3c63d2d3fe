// Package wiring holds the types through which package pool connects the four
// mechanisms: topology, efm, failover and failfast. They are internal so that
// the constructors that take them, which are exported, need never change.
package wiring

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/discovery/resolve"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// Topology is what a topology.Monitor needs from its pool.
type Topology struct {
	// Name is the pool's, for errors.
	Name    string
	Hosts   []dsn.Addr
	Machine machine.Machine
	// Lookup returns the addresses of a name that a Prober has answered with engine.ErrNeedsIP.
	Lookup func(ctx context.Context, host string) (resolve.Answer, error)
	// Prober is called once for each address.
	Prober func(dsn.Addr) engine.Prober
	// These three are the failover settings of the same names.
	ReconnectInterval time.Duration
	MaxLag            time.Duration
	ClearAfter        time.Duration
	// TrackResponse keeps the readers' response times fresh.
	TrackResponse bool
	// TrackURL keeps checking which discovered instance the URL leads to.
	TrackURL bool
	// AwaitsWake gives a database that may be asleep more than the connect timeout.
	AwaitsWake bool
	// Observe gets each snapshot, in order, before anyone else sees it. It must
	// not block, nor call the monitor.
	Observe func(*hoststate.Snapshot)
	Emit    event.Sink
}

// Demand is what a pool asks of its topology monitor that a reload can change.
type Demand struct {
	// These are the modes that its aliases use. Unset stands for those that have none. The monitor
	// probes fast only while one of them has no host.
	Writer, Reader, ReaderOrWriter, Unset bool
	// MayRest is true unless the user has asked for the hosts to be watched.
	MayRest bool
	// MaxLifetime, if not zero, bounds the age of the monitor's connections.
	MaxLifetime time.Duration
}

// EFM is what an efm.Monitor needs from its host. No function may block.
type EFM struct {
	// Prober is called each time that the probing of a server starts.
	Prober func(engine.Server) engine.Prober
	// Witness reports whether the server answers on a connection that is open already.
	Witness func(context.Context, engine.Server) bool
	// Stalled is called every StallAfter while a call waits that long.
	Stalled    func()
	StallAfter time.Duration
	// Unhealthy must abort every call on the server.
	Unhealthy func(engine.Server, error)
}

// Watched is a connection under the watch of EFM.
type Watched interface {
	// Idle reports whether nobody holds it. A wait does not count then: after a slow
	// write, pgx can leave a read pending on a connection that nobody uses.
	Idle() bool
	// Server is the zero Server until the connection is open.
	Server() engine.Server
}

// Router is what a failover.Router needs from its pool.
type Router[T Target] struct {
	// Pool is the pool's name, for errors.
	Pool    string
	Machine machine.Machine
	// AwaitsWake has the first calls wait for a single server that takes connections and says nothing.
	AwaitsWake bool
	// Target returns what a route holds for the host at an address.
	Target func(dsn.Addr) T
	// Observe is told of each new route before any caller can see it, so that
	// callers who wake find the fail-fast gate in its new state. The error names
	// each host and what is wrong there.
	Observe func(Availability, error)
}

// Availability says whether one mode has a host, and if not, what stands in the way.
type Availability int

// The values of Availability.
const (
	// Available means that a suitable host answers.
	Available Availability = iota
	// Undecided means that a host which may suit has not answered yet.
	Undecided
	// Refused means that the host which may suit is alive but refuses logins.
	Refused
	// WrongRole means that all hosts answer and none suits, as in a switchover.
	WrongRole
	// Outage means that no host suits and a connect has failed.
	Outage
)

// FailFast is what a failfast.Watcher needs from its pool.
type FailFast struct {
	// WrongRoleWait is how long the hosts may all be in the wrong role before
	// the gates trip. It lets a switchover pass.
	WrongRoleWait time.Duration
	// Changed is called with the cause of each trip, and with nil when the gates
	// clear. It must not call the watcher.
	Changed func(cause error)
}

// Gate stands in front of one alias. A nil Gate is always open.
type Gate func() error

// Err returns a *failfast.TrippedError while the alias is tripped.
func (g Gate) Err() error {
	if g == nil {
		return nil
	}
	return g()
}
