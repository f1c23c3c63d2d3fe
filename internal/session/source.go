package session

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/session/replay"
)

// Source lends connections. In the product it is a functional alias.
type Source interface {
	// Engine never changes.
	Engine() dsn.Engine
	// Acquire waits for a working connection to a suitable host.
	Acquire(context.Context) (Lease, error)
	// Policy may change with a reload.
	Policy() Policy
	// Count and CountRefusal are for the statistics.
	Count(Recovery)
	CountRefusal(replay.Reason)
	// Precedence is shared by all its sessions.
	Precedence() *replay.Precedence
}

// Policy says which losses are hidden from the caller.
type Policy struct {
	ExactlyOnce, Replay, RetryReads bool
	// StallAfter is how long a statement must have run for a kill to be meant for it.
	StallAfter time.Duration
}

// Recovery is something that was done to hide a loss.
type Recovery uint8

const (
	// Repeated is a call that was made again.
	Repeated Recovery = iota
	// Replayed is a transaction that was run again, with the same results.
	Replayed
	// Settled is a lost commit whose outcome was found out.
	Settled
	// Unsettled is one whose outcome was not.
	Unsettled
)

// Lease is a borrowed connection, and the way to tell its lender of trouble.
// No method may be called after Release.
type Lease interface {
	Link() *engine.Link
	// Server is what the connection has found when it was opened.
	Server() engine.Report
	// Origin names the alias and the host, for errors.
	Origin() (alias string, host dsn.Addr)
	Release()
	// Note says what the holder does with the connection from now on. An empty statement leaves the last one.
	Note(_ engine.Activity, statement string)
	// Retire has the connection closed when it is released.
	Retire()
	// Detach frees the connection's slot for other callers, while the holder keeps it unused.
	Detach()
	// MarkPrivate keeps the connection from other aliases, as it holds session state.
	MarkPrivate()
	// Private reports whether anyone has called MarkPrivate on the connection.
	Private() bool
	// Claim keeps the pool from ending the session for its age, until its locks are released or,
	// with settings, for good. A claimant has one claim on a session, however often it asks.
	Claim(claimant uint64, lock, settings bool) Claim
	// Commits returns the pool's commit table, and how long a lost commit may take to settle.
	Commits() (*commits.Table, time.Duration)
	// WritesTo returns the pool, or nil if the connection is a reader's. forReads is true for a reader
	// alias, and for one that has fallen to a standby.
	WritesTo() (_ bookmark.Pool, forReads bool)
	// Aside runs use on a new connection to the same host, which takes no slot.
	Aside(ctx context.Context, use func(*engine.Link) error) error

	// StopInterrupted starts to end what an interrupted call has left on the server.
	// Release does so too, but may come much later.
	StopInterrupted()
	// MayBeOrphaned has the server's session ended after Release, unless the connection recovers.
	MayBeOrphaned(engine.Orphan)
	// StallHint is for the end of an error. It says why calls hang on the host, or is empty.
	StallHint() string
	// ReportTimeout says that a call's deadline passed while it waited on the host.
	ReportTimeout()
	// ReportBroken says that the connection broke before a call had used it.
	ReportBroken()
	// ReportLoss says that a call has lost the connection.
	ReportLoss() LossReport
	// Demoted is asked after a read-only error. It reports whether the host has
	// stopped being the writer, which may take a round of probes to find out.
	Demoted(context.Context) bool
}

// Claim is a caller's title to a session that it has given back.
type Claim interface {
	Stands() bool
	// End closes the session, unless the claim has lapsed or another needs it. It does not block.
	End()
}

// LossReport lets a session follow up a loss. Its functions may be called after Release.
type LossReport struct {
	// AwaitHost waits until a suitable host is available again, or says why none is. It is nil if failover is off.
	AwaitHost func(context.Context) error
	// Fate finds out what has become of the server since a time.
	Fate func(ctx context.Context, since time.Time) Fate
}

// Fate is what has become of a server on which a connection was lost.
type Fate uint8

const (
	// Unexplained is for a failover, and for a server that has not been asked.
	Unexplained Fate = iota
	// Silent servers have not answered in time.
	Silent
	// Unchanged servers run on, in the same role.
	Unchanged
	// Gone servers are down, or have restarted.
	Gone
	// Recovering servers have ended all their sessions because one has crashed, and told the others so.
	Recovering
)
