// Package postgres is the PostgreSQL engine, on pgx.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

// Driver implements engine.Driver.
type Driver struct {
	settings engine.Settings
	hook     func(*pgx.ConnConfig) error
	levels   probeLevels
	// storedNames is nil until a server has been asked.
	storedNames atomic.Pointer[[]storedName]
}

// New checks the options, and opens no connection. hook, if not nil, adjusts
// the config of each connect.
func New(settings engine.Settings, hook func(*pgx.ConnConfig) error) (*Driver, error) {
	d := &Driver{settings: settings, hook: hook}
	if _, err := d.config(settings.Source.Hosts[0]); err != nil {
		return nil, err
	}
	return d, nil
}

// connect makes one login.
func (d *Driver) connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport, credentials engine.Credentials) (engine.Conn, error) {
	cfg, err := d.config(addr)
	if err == nil {
		cfg.DialFunc = transport.Direct(d.settings.Machine.Dial)
		if d.settings.Dial != nil {
			cfg.DialFunc = d.settings.Dial
		}
		credentials.Apply(&cfg.User, &cfg.Password)
	}
	if err == nil && d.hook != nil {
		err = d.runHook(cfg)
	}
	if err == nil && credentials.Token {
		err = protectToken(cfg)
	}
	if err != nil {
		return nil, &engine.Refusal{Err: err}
	}
	usersParams := cfg.RuntimeParams
	cfg.RuntimeParams = d.namedParams(ctx, cfg)
	c := &Conn{transport: transport, driver: d, addr: addr, cancels: &cancels{}}
	cfg.DialFunc = c.cancels.dialer(transport.Dialer(cfg.DialFunc))
	cfg.OnPgError = noteLastWords(cfg.OnPgError, transport)
	c.config = new(*cfg)
	buildFrontend := cfg.BuildFrontend
	cfg.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		c.stream = &stream{from: r, transport: transport}
		c.begin = &lazyBegin{to: w, stream: c.stream}
		return buildFrontend(c.stream, c.begin)
	}
	cfg.OnNotice = noteLastNotice(watchCommits(cfg.OnNotice), transport)
	raw, err := stdlib.GetConnector(*cfg).Connect(ctx)
	if err != nil {
		return nil, d.loginError(err, usersParams)
	}
	c.cancels.established.Store(true)
	c.std = raw.(*stdlib.Conn)
	c.pgx = c.std.Conn()
	mode := cfg.DefaultQueryExecMode
	c.opened, c.mode, c.tracer = time.Now(), mode, cfg.Tracer
	c.untyped = (mode == pgx.QueryExecModeExec || mode == pgx.QueryExecModeSimpleProtocol) && cfg.DescriptionCacheCapacity > 0
	return c, nil
}

// noteLastWords tells the transport of an error at which pgx closes the connection. In a
// pipeline pgx may then report only "conn closed", as if it had hung up by itself.
func noteLastWords(handler pgconn.PgErrorHandler, transport *wire.Transport) pgconn.PgErrorHandler {
	return func(conn *pgconn.PgConn, err *pgconn.PgError) bool {
		staysOpen := handler == nil || handler(conn, err)
		if !staysOpen {
			transport.EndedBy(err)
		}
		return staysOpen
	}
}

// noteLastNotice tells the transport of the warning that the server sends in place of an error
// when another session has crashed. pgx would report only the end of the socket.
func noteLastNotice(handler pgconn.NoticeHandler, transport *wire.Transport) pgconn.NoticeHandler {
	return func(conn *pgconn.PgConn, notice *pgconn.Notice) {
		if notice.Routine == lastNotice {
			transport.EndedBy((*pgconn.PgError)(notice))
		}
		handler(conn, notice)
	}
}

// config is built for each connect: pgx fixes the TLS server name as it
// parses, and that is also when it reads certificates and .pgpass.
func (d *Driver) config(addr dsn.Addr) (*pgx.ConnConfig, error) {
	var text strings.Builder
	add := func(key, value string) {
		fmt.Fprintf(&text, "%s='%s' ", key, quoter.Replace(value))
	}
	add("host", addr.Host)
	add("port", strconv.Itoa(addr.Port))
	if d.settings.Source.User != "" {
		add("user", d.settings.Source.User)
	}
	if d.settings.Source.Database != "" {
		add("dbname", d.settings.Source.Database)
	}
	for _, key := range slices.Sorted(maps.Keys(d.settings.Source.Options)) {
		if key == "" || strings.ContainsAny(key, " \t\r\n='\\") {
			return nil, errors.New("the name of a driver option is empty, or holds a space, quote or equals sign")
		}
		add(key, d.settings.Source.Options.Get(key))
	}
	cfg, err := pgx.ParseConfig(text.String())
	if err != nil {
		if parse, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
			parse.ConnString = "the driver options" // they may hold sslpassword
		}
		return nil, err
	}
	if d.settings.Source.Password != "" {
		cfg.Password = d.settings.Source.Password
	}
	// The pool's monitor decides roles, so turn off pgx's target_session_attrs
	// check.
	cfg.ValidateConnect = nil
	// The pool's connect_timeout bounds a connect, and has taken in PGCONNECT_TIMEOUT.
	cfg.ConnectTimeout = 0
	// The dialer resolves names, as it does for MySQL.
	cfg.LookupFunc = keepName
	return cfg, nil
}

func keepName(_ context.Context, host string) ([]string, error) { return []string{host}, nil }

// Tracer returns the tracer that the user's hook gives to a connect.
func (d *Driver) Tracer() (pgx.QueryTracer, error) {
	cfg, err := d.config(d.settings.Source.Hosts[0])
	if err == nil && d.hook != nil {
		err = d.runHook(cfg)
	}
	if err != nil {
		return nil, err
	}
	return cfg.Tracer, nil
}

// runHook runs the user's hook. If that sets a TLS config, the config gets this
// host's name where it has none, and pgx's fallbacks, which may be plain text,
// are removed.
func (d *Driver) runHook(cfg *pgx.ConnConfig) error {
	before := cfg.TLSConfig
	if err := d.hook(cfg); err != nil {
		return err
	}
	if cfg.TLSConfig != nil && cfg.TLSConfig != before {
		cfg.Fallbacks = nil
		if cfg.TLSConfig.ServerName == "" {
			cfg.TLSConfig = cfg.TLSConfig.Clone()
			cfg.TLSConfig.ServerName = cfg.Host
		}
	}
	if d.settings.Monitor {
		cfg.Tracer = nil
	}
	return nil
}

var quoter = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

// connectCause reduces a connect error to one cause. With sslmode=prefer pgx
// reports two attempts, on several lines. The server's error is preferred, and
// then that of the last attempt.
func connectCause(err error) error {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server
	}
	if tries, ok := errors.Unwrap(err).(interface{ Unwrap() []error }); ok {
		all := tries.Unwrap()
		err = all[len(all)-1]
		if cause := errors.Unwrap(err); cause != nil {
			return cause // without the address, which the caller adds
		}
	}
	return err
}
