// Package engine is the one interface behind which PostgreSQL and MySQL
// differ, and the few things that are built on it in the same way for both.
package engine

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/wire"
)

// Driver connects to the hosts of one pool alias.
type Driver interface {
	// Connect logs in to addr over transport.
	Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (Conn, error)
	// Classify says what kind of error the driver returned.
	Classify(err error) Class
	// LastWords returns the reason that a server or pooler has given in err for ending a
	// connection, or Kept if err has none.
	LastWords(err error) Loss
}

// Conn is one physical connection. One goroutine uses it at a time. No method
// returns driver.ErrBadConn, which would make database/sql run a call again.
type Conn interface {
	Inspector
	// Run makes a call. [Link.Outcome] says what its error means.
	Run(ctx context.Context, op Op) (Result, error)
	// Exec runs a statement that has not come through a session, as that of a connect hook.
	Exec(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error)
	// BeginOwn is a Begin for a transaction of the library's, around the next call. It returns
	// the session of this transaction, which Session may not know.
	BeginOwn(ctx context.Context) (Session, error)
	// SendBegin reports whether a BEGIN was waiting to go out with the next call, as it may after
	// a Begin or BeginOwn. If so it sends that now, and does not wait for the answer.
	SendBegin() (waited bool)
	// Text runs a query of the library's own, and returns its rows as text. NULL is the
	// empty string. It prepares nothing, so it passes any pooler.
	Text(ctx context.Context, query string) ([][]string, error)
	Ping(ctx context.Context) error
	// Probe asks the server about itself. It needs no privilege.
	Probe(ctx context.Context) (Report, error)
	// BootID asks for that of the Report alone. Unlike Probe it works in any transaction.
	BootID(ctx context.Context) (string, error)
	// WriterSource says whether the server, which accepts writes, also follows another
	// server's log. It is SourceUnknown if the user may not know.
	WriterSource(ctx context.Context) (Source, error)
	// Written returns a position that includes every commit so far, or none if the server is
	// no writer or has none. With flush it also has the server send all of that to its readers soon.
	Written(ctx context.Context, flush bool) (position.Position, error)
	// Applied returns how far a reader has come, or none if it cannot say.
	Applied(ctx context.Context) (position.Position, error)

	// Session says what the connection was to the server at the last Probe.
	Session() Session
	// EndSession ends another session on the same run of the server, unless that could harm others.
	// It fails if the user may not see or end that session.
	EndSession(ctx context.Context, o Orphan) error
	// Waits asks what other sessions of the user wait for, in one query that needs no privilege.
	Waits(ctx context.Context, q WaitsQuery) (Waits, error)
	// OneStatementOnly reports whether the server refuses a text of several.
	OneStatementOnly() bool

	// InTx reports whether the server last said that a transaction is open.
	InTx() bool
	// TxFailed reports whether that transaction can only be rolled back.
	TxFailed() bool
	// MarkTx notes the open transaction, before a statement that may end it unseen.
	// It returns errors.ErrUnsupported where CheckTx could not tell.
	MarkTx(ctx context.Context) error
	// CheckTx asks the server what has become of the transaction since MarkTx.
	CheckTx(ctx context.Context) (TxChange, error)
	// Busy reports whether unread results keep the driver from sending a statement.
	Busy() bool
	// Broken reports whether the connection is closed or its transport has failed.
	Broken() bool
	// Reusable reports whether another caller may have the connection.
	Reusable() bool

	// Expect says how to treat the calls from now on, should one be interrupted.
	Expect(OnInterrupt)
	// Interruption returns nil unless a call or a transaction has been broken off, by its
	// context or by [wire.Transport.Interrupt]. The connection is then Broken until it has
	// recovered. Do not ask again before that.
	Interruption() Interruption

	// Close says goodbye to the server. The channel is closed once the driver
	// has finished with the transport. Aborting the transport hastens both.
	Close() <-chan struct{}
	// Abandon ends the driver's goroutines after the transport has been aborted.
	// Unlike the other methods it may be called while the connection is in use.
	Abandon()
}

// Prepared is what a server has said of a statement. It is never modified.
//
// A connection may have cached the same text before a change of the schema, with the former
// types of its parameters. The server would convert the arguments through those, and store "007"
// as "7". So each engine keeps here what tells such an entry from a current one.
type Prepared struct {
	Params int
	// At is a time just before the server was asked. MySQL sets it.
	At time.Time
	// Types is a digest of the parameters and the result's columns. PostgreSQL sets it.
	Types string
}

// TxChange is what statements, those inside procedures included, have done to a
// transaction. It is zero if it is still the same one.
type TxChange struct {
	// Committed and RolledBack are true if a statement may have done that.
	Committed, RolledBack bool
	// Undone is true if it is gone, and an error has undone writes. That may have been a deadlock.
	Undone bool
}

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
