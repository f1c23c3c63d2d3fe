// Package pq registers the database/sql driver "standfast-pq", for programs written against
// github.com/lib/pq.
//
//	import _ "github.com/standfast-db/standfast/stdlib/pq"
//
//	db, err := sql.Open("standfast-pq", "host=db1,db2 user=app dbname=shop exactly_once=true")
//
// Arguments are sent as lib/pq sends them, values come back in its types, a server's error is a
// *pq.Error, and pq.CopyIn works. The name is a connection string as lib/pq reads it, with any keys
// of a pool or an alias as options, or "alias:NAME". In all else it is the driver of package
// [github.com/standfast-db/standfast/stdlib]. docs/migrating.md lists what differs from lib/pq.
package pq

import (
	"database/sql"

	"github.com/standfast-db/standfast/stdlib/internal/sqldriver"
)

func init() {
	sql.Register("standfast-pq", &sqldriver.Driver{Parse: parse, AliasLayer: sender{}.layer})
}
