package pool

import (
	"context"
	"database/sql/driver"
	"errors"
	"log/slog"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/stall"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/view/sqlview"
)

// connector is the database/sql driver of one alias. Package audit reaches the
// alias through it too, as a link.Alias.
type connector struct{ handle *handle }

var (
	_ link.Alias    = connector{}
	_ stall.Checker = connector{}
)

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	return sqlview.Connect(ctx, c.handle, &c.handle.statements)
}

func (c connector) Driver() driver.Driver { return c }

func (connector) Open(string) (driver.Conn, error) {
	return nil, errors.New("standfast: connections come from pool.Get")
}

// Close is called when the embedded *sql.DB is closed, which cannot be undone.
// If a library has done that, the alias gets a new one.
func (c connector) Close() error {
	closed := func() bool { return errors.Is(c.handle.binding.Load().err, ErrClosed) }
	if !closed() {
		db := newDB(c.handle)
		if c.handle.db.Store(db); closed() {
			return db.DB.Close()
		}
	}
	return nil
}

func (c connector) Engine() dsn.Engine { return c.handle.engine }

func (c connector) Logger() *slog.Logger { return c.handle.binding.Load().cluster().options.logger }

func (c connector) ExecAside(ctx context.Context, statement string) error {
	return runAside(ctx, c.handle.binding.Load, func(_ *binding, link *engine.Link) error {
		_, err := link.Exec(ctx, statement, nil)
		return err
	})
}

func (c connector) Transient(err error) bool {
	if marked, ok := errors.AsType[*callerr.Marked](err); ok && marked.Transient {
		return true
	}
	for _, kind := range []error{
		failfast.ErrTripped, failover.ErrFailed, failover.ErrReconnected, failover.ErrTxUnknown, ErrBusy, context.DeadlineExceeded,
	} {
		if errors.Is(err, kind) {
			return true
		}
	}
	switch c.handle.binding.Load().cluster().driver.Classify(err) {
	case engine.Lost, engine.ReadOnly, engine.Full, engine.Conflict:
		return true
	}
	return false
}

func (c connector) State() link.State {
	for {
		b := c.handle.binding.Load()
		r := b.route()
		state := link.State{
			FailFast:  b.cfg.FailFast,
			Tripped:   b.gate.Err() != nil,
			Available: r.Ready() && b.err == nil,
			Epoch:     b.cluster().epoch(r.Snapshot),
			Changed:   r.Replaced,
		}
		if b.current() {
			return state
		}
	}
}

// Connector returns a connector for a *sql.DB of the caller's own, as otelsql and other
// wrappers of drivers need. Its calls share the alias's connections, gate and errors.
// Closing that *sql.DB leaves the alias open.
//
// A wrapper should forward [driver.Validator]. Behind one that does not, each connection
// that database/sql keeps idle stays open, and does not count against max_conns.
func (db *DB) Connector() driver.Connector {
	h := db.handle
	return publicConnector{&sqlview.Connector{Alias: h, Known: &h.statements, Closing: h.closing}}
}

type publicConnector struct{ connector *sqlview.Connector }

func (c publicConnector) Connect(context.Context) (driver.Conn, error) {
	return c.connector.Connect(), nil
}

func (c publicConnector) Driver() driver.Driver { return c }

// Open serves the wrappers that take a driver. The alias stands in for the name.
func (c publicConnector) Open(string) (driver.Conn, error) { return c.connector.Connect(), nil }
