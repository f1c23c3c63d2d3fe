package pool

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/view/pgxview"
)

// Option adjusts a registry in ways that a file cannot. It applies to every
// pool, unless it names one. Its callbacks may run concurrently, and must return
// when their context ends.
type Option func(*options)

type options struct {
	logger      *slog.Logger
	dial        func(ctx context.Context, network, address string) (net.Conn, error)
	hook        func(context.Context, *NewConn) error
	credentials credentialsFunc
	pgxConfig   func(pool string, cfg *pgx.ConnConfig) error
	mysqlConfig func(pool string, cfg *mysql.Config) error
	holdWarning time.Duration
	machine     machine.Machine
	// poolCredentials wins over credentials for the pools that it names.
	poolCredentials map[string]credentialsFunc
}

// RunOn is for [machine.Option].
func (o *options) RunOn(m machine.Machine) { o.machine = m }

// WithLogger sends events to logger, not to [slog.Default].
func WithLogger(logger *slog.Logger) Option {
	return func(o *options) { o.logger = logger }
}

// WithDialer opens every socket with dial, the monitors' too. The address holds
// the host's name unresolved.
func WithDialer(dial func(ctx context.Context, network, address string) (net.Conn, error)) Option {
	return func(o *options) { o.dial = dial }
}

// WithConnectHook runs hook on each new connection before any caller gets it,
// but not on the monitors'. Its time counts against connect_timeout, and its
// error fails the connect. Several hooks run in order.
func WithConnectHook(hook func(context.Context, *NewConn) error) Option {
	return func(o *options) {
		earlier := o.hook
		o.hook = func(ctx context.Context, c *NewConn) error {
			if earlier != nil {
				if err := earlier(ctx, c); err != nil {
					return err
				}
			}
			return hook(ctx, c)
		}
	}
}

// WithPgxConfig lets adjust change pgx's config before each connect to
// PostgreSQL, to set a tracer or a TLS config, say. A TLS config without a
// server name gets the host's, and rules out plain text. The monitors'
// connections are adjusted too, but not traced.
func WithPgxConfig(adjust func(pool string, cfg *pgx.ConnConfig) error) Option {
	return func(o *options) { o.pgxConfig = adjust }
}

// WithMySQLConfig lets adjust change the driver's config before each connect to
// MySQL or MariaDB, the monitors' too. A TLS config without a server name gets
// the host's.
func WithMySQLConfig(adjust func(pool string, cfg *mysql.Config) error) Option {
	return func(o *options) { o.mysqlConfig = adjust }
}

func forPool[T any](pool string, adjust func(string, T) error) func(T) error {
	if adjust == nil {
		return nil
	}
	return func(cfg T) error { return adjust(pool, cfg) }
}

// WithHoldWarning reports a connection that is held for longer than limit, and
// where it was taken. Each acquire then pays for a stack trace.
func WithHoldWarning(limit time.Duration) Option {
	return func(o *options) { o.holdWarning = limit }
}

// NewConn is a connection in a connect hook. It is valid until the hook returns.
type NewConn struct {
	// Pool names the pool alias, and Host the server, as host:port.
	Pool, Host string

	conn   engine.Conn // nil for a pgxpool
	native *pgx.Conn   // nil on MySQL
}

// Exec runs a statement on the connection.
func (n *NewConn) Exec(ctx context.Context, query string, args ...any) error {
	if n.conn == nil {
		_, err := n.native.Exec(ctx, query, args...)
		return err
	}
	named := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	_, err := n.conn.Exec(ctx, query, named)
	return err
}

// Pgx returns the native connection on PostgreSQL, and nil elsewhere.
func (n *NewConn) Pgx() *pgx.Conn { return n.native }

// setUp returns what runs the connect hooks on one host, or nil if there are none.
func (o *options) setUp(pool string, addr dsn.Addr) func(context.Context, engine.Conn) error {
	if o.hook == nil {
		return nil
	}
	return func(ctx context.Context, conn engine.Conn) error {
		return o.runHooks(ctx, &NewConn{Pool: pool, Host: addr.String(), conn: conn, native: pgxview.Native(conn)}, conn.Reusable)
	}
}

func (o *options) runHooks(ctx context.Context, conn *NewConn, reusable func() bool) error {
	if err := o.hook(ctx, conn); err != nil {
		err = fmt.Errorf("connect hook: %w", err)
		if _, mayBlameHost := errors.AsType[net.Error](err); mayBlameHost && reusable() { // it is about another service
			return &engine.Refusal{Err: err}
		}
		return err
	}
	if !reusable() {
		return errors.New("a connect hook left the connection broken, busy or in a transaction")
	}
	return nil
}
