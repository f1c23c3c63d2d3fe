package engine

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5/pgconn"
)

// Sender sends statements to PostgreSQL as another driver would, where pgx would encode the
// arguments and decode the results in its own way. The connection is not busy when it gets it.
type Sender interface {
	Exec(ctx context.Context, conn *pgconn.PgConn, query string, args []driver.NamedValue) (pgconn.CommandTag, error)
	// Query returns once the first row has come, or the first result has ended without one.
	Query(ctx context.Context, conn *pgconn.PgConn, query string, args []driver.NamedValue) (driver.Rows, error)
}

// CopyStream feeds a COPY FROM STDIN in text format from another goroutine, while its Op runs.
type CopyStream struct {
	// Started is closed by the engine once the server is ready for rows.
	Started chan struct{}
	// Rows carries their text. The engine keeps no piece once it has taken the next. Closing it
	// completes the COPY. Only the end of the Op's context breaks it off.
	Rows chan []byte
}
