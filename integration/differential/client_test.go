package differential

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// alarmTime is long enough for a false alarm to show: with default settings a host
// is down after stall_after and connect_timeout, which make 4 s.
const alarmTime = 5 * time.Second

// client makes the same calls through either side.
type client struct {
	*run
	db interface {
		ExecContext(context.Context, string, ...any) (sql.Result, error)
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
		QueryRowContext(context.Context, string, ...any) *sql.Row
		Conn(context.Context) (*sql.Conn, error)
	}
	svc *harness.Service // nil on the plain side
}

// through returns the client of another alias. The plain driver has no aliases.
func (c *client) through(alias string) *client {
	if c.plain {
		return c
	}
	return &client{run: c.run, db: c.svc.DB(alias), svc: c.svc}
}

func (c *client) exec(ctx context.Context, query string) error {
	_, err := c.db.ExecContext(ctx, query)
	return err
}

func (c *client) read(ctx context.Context) error  { return c.exec(ctx, "select 1") }
func (c *client) write(ctx context.Context) error { return c.exec(ctx, insertItem()) }

// sleep keeps the server busy.
func (c *client) sleep(ctx context.Context, d time.Duration) error {
	return c.exec(ctx, fmt.Sprintf(c.Pick("select pg_sleep(%g)", "select sleep(%g)"), d.Seconds()))
}

var lastItem atomic.Int64

func insertItem() string { return fmt.Sprintf("insert into items values (%d)", lastItem.Add(1)) }

// session is a connection as its server knows it.
type session struct{ port, id int }

func (r *run) sessionQuery() string {
	return r.Pick("select current_setting('port')::int, pg_backend_pid()", "select @@port, connection_id()")
}

// session requires that a call is served, and returns where.
func (c *client) session() (s session) {
	c.t.Helper()
	require.NoError(c.t, c.db.QueryRowContext(c.ctx(), c.sessionQuery()).Scan(&s.port, &s.id))
	return s
}

// sessions holds n connections at once, and leaves them idle.
func (c *client) sessions(n int) []session {
	c.t.Helper()
	all := make([]session, n)
	for i := range all {
		conn, err := c.db.Conn(c.ctx())
		require.NoError(c.t, err)
		defer conn.Close()
		require.NoError(c.t, conn.QueryRowContext(c.ctx(), c.sessionQuery()).Scan(&all[i].port, &all[i].id))
	}
	return all
}

// keepsServing requires that every call is served for a while, and that Standfast has
// raised no alarm since it was opened.
func (c *client) keepsServing(d time.Duration) {
	c.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		require.NoError(c.t, c.through("Fast").read(c.ctx()))
		require.NoError(c.t, c.read(c.ctx()))
	}
	c.assertNoAlarm()
}

// assertNoAlarm asserts that Standfast has tripped no alias, and given no host up.
func (c *client) assertNoAlarm() {
	c.t.Helper()
	if c.plain {
		return
	}
	for _, kind := range []pool.EventKind{pool.EventTripped, pool.EventHostDown, pool.EventEFMAbort} {
		assert.Empty(c.t, c.svc.Events(kind), "a false alarm")
	}
}

// isReadOnlyError reports whether err is the server's refusal of a write.
func isReadOnlyError(err error) bool {
	const readOnlyServer, readOnlyTransaction = 1290, 1792
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code == "25006"
	}
	return errors.Is(err, &mysql.MySQLError{Number: readOnlyServer}) || errors.Is(err, &mysql.MySQLError{Number: readOnlyTransaction})
}
