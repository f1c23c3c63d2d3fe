// Package sqlview is the database/sql driver behind pool.DB.
//
// Its connections are virtual. One holds a physical connection only from the
// moment database/sql takes it until it puts it back. So no caller waits where
// the fail-fast gate cannot reach it, and both views share the same connections.
package sqlview

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

// Alias is where a Conn gets its physical connections.
type Alias interface {
	session.Source
	// Tripped reports whether the alias is in fail-fast mode.
	Tripped() bool
}

// Conn is what database/sql takes for a connection.
type Conn struct {
	// OnClose, if not nil, is called by Close.
	OnClose func()

	session session.Session
	alias   Alias
	known   *Statements
	// resetErr is why ResetSession got no connection. database/sql ignores that
	// error, so the first call reports it.
	resetErr error
	stmts    int // open on it
	results  int // the open rows and transactions
	// lazy is true if the first call takes the physical connection, and not ResetSession.
	lazy  bool
	watch *unusedWatch // nil if IsValid is known to be called
	// claims are on the sessions in which its callers have left locks or settings.
	claims []session.Claim
	id     uint64 // as a claimant
}

var lastConnID atomic.Uint64

var _ interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.SessionResetter
	driver.Validator
} = (*Conn)(nil)

// Connect returns a Conn that holds a physical connection. All Conns of an
// alias share known.
func Connect(ctx context.Context, alias Alias, known *Statements) (driver.Conn, error) {
	lease, err := alias.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	c := &Conn{session: session.New(alias), alias: alias, known: known}
	c.session.Attach(lease)
	return c, nil
}

// ResetSession takes a physical connection. database/sql calls it when it takes
// c from its pool.
func (c *Conn) ResetSession(ctx context.Context) error {
	if c.lazy {
		c.watch.stop()
		c.giveBack() // in case IsValid has not come
		c.results = 0
		return nil
	}
	if c.session.Conn() != nil {
		return nil
	}
	// database/sql ignores any error here but ErrBadConn. After that one it calls
	// Connect, whose error it does report, and that way a trip allocates nothing.
	if c.alias.Tripped() {
		return driver.ErrBadConn
	}
	lease, err := c.alias.Acquire(ctx)
	if err != nil {
		c.resetErr = err
		return nil
	}
	c.session.Attach(lease)
	return nil
}

// IsValid gives the physical connection back. database/sql calls it when it puts
// c back into its pool.
//
// A Conn with a statement is not kept. Stmt.Close takes the lock of each Conn that
// it was prepared on, and database/sql holds that lock for a whole call: it would
// wait for a stranger's call, and so for a failover. But a claim weighs more.
func (c *Conn) IsValid() bool {
	c.watch.validated()
	c.giveBack()
	c.resetErr = nil
	return c.stmts == 0 || len(c.claims) > 0
}

// giveBack ends the session. With a plain driver, what the caller has left there would last until
// database/sql closes c, so c claims it for that long.
//
// Settings count only in a *sql.DB of the application's own. The one of an alias never closes
// a Conn for its age, and its pool's limits take that place.
func (c *Conn) giveBack() {
	if c.id == 0 {
		c.id = lastConnID.Add(1)
	}
	if claim := c.session.Claim(c.id, c.lazy); claim != nil && !slices.Contains(c.claims, claim) {
		c.claims = append(c.claims, claim)
	}
	c.session.End()
	c.claims = slices.DeleteFunc(c.claims, func(claim session.Claim) bool { return !claim.Stands() })
}

// Close ends the physical connection, if c still holds one. database/sql then has
// skipped IsValid, because the caller has said that the connection is bad. Behind a
// wrapper without IsValid it may just have too many idle ones, so one without state is kept.
func (c *Conn) Close() error {
	c.watch.stop()
	if c.watch.blind() && !c.session.HasState() {
		c.session.End()
	}
	c.session.Discard()
	for _, claim := range c.claims {
		claim.End()
	}
	if c.OnClose != nil {
		c.OnClose()
	}
	return nil
}

// startCall precedes each call. It returns the error that ResetSession could not.
func (c *Conn) startCall() (err error) {
	c.watch.stop()
	err, c.resetErr = c.resetErr, nil
	return err
}

// callEnded follows each call.
func (c *Conn) callEnded() {
	if c.results == 0 {
		c.watch.start()
	}
}

// resultEnded follows the end of rows or of a transaction.
func (c *Conn) resultEnded() {
	c.results--
	c.callEnded()
}

func (c *Conn) run(ctx context.Context, op engine.Op) (engine.Result, error) {
	defer c.callEnded()
	if err := c.startCall(); err != nil {
		return engine.Result{}, err
	}
	return c.session.Run(ctx, op)
}

// Pin ties the caller to one physical connection, until c is put back.
func Pin(ctx context.Context, c *Conn) error {
	if err := c.startCall(); err != nil {
		return err
	}
	return c.session.Pin(ctx)
}

// Raw lends the driver's own connection under c to use, as one call.
func Raw(ctx context.Context, c *Conn, use func(driver.Conn) error) error {
	var rejection error
	_, err := c.run(ctx, engine.Op{Kind: engine.Raw, Use: func(raw driver.Conn) error {
		err := use(raw)
		if errors.Is(err, driver.ErrBadConn) && !c.session.Conn().Broken() {
			// This is how a caller has database/sql close the connection.
			rejection, err = err, nil
		}
		return err
	}})
	return cmp.Or(err, rejection)
}

// CheckNamedValue leaves the arguments to the engine.
func (*Conn) CheckNamedValue(*driver.NamedValue) error { return nil }

// Ping implements driver.Pinger.
func (c *Conn) Ping(ctx context.Context) error {
	_, err := c.run(ctx, engine.Op{Kind: engine.Ping})
	return err
}

// ExecContext implements driver.ExecerContext.
func (c *Conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.run(ctx, engine.Op{Kind: engine.Exec, SQL: query, Args: args})
	return result.Affected, err
}

// QueryContext implements driver.QueryerContext.
func (c *Conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, engine.Op{Kind: engine.Query, SQL: query, Args: args})
}

func (c *Conn) query(ctx context.Context, op engine.Op) (_ driver.Rows, err error) {
	defer c.callEnded()
	if err := c.startCall(); err != nil {
		return nil, err
	}
	// If a Valuer panicked through here, database/sql would keep a lock that Rollback needs.
	defer c.session.HoldPanic(&err)
	results := spareResults.Get().(*session.Results)
	if err := c.session.Open(ctx, op, results); err != nil {
		return nil, err
	}
	c.results++
	return withColumnScanner(&rows{rows: results.Rows, conn: c, results: results}), nil
}

// Begin implements driver.Conn.
func (c *Conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

// BeginTx implements driver.ConnBeginTx.
func (c *Conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	c.results++ // first, so that the watch does not start
	if _, err := c.run(ctx, engine.Op{Kind: engine.Begin, TxOptions: opts}); err != nil {
		c.resultEnded()
		return nil, err
	}
	return &tx{c, ctx}, nil
}

type tx struct {
	conn *Conn
	ctx  context.Context
}

func (t *tx) Commit() error   { return t.end(engine.Commit) }
func (t *tx) Rollback() error { return t.end(engine.Rollback) }

func (t *tx) end(kind engine.Kind) error {
	defer t.conn.resultEnded()
	_, err := t.conn.session.Run(t.ctx, engine.Op{Kind: kind})
	return err
}
