// Package engine is the one interface behind which PostgreSQL and MySQL
// differ, and the few things that are built on it in the same way for both.
package engine

import (
	"context"
	"database/sql/driver"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wire"
)

// Driver connects to the hosts of one pool alias.
type Driver interface {
	// Connect logs in to addr over transport.
	Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (Conn, error)
	// Classify says what kind of error the driver returned.
	Classify(err error) Class
}

// Conn is one physical connection. One goroutine uses it at a time. No method
// returns driver.ErrBadConn, which would make database/sql run a call again.
type Conn interface {
	Inspector
	// Exec and Query take arguments as the caller gave them. With prepared,
	// they behave as on a statement from Prepare.
	Exec(ctx context.Context, query string, args []driver.NamedValue, prepared bool) (driver.Result, error)
	Query(ctx context.Context, query string, args []driver.NamedValue, prepared bool) (driver.Rows, error)
	// Prepare checks query on the server and counts its parameters.
	Prepare(ctx context.Context, query string) (params int, err error)
	// Begin starts a transaction whose Commit and Rollback end with ctx.
	Begin(ctx context.Context, opts driver.TxOptions) (driver.Tx, error)
	Ping(ctx context.Context) error
	// Probe asks the server about itself. It needs no privilege.
	Probe(ctx context.Context) (Report, error)
	// Raw lends the driver's own connection to use.
	Raw(ctx context.Context, use func(driver.Conn) error) error

	// InTx reports whether the server last said that a transaction is open.
	InTx() bool
	// TxCounts asks how often the session has committed and rolled back. It returns
	// errors.ErrUnsupported where the server does not count that.
	TxCounts(ctx context.Context) (TxCounts, error)
	// Busy reports whether unread results keep the driver from sending a statement.
	Busy() bool
	// Broken reports whether the connection is closed or its transport has failed.
	Broken() bool
	// Reusable reports whether another caller may have the connection.
	Reusable() bool

	// Close says goodbye to the server. The channel is closed once the driver
	// has finished with the transport. Aborting the transport hastens both.
	Close() <-chan struct{}
	// Abandon ends the driver's goroutines after the transport has been aborted.
	// Unlike the other methods it may be called while the connection is in use.
	Abandon()
}

// TxCounts counts the statements of a session that end a transaction, those inside
// procedures included.
type TxCounts struct{ Commits, Rollbacks uint64 }

// Class is a kind of error.
type Class int

// The classes.
const (
	// Client errors were not sent by a server.
	Client Class = iota
	// SQL errors were sent by a server and are of no other class.
	SQL
	// Lost means that the server is going away, or is not ready.
	Lost
	// ReadOnly means that the server or the transaction refuses writes.
	ReadOnly
	// Full means that the server has no room for another connection.
	Full
	// Conflict means that the transaction should be run again.
	Conflict
	// TooLarge means that the server hung up on an oversized statement.
	TooLarge
	// Expired means that the server hung up on a transaction that was idle or open for too long.
	Expired
)
