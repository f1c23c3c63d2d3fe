// Package mysql is the MySQL and MariaDB engine, on go-sql-driver/mysql.
package mysql

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

var errRejectReadOnly = errors.New("rejectReadOnly can run a statement twice; remove it, as the pool follows the writer by itself")

// Driver implements engine.Driver.
type Driver struct {
	settings  engine.Settings
	hook      func(*gomysql.Config) error
	stmtLimit stmtLimit
}

// New checks the options, and opens no connection. hook, if not nil, adjusts
// the config of each connect.
func New(settings engine.Settings, hook func(*gomysql.Config) error) (*Driver, error) {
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
		credentials.Apply(&cfg.User, &cfg.Passwd)
	}
	if err == nil && d.hook != nil {
		if err = d.hook(cfg); err == nil && cfg.RejectReadOnly {
			err = errRejectReadOnly
		}
	}
	if err == nil && credentials.Token {
		err = protectToken(cfg)
	}
	if err != nil {
		return nil, &engine.Refusal{Err: err}
	}
	cfg.ConnectionAttributes = d.namedAttributes(ctx, cfg.ConnectionAttributes)
	if cfg.DialFunc == nil {
		cfg.DialFunc = transport.Direct(d.settings.Machine.Dial)
	}
	greeting := &greeting{}
	cfg.DialFunc = greeting.dialer(transport.Dialer(cfg.DialFunc))
	connector, err := gomysql.NewConnector(cfg)
	if err != nil {
		return nil, &engine.Refusal{Err: err}
	}
	raw, err := connector.Connect(ctx)
	if err != nil {
		return nil, d.loginError(withoutBadConn(err), cfg)
	}
	c := newConn(raw.(rawConn), transport, d)
	c.greeting = greeting
	c.cache.size, c.multiStatements = d.settings.StatementCache, cfg.MultiStatements
	d.stmtLimit.register(c, addr)
	if err := c.setUp(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// config is built for each connect, so that certificates are read afresh.
func (d *Driver) config(addr dsn.Addr) (*gomysql.Config, error) {
	query, err := driverQuery(d.settings.Source.Options)
	if err != nil {
		return nil, err
	}
	cfg, err := gomysql.ParseDSN("/?" + query)
	if err != nil {
		return nil, fmt.Errorf("driver options: %w", err)
	}
	cfg.User, cfg.Passwd, cfg.DBName = d.settings.Source.User, d.settings.Source.Password, d.settings.Source.Database
	cfg.Net, cfg.Addr = "tcp", addr.String()
	if addr.Unix() {
		cfg.Net, cfg.Addr = "unix", addr.Host
	}
	// The parser took the server name from its default address. Without a TLS
	// config the connector makes one again, for this host.
	cfg.TLS = nil
	if err := applyTLS(cfg, d.settings.Source.Options); err != nil {
		return nil, err
	}
	cfg.Logger = &gomysql.NopLogger{} // the transport keeps the errors that it would log
	cfg.DialFunc = d.settings.Dial
	if cfg.RejectReadOnly {
		return nil, errRejectReadOnly
	}
	return cfg, nil
}

var optionName = regexp.MustCompile(`^[@\w.]+$`)

// driverQuery writes the options as the driver reads them. It unescapes only
// some values, so only what would end a value is escaped.
func driverQuery(options url.Values) (string, error) {
	escaper := strings.NewReplacer("%", "%25", "&", "%26", "/", "%2F", "+", "%2B", "?", "%3F")
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(options)) {
		switch {
		case slices.Contains(tlsOptions, key):
			continue
		case !optionName.MatchString(key):
			return "", fmt.Errorf("driver option %q is neither the driver's nor the name of a system variable", key)
		case key == "strict":
			return "", errors.New("the driver no longer has the option strict; set sql_mode instead")
		case strings.EqualFold(key, "autocommit") && !slices.Contains([]string{"1", "true", "on"}, strings.ToLower(options.Get(key))):
			return "", errors.New("without autocommit a write outside a transaction would be lost; remove the option and use Begin")
		}
		pairs = append(pairs, key+"="+escaper.Replace(options.Get(key)))
	}
	return strings.Join(pairs, "&"), nil
}
