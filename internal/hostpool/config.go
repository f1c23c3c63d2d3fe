package hostpool

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/internal/wiring"
)

// Config is what a pool needs from its owner.
type Config struct {
	Addr dsn.Addr
	// Side are the connections beside the pool's, to the same endpoint. The pool trims and closes them.
	Side    *side.Conns
	Driver  engine.Driver
	Monitor Monitor
	Machine machine.Machine
	// Health is told of the connections that break, and of those that work.
	Health *hoststate.Health
	// Guard puts a new connection under EFM, until forget is called.
	Guard func(wiring.Watched) (guard wire.Guard, forget func())
	// SetUp, if not nil, runs on each new connection before anyone gets it.
	SetUp func(context.Context, engine.Conn) error

	// Overload is told when an overload begins and ends. It must not call the pool.
	Overload func(waitqueue.OverloadReport)
	// NotStopped is told, now and then, why an interrupted call may be running still. It must
	// not call the pool either.
	NotStopped func(error)
	// Interrupted is told of each turn that its context has ended. The same holds for it.
	Interrupted func()

	ConnectTimeout time.Duration
	// ReaderConnectTimeout, if not zero, applies while the host is not the writer.
	ReaderConnectTimeout time.Duration
	// ReconnectInterval is the pause after a failed connect.
	ReconnectInterval time.Duration
	// TraceAcquire records where each connection is taken, for [Pool.LongHolds].
	TraceAcquire bool
}

// Limits are the settings that can change while the pool runs.
type Limits struct {
	MinConns, MaxConns       int
	IdleTimeout, MaxLifetime time.Duration
	Share                    Share
}

// Monitor is the part of topology.Monitor that a pool calls.
type Monitor interface {
	Admit(ctx context.Context, addr dsn.Addr, report engine.Report) (generation uint64, err error)
	Recheck(hoststate.Fault) hoststate.Recheck
	Refresh()
}

// Borrower is whoever asks for a connection. Its methods may be called with the
// pool's lock held, so they must not block.
type Borrower interface {
	// Name stands for the borrower in errors. Borrowers of one name share session state.
	Name() string
	// CanUse reports whether the borrower may have a connection of this pool. When
	// that turns false for anyone, the owner must call [Pool.Reroute].
	CanUse(*Pool) bool
	// Waited is told of each wait in the queue as it ends, with no lock held.
	Waited(ctx context.Context, host dsn.Addr, since time.Time, turnedAway bool)
}
