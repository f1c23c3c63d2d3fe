package stdlib

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

const (
	// urlName is what alias.FromURL calls its pool and its alias.
	urlName = "default"
	// noLimit leaves the number of connections to database/sql. A pool that can grow
	// that far should shrink soon, as with a plain driver.
	noLimit            = 10_000
	noLimitIdleTimeout = time.Minute
	// closeTimeout is how long Close waits for the calls in flight.
	closeTimeout = 5 * time.Second
)

var errNoName = errors.New(`standfast: the connection string is empty; give one such as postgres://user:password@host/database, or "alias:NAME"`)

// source is an alias, with the registry that was opened for it, if any.
type source struct {
	conns    driver.Connector
	registry *pool.Registry
}

// opener checks name, and returns what opens it.
func opener(name string) (func() (*source, error), error) {
	// In go-sql-driver's form, alias:secret@tcp(host)/db names a user.
	if aliasName, ok := strings.CutPrefix(name, "alias:"); ok && !strings.Contains(aliasName, "@") {
		open := func() (*source, error) {
			db, err := pool.Get(aliasName)
			if err != nil {
				return nil, err
			}
			return &source{conns: db.Connector()}, nil
		}
		if _, err := open(); errors.Is(err, pool.ErrUnknownAlias) { // the registry itself may come later
			return nil, err
		}
		return open, nil
	}
	cfg, err := alias.FromURL(name)
	if err != nil {
		return nil, fmt.Errorf("standfast: %w", err)
	}
	if p := cfg.Pools[urlName]; p.MaxConns == 0 {
		p.MaxConns, p.IdleTimeout = noLimit, cmp.Or(p.IdleTimeout, noLimitIdleTimeout)
		cfg.Pools[urlName] = p
	}
	return func() (*source, error) { return openRegistry(cfg) }, nil
}

func openRegistry(cfg alias.Config) (*source, error) {
	registry, err := pool.Open(cfg)
	if err != nil {
		return nil, fmt.Errorf("standfast: %w", err)
	}
	db, err := registry.Get(urlName)
	if err != nil {
		return nil, errors.Join(err, registry.Close(context.Background()))
	}
	return &source{conns: db.Connector(), registry: registry}, nil
}

// connector is the driver.Connector of one *sql.DB. It opens its source for the first connection.
type connector struct {
	driver *sqlDriver
	open   func() (*source, error)

	mu     sync.Mutex // guards the fields below
	source *source
	closed bool
}

func (c *connector) Driver() driver.Driver { return c.driver }

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	s, err := c.openOnce()
	if err != nil {
		return nil, err
	}
	return s.conns.Connect(ctx)
}

func (c *connector) openOnce() (_ *source, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, fmt.Errorf("standfast: %w", pool.ErrClosed)
	}
	if c.source == nil {
		c.source, err = c.open()
	}
	return c.source, err
}

// Close is called by sql.DB.Close.
func (c *connector) Close() error {
	c.mu.Lock()
	s := c.source
	c.closed = true
	c.mu.Unlock()
	if s == nil || s.registry == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	return s.registry.Close(ctx)
}
