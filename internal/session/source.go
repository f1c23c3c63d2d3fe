package session

import (
	"context"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// Source lends connections. In the product it is a functional alias.
type Source interface {
	// Engine never changes.
	Engine() dsn.Engine
	// Acquire waits for a working connection to a suitable host.
	Acquire(context.Context) (Lease, error)
	// Classify says what kind of error a call returned.
	Classify(error) engine.Class
}

// Lease is a borrowed connection, and the way to tell its lender of trouble.
// No method may be called after Release.
type Lease interface {
	Link() *engine.Link
	// Origin names the alias and the host, for errors.
	Origin() (alias string, host dsn.Addr)
	Release()
	// Retire has the connection closed when it is released.
	Retire()
	// MarkPrivate keeps the connection from other aliases, as it holds session state.
	MarkPrivate()

	// StopInterrupted starts to end what an interrupted call has left on the server.
	// Release does so too, but may come much later.
	StopInterrupted()
	// ReportTimeout says that a call's deadline passed while it waited on the host.
	ReportTimeout()
	// ReportBroken says that the connection broke before a call had used it.
	ReportBroken()
	// ReportLoss says that a call has lost the connection. The result waits until a
	// suitable host is available again, or says why none is, and may be called
	// after Release. It is nil if failover is off.
	ReportLoss() (awaitHost func(context.Context) error)
	// Demoted is asked after a read-only error. It reports whether the host has
	// stopped being the writer, which may take a round of probes to find out.
	Demoted(context.Context) bool
}
