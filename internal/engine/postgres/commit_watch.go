package postgres

import (
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const watchKey = "standfast.commit_watch"

// CommitWatch tells whether PostgreSQL gave up waiting for its synchronous
// standby. After a cancel, the server reports such a commit as a success, and
// adds only a warning.
//
// Pass it as the first argument of a statement. It then watches that
// connection until another CommitWatch does.
type CommitWatch struct{ cancelled atomic.Bool }

// Cancelled reports whether a watched commit may be on the writer alone.
func (w *CommitWatch) Cancelled() bool { return w.cancelled.Load() }

// Watch watches conn until stop is called, which gives it back to the earlier watch.
func (w *CommitWatch) Watch(conn *pgconn.PgConn) (stop func()) {
	data := conn.CustomData()
	earlier := data[watchKey]
	data[watchKey] = w
	return func() { data[watchKey] = earlier }
}

// RewriteQuery implements [pgx.QueryRewriter], which is how an argument learns
// its connection. It changes nothing.
func (w *CommitWatch) RewriteQuery(_ context.Context, conn *pgx.Conn, query string, args []any) (string, []any, error) {
	conn.PgConn().CustomData()[watchKey] = w
	return query, args, nil
}

// watchCommits returns the notice handler that a connection needs for a
// CommitWatch to work. It also calls next, which may be nil.
func watchCommits(next pgconn.NoticeHandler) pgconn.NoticeHandler {
	return func(conn *pgconn.PgConn, notice *pgconn.Notice) {
		// The message depends on the server's language, and the routine does not.
		if w, ok := conn.CustomData()[watchKey].(*CommitWatch); ok && notice.Routine == "SyncRepWaitForLSN" {
			w.cancelled.Store(true)
		}
		if next != nil {
			next(conn, notice)
		}
	}
}
