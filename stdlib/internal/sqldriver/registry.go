package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/view/sqlview"
	"github.com/standfast-db/standfast/pool"
)

const (
	// connWait bounds the wait for a connection of a wrapped driver.
	connWait = 5 * time.Second
	// maxWrappers bounds the search through a connection's wrappers, which could form a ring.
	maxWrappers = 16
)

// owned is what package pool's connectors and aliases have in common.
type owned interface{ Registry() *pool.Registry }

// boundDriver is a Driver that remembers its connector, which a *sql.DB does not show.
type boundDriver struct {
	*Driver
	connector *connector
}

// Registry returns the registry that serves db.
func Registry(db *sql.DB) (*pool.Registry, error) {
	if db == nil {
		return nil, errors.New("standfast: the *sql.DB is nil")
	}
	if isClosed(db) {
		return nil, fmt.Errorf("standfast: the *sql.DB has been closed: %w", pool.ErrClosed)
	}
	switch d := db.Driver().(type) {
	case owned:
		return d.Registry(), nil
	case boundDriver:
		// A wrapper may show the driver of a throwaway *sql.DB, which has no name or has been closed.
		if d.connector.named {
			if registry, err := d.connector.registry(); !errors.Is(err, pool.ErrClosed) {
				return registry, err
			}
		}
	}
	return behindWrappers(db)
}

// isClosed takes no connection: database/sql reports that it is closed before it looks at the context.
func isClosed(db *sql.DB) bool {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	conn, err := db.Conn(ended)
	if err == nil {
		_ = conn.Close()
	}
	return err != nil && !errors.Is(err, context.Canceled)
}

func (c *connector) registry() (*pool.Registry, error) {
	s, err := c.retain()
	if err != nil {
		return nil, err
	}
	defer c.release()
	return s.connector.(owned).Registry(), nil
}

// behindWrappers looks at one of db's connections. Ours costs no I/O until its first call.
func behindWrappers(db *sql.DB) (registry *pool.Registry, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), connWait)
	defer cancel()
	conn, err := db.Conn(ctx)
	if err == nil {
		defer conn.Close()
		err = conn.Raw(func(raw any) error {
			registry = registryOf(raw.(driver.Conn))
			return nil
		})
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("standfast: the *sql.DB has the driver %T, and gave no connection by which to look for a registry: %w", db.Driver(), err)
	case registry == nil:
		return nil, fmt.Errorf("standfast: the *sql.DB has the driver %T, which is not Standfast's, or is a wrapper that hides it", db.Driver())
	}
	return registry, nil
}

// registryOf returns nil unless conn is ours, or leads to ours.
func registryOf(conn driver.Conn) *pool.Registry {
	for range maxWrappers {
		switch c := conn.(type) {
		case *sqlview.Conn:
			return sqlview.AliasOf(c).(owned).Registry()
		case interface{ Raw() driver.Conn }: // otelsql
			conn = c.Raw()
		case interface{ Unwrap() driver.Conn }:
			conn = c.Unwrap()
		default:
			return nil
		}
	}
	return nil
}
