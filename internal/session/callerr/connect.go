package callerr

import (
	"runtime"
	"sync"
	"weak"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
)

// fromConnect holds a weak pointer to each *mysql.MySQLError of OfConnect that is still in use.
// That type has no room for a mark, and the same numbers can come from a statement.
var fromConnect sync.Map

// OfConnect returns a driver's error for a failed connect unwrapped, and has FromConnect know it.
func OfConnect(err error) error {
	server, ok := err.(*mysql.MySQLError) //nolint:errorlint // it is the driver's own
	if !ok {
		return err
	}
	own := new(*server)
	key := weak.Make(own)
	fromConnect.Store(key, struct{}{})
	runtime.AddCleanup(own, func(key weak.Pointer[mysql.MySQLError]) { fromConnect.Delete(key) }, key)
	return own
}

// FromConnect reports whether err itself is the driver's error for a failed connect.
func FromConnect(err error) bool {
	switch err := err.(type) { //nolint:errorlint // the caller unwraps
	case *pgconn.ConnectError:
		return true
	case *mysql.MySQLError:
		_, found := fromConnect.Load(weak.Make(err))
		return found
	}
	return false
}
