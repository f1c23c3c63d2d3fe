package sqldriver

import (
	"context"
	"database/sql/driver"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/view/sqlview"
	"github.com/standfast-db/standfast/pool"
)

// closeWait is how long Close waits for a registry without callers to end. Only a server that
// does not answer makes it take so long, and a plain driver's Close would not wait for that.
const closeWait = time.Second

// connector is the driver.Connector of one *sql.DB. It opens its source for the first connection.
//
// sql.DB.Close closes the idle connections and then the connector. It leaves those in use alone,
// and closes each when its caller has finished. So the registry lasts until the last of them.
type connector struct {
	driver *Driver
	named  bool // its name is not empty
	open   func() (*source, error)

	mu      sync.Mutex // guards the fields below
	source  *source
	cleanup runtime.Cleanup
	conns   int // that have not been closed
	closed  bool
}

func (c *connector) Driver() driver.Driver { return boundDriver{c.driver, c} }

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	return c.connect(ctx, func() {})
}

// connect calls ended once, when the connection is closed or could not be made.
func (c *connector) connect(ctx context.Context, ended func()) (driver.Conn, error) {
	s, err := c.retain()
	if err != nil {
		ended()
		return nil, err
	}
	release := sync.OnceFunc(func() { c.release(); ended() })
	raw, err := s.connector.Connect(ctx)
	if err != nil {
		release()
		return nil, err
	}
	conn := raw.(*sqlview.Conn)
	if conn.OnClose = release; s.layer == nil {
		return conn, nil
	}
	layered, err := s.layer(conn)
	if err != nil {
		_ = conn.Close() // it holds nothing
	}
	return layered, err
}

// retain opens the source if need be, and keeps it open until release.
func (c *connector) retain() (_ *source, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, fmt.Errorf("standfast: %w", pool.ErrClosed)
	}
	if c.source == nil {
		if c.source, err = c.open(); err != nil {
			return nil, err
		}
		if c.source.own != nil { // a wrapper may hide Close from database/sql, and a caller may forget its rows
			c.cleanup = runtime.AddCleanup(c, func(s *source) { s.close() }, c.source)
		}
	}
	c.conns++
	return c.source, nil
}

// release does not block, as database/sql may close a connection under its own lock.
func (c *connector) release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conns--; c.conns == 0 && c.closed && c.source.own != nil {
		c.cleanup.Stop()
		c.source.close()
	}
}

// Close is called by sql.DB.Close.
func (c *connector) Close() error {
	c.mu.Lock()
	s, inUse, again := c.source, c.conns > 0, c.closed
	if c.closed = true; !inUse {
		c.cleanup.Stop()
	}
	c.mu.Unlock()
	switch {
	case again, s == nil, s.own == nil:
	case inUse:
		s.stopWaiting()
	default:
		select {
		case <-s.close():
		case <-time.After(closeWait):
		}
	}
	return nil
}
