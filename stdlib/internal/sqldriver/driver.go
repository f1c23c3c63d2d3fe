// Package sqldriver is what the drivers "standfast" and "standfast-pq" share: it opens a
// registry or an alias for each *sql.DB, and closes what it has opened.
package sqldriver

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/view/sqlview"
	"github.com/standfast-db/standfast/pool"
)

// Driver is a driver of database/sql.
type Driver struct {
	// Parse reads a connection string, which may be empty.
	Parse func(string) (alias.Config, Layer, error)
	// AliasLayer is the layer for the name "alias:NAME".
	AliasLayer Layer

	shared sharedConnectors
}

// Layer returns what database/sql gets in place of a connection. A nil Layer adds nothing.
type Layer func(*sqlview.Conn) (driver.Conn, error)

var errNoName = errors.New(`standfast: the connection string is empty; give one such as postgres://user:password@host/database, or "alias:NAME"`)

// FromURL is [alias.FromURL] as a [Driver.Parse].
func FromURL(name string) (alias.Config, Layer, error) {
	if name == "" {
		return alias.Config{}, nil, errNoName
	}
	cfg, err := alias.FromURL(name)
	if err != nil {
		err = fmt.Errorf("standfast: %w", err)
	}
	return cfg, nil, err
}

// OpenConnector checks name, and starts nothing: wrappers open a *sql.DB just to get at its driver.
func (d *Driver) OpenConnector(name string) (driver.Connector, error) {
	c, err := d.newConnector(name)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (d *Driver) newConnector(name string) (*connector, error) {
	name = strings.TrimSpace(name)
	open, err := d.opener(name)
	if err != nil {
		if name != "" {
			return nil, err
		}
		open = func() (*source, error) { return nil, err } // a wrapper may give no name, and never connect
	}
	return &connector{driver: d, named: name != "", open: open}, nil
}

// opener checks name, and returns what opens it.
func (d *Driver) opener(name string) (func() (*source, error), error) {
	if aliasName, ok := cutAlias(name); ok {
		open := func() (*source, error) { return openAlias(aliasName, d.AliasLayer) }
		if _, err := open(); errors.Is(err, pool.ErrUnknownAlias) { // the registry itself may come later
			return nil, err
		}
		return open, nil
	}
	cfg, layer, err := d.Parse(name)
	if err != nil {
		return nil, err
	}
	return func() (*source, error) { return openRegistry(cfg, layer) }, nil
}

// cutAlias reads "alias:NAME". In go-sql-driver's form, alias:secret@tcp(host)/db names a user.
func cutAlias(name string) (aliasName string, ok bool) {
	aliasName, ok = strings.CutPrefix(strings.TrimSpace(name), "alias:")
	return aliasName, ok && !strings.Contains(aliasName, "@")
}

// Open serves the wrappers that know no connectors. database/sql itself never calls it.
func (d *Driver) Open(name string) (driver.Conn, error) {
	if _, ok := cutAlias(name); ok { // it has no registry of its own to share
		c, err := d.newConnector(name)
		if err != nil {
			return nil, err
		}
		return c.Connect(context.Background())
	}
	return d.shared.connect(name, d.newConnector)
}
