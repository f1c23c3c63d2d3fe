// Package stdlib registers the database/sql driver "standfast".
//
//	import _ "github.com/standfast-db/standfast/stdlib"
//
//	db, err := sql.Open("standfast", "postgres://app:secret@db1,db2/shop?fail_fast=true")
//
// The name is a connection string for PostgreSQL, MySQL or MariaDB, with any keys of a pool or an
// alias as options; see [github.com/standfast-db/standfast/alias.FromURL]. Unless it sets
// max_conns, the limit is that of [sql.DB.SetMaxOpenConns], and an unused connection is closed
// after a minute.
//
// As with a plain driver, closing the *sql.DB refuses new calls, and neither waits for open calls,
// rows, transactions and Conns nor aborts them. From then on they no longer wait for a database
// that is down. The connections and monitors end with the last of them.
//
// The name "alias:Orders" stands for that alias of the registry given to [pool.SetDefault].
// Closing such a *sql.DB leaves the registry open.
package stdlib

import (
	"database/sql"

	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/stdlib/internal/sqldriver"
)

func init() { sql.Register("standfast", &sqldriver.Driver{Parse: sqldriver.FromURL}) }

// Registry returns the registry that serves db, for its events, the status page and metrics.
// db is from the driver "standfast" or "standfast-pq", or from an alias. Registry does not wait
// for the database. It starts the monitors if no call has done so yet.
//
// The registry of a connection string has one pool and one alias, both named "default". It ends
// with db, so do not close or reload it.
//
// Behind a wrapper it borrows one of db's connections, waiting up to five seconds for it, and
// follows that through methods named Raw, as otelsql has, or Unwrap. So another driver's db may
// open a connection before Registry returns its error. The error for a closed db matches
// [pool.ErrClosed].
func Registry(db *sql.DB) (*pool.Registry, error) { return sqldriver.Registry(db) }
