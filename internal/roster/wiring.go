package roster

import (
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/event"
)

// Demand is what the aliases of a pool ask of it. The monitor searches hard
// only for what is both wanted and missing.
type Demand struct {
	// Writer, Reader and Either stand for the three modes, Unset for none.
	Writer, Reader, Either, Unset bool
}

// Pool is what a topology monitor needs from its pool.
type Pool struct {
	Hosts  []dsn.Addr
	Demand Demand
	// Prober is called once for each host.
	Prober func(dsn.Addr) engine.Prober
	// These four are the failover settings.
	ReconnectInterval time.Duration
	FailoverTimeout   time.Duration
	MaxLag            time.Duration
	ClearAfter        time.Duration
	// TrackResponse keeps the readers' response times fresh, and TrackNamed the
	// knowledge of which instance the URL leads to.
	TrackResponse, TrackNamed bool
	// Observe gets each view, in order, before anyone else sees it. It must not
	// block, nor call the monitor.
	Observe func(*View)
	Emit    event.Sink
}

// Target is what an EFM monitor needs from its host. No function may block.
type Target struct {
	// Prober is called each time that probing starts.
	Prober func() engine.Prober
	// Stalled is called every StallAfter while a call waits that long.
	Stalled    func()
	StallAfter time.Duration
	// Unhealthy must abort every call on the host.
	Unhealthy func(error)
}

// Destination is a pool's handle on a host.
type Destination interface {
	comparable
	// Load counts the callers who hold or await its connections.
	Load() int
}

// Health is how well one mode is served.
type Health int

// The degrees of Health.
const (
	// Served means that a suitable host answers.
	Served Health = iota
	// Undecided means that a host which may suit has yet to be heard.
	Undecided
	// Refused means that the host which may suit is alive but refuses logins.
	Refused
	// Vacant means that all hosts answer and none suits, as in a switchover.
	Vacant
	// Outage means that no host suits and a connect has failed.
	Outage
)

// Loss describes a call whose connection was lost.
type Loss struct {
	Alias string
	Host  dsn.Addr
	Cause error
	// InTx is true inside a transaction, and Commit if the call was to end it.
	InTx, Commit bool
	// Harmless is true if the call certainly had no effect.
	Harmless bool
	// NoHost, if set, is why no suitable host was found afterwards.
	NoHost error
}
