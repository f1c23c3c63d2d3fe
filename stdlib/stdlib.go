// Package stdlib registers the database/sql driver "standfast".
//
//	import _ "github.com/standfast-db/standfast/stdlib"
//
//	db, err := sql.Open("standfast", "postgres://app:secret@db1,db2/shop?fail_fast=true")
//
// The name is a connection string for PostgreSQL, MySQL or MariaDB, with any keys of a pool or an
// alias as options; see [alias.FromURL]. Unless it sets max_conns, the limit is that of
// [sql.DB.SetMaxOpenConns], and an unused connection is closed after a minute. Closing the
// *sql.DB gives the calls in flight five seconds to finish, and then ends all connections and
// monitors.
//
// The name "alias:Orders" stands for that alias of the registry given to [pool.SetDefault].
// Closing such a *sql.DB leaves the registry open.
package stdlib

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"strings"
)

func init() { sql.Register("standfast", &sqlDriver{}) }

type sqlDriver struct{ shared sharedConnectors }

// OpenConnector checks name, and starts nothing: wrappers open a *sql.DB just to get at its driver.
func (d *sqlDriver) OpenConnector(name string) (driver.Connector, error) {
	return d.newConnector(name)
}

func (d *sqlDriver) newConnector(name string) (*connector, error) {
	name = strings.TrimSpace(name)
	if name == "" { // a wrapper may give none, and never connect
		return &connector{driver: d, open: func() (*source, error) { return nil, errNoName }}, nil
	}
	open, err := opener(name)
	if err != nil {
		return nil, err
	}
	return &connector{driver: d, open: open}, nil
}

// Open serves the wrappers that know no connectors. database/sql itself never calls it.
func (d *sqlDriver) Open(name string) (driver.Conn, error) {
	if _, ok := cutAlias(name); ok { // it has no registry of its own to share
		c, err := d.newConnector(name)
		if err != nil {
			return nil, err
		}
		return c.Connect(context.Background())
	}
	return d.shared.connect(name, d.newConnector)
}
