package stdlib

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

const (
	// urlName is what alias.FromURL calls its pool and its alias.
	urlName = "default"
	// noLimit leaves the number of connections to database/sql.
	noLimit = 10_000
	// noLimitIdleTimeout gives the server its connections back soon after a burst.
	noLimitIdleTimeout = time.Minute
	// closeTimeout is how long Close waits for the calls in flight.
	closeTimeout = 5 * time.Second
)

var errNoName = errors.New(`standfast: the connection string is empty; give one such as postgres://user:password@host/database, or "alias:NAME"`)

// source is an alias, with the registry that was opened for it, if any.
type source struct {
	connector driver.Connector
	registry  *pool.Registry
}

// cutAlias reads "alias:NAME". In go-sql-driver's form, alias:secret@tcp(host)/db names a user.
func cutAlias(name string) (aliasName string, ok bool) {
	aliasName, ok = strings.CutPrefix(strings.TrimSpace(name), "alias:")
	return aliasName, ok && !strings.Contains(aliasName, "@")
}

// opener checks name, and returns what opens it.
func opener(name string) (func() (*source, error), error) {
	if aliasName, ok := cutAlias(name); ok {
		open := func() (*source, error) {
			db, err := pool.Get(aliasName)
			if err != nil {
				return nil, err
			}
			return &source{connector: db.Connector()}, nil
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
	return &source{connector: db.Connector(), registry: registry}, nil
}

// connector is the driver.Connector of one *sql.DB. It opens its source for the first connection.
type connector struct {
	driver *sqlDriver
	open   func() (*source, error)

	mu      sync.Mutex // guards the fields below
	source  *source
	cleanup runtime.Cleanup
	closed  bool
}

func (c *connector) Driver() driver.Driver { return c.driver }

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	s, err := c.openOnce()
	if err != nil {
		return nil, err
	}
	return s.connector.Connect(ctx)
}

func (c *connector) openOnce() (_ *source, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, fmt.Errorf("standfast: %w", pool.ErrClosed)
	}
	if c.source == nil {
		if c.source, err = c.open(); err != nil {
			return nil, err
		}
		// A wrapper may hide Close from database/sql.
		c.cleanup = runtime.AddCleanup(c, func(s *source) { go s.close() }, c.source) //nolint:errcheck // nobody is left to tell
	}
	return c.source, nil
}

// Close is called by sql.DB.Close.
func (c *connector) Close() error {
	c.mu.Lock()
	s := c.source
	c.closed = true
	c.cleanup.Stop()
	c.mu.Unlock()
	return s.close()
}

func (s *source) close() error {
	if s == nil || s.registry == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	return s.registry.Close(ctx)
}
