package postgres

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

var errBusy = errors.New("the connection is busy: close the open rows first")

// Conn implements engine.Conn. The database/sql and native pgx interfaces share
// one pgx connection, and so one cache of prepared statements.
type Conn struct {
	std       *stdlib.Conn
	pgx       *pgx.Conn
	transport *wire.Transport
	driver    *Driver
	addr      dsn.Addr
	// untyped is true if queries do not ask the server for their parameters'
	// types, and pgx has a cache for the answers.
	untyped bool

	mode   pgx.QueryExecMode
	tracer pgx.QueryTracer

	// direct is true if the session is known to be the server's own, and not a pooler's.
	direct     bool
	standby    bool // at the last probe
	bootID     string
	databaseID string
	roleQuery  int // the one of roleQueries that the server has answered
	opened     time.Time
	positions  positions
	marker     preparedMarker
	longTexts  longTexts
	// tx is the latest transaction. It is nil if BeginOwn has begun that without pgx.
	tx pgx.Tx

	stream      *stream
	begin       *lazyBegin
	cancels     *cancels
	expected    engine.OnInterrupt
	interrupted bool // from Interruption until it has recovered

	config     *pgx.ConnConfig // of its connect, for HandOver
	handedOver bool
}

// Pgx returns the native connection.
func (c *Conn) Pgx() *pgx.Conn { return c.pgx }

// Ping implements engine.Conn.
func (c *Conn) Ping(ctx context.Context) error { return c.pgx.PgConn().Ping(ctx) }

// unmaskBadConn recovers what stdlib hid behind driver.ErrBadConn.
func (c *Conn) unmaskBadConn(ctx context.Context, err error) error {
	switch {
	case err == nil || !errors.Is(err, driver.ErrBadConn):
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case c.Broken():
		return pgconn.ErrConnClosed
	}
	return errBusy
}

// Session implements engine.Conn.
func (c *Conn) Session() engine.Session {
	session := engine.Session{BootID: c.bootID, User: c.config.User, Opened: c.opened}
	if c.direct {
		session.ID, session.DatabaseID = c.pgx.PgConn().PID(), c.databaseID
	}
	return session
}

// OneStatementOnly implements engine.Conn.
func (*Conn) OneStatementOnly() bool { return false }

// InTx implements engine.Conn.
func (c *Conn) InTx() bool {
	return c.pgx.PgConn().TxStatus() != 'I' || !c.pgx.IsClosed() && c.begin.waits()
}

// TxFailed implements engine.Conn.
func (c *Conn) TxFailed() bool { return c.pgx.PgConn().TxStatus() == 'E' }

// MarkTx implements engine.Conn. No procedure can end a transaction block here.
func (*Conn) MarkTx(context.Context) error { return errors.ErrUnsupported }

// CheckTx implements engine.Conn.
func (*Conn) CheckTx(context.Context) (engine.TxChange, error) {
	return engine.TxChange{}, errors.ErrUnsupported
}

// Busy implements engine.Conn.
func (c *Conn) Busy() bool { return c.pgx.PgConn().IsBusy() }

// Broken implements engine.Conn.
func (c *Conn) Broken() bool { return c.interrupted || c.pgx.IsClosed() || c.transport.Err() != nil }

// Reusable implements engine.Conn.
func (c *Conn) Reusable() bool { return !c.Broken() && !c.InTx() && !c.Busy() }

// Close implements engine.Conn.
func (c *Conn) Close() <-chan struct{} {
	if c.handedOver { // pgx never closes CleanupDone after Hijack
		done := make(chan struct{})
		close(done)
		return done
	}
	c.pgx.Close(context.Background())
	return c.pgx.PgConn().CleanupDone()
}

// Abandon implements engine.Conn. pgx keeps no goroutine between calls.
func (*Conn) Abandon() {}
