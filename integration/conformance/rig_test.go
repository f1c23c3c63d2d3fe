package conformance

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

// rig is what a case works with. Both nodes have the empty table stock (id, n).
type rig struct {
	*require.Assertions
	servers
	h.Suite
	t        *testing.T
	ctx      context.Context
	flavour  dbmodel.Flavour
	postgres bool
}

func newRig(t *testing.T, flavour dbmodel.Flavour, s servers) *rig {
	r := &rig{require.New(t), s, h.Suite{Engine: flavour.Engine()}, t, h.Context(t), flavour, flavour == dbmodel.Postgres}
	c := r.connect(primary)
	c.run("create table stock (id bigint primary key, n bigint)")
	r.connect(standby).catchUp(c)
	return r
}

// conn is a connection of the library's engine.
type conn struct {
	*engine.Link
	r      *rig
	source *dsn.Source
	driver engine.Driver
	// report is that of the login.
	report engine.Report
	pg     *pgconn.PgConn // nil on MySQL
}

// dial connects as a monitor does, whose probes ask the most.
func (r *rig) dial(url string, timeout time.Duration) (*conn, error) {
	source, err := dsn.Parse(url)
	r.NoError(err)
	c := &conn{r: r, source: &source}
	c.driver, err = drivers.New(engine.Settings{Source: &source, Dial: r.dialer(), Monitor: true}, drivers.Hooks{Pgx: func(cfg *pgx.ConnConfig) error {
		cfg.AfterConnect = func(_ context.Context, pg *pgconn.PgConn) error { c.pg = pg; return nil }
		return nil
	}})
	r.NoError(err)
	link, report, err := engine.NewEndpoint(source.Hosts[0]).Dial(r.ctx, engine.DialOptions{Driver: c.driver, Timeout: timeout})
	if c.Link, c.report = &link, report; err == nil {
		r.t.Cleanup(func() { link.Drop(net.ErrClosed) })
	}
	return c, err
}

func (r *rig) connectTo(url string) *conn {
	r.t.Helper()
	c, err := r.dial(url, h.Patience)
	r.NoError(err)
	return c
}

func (r *rig) connect(node int) *conn { return r.connectTo(r.url(node)) }

// leave closes the socket, with no goodbye and no cancel. A call may be under way.
func (c *conn) leave() { c.Transport.Abort(net.ErrClosed) }

func (c *conn) try(statement string) error {
	_, err := c.Text(c.r.ctx, statement)
	return err
}

// run returns the last statement's rows, as "1:10 2:20".
func (c *conn) run(statements ...string) string {
	c.r.t.Helper()
	var lines []string
	for _, statement := range statements {
		rows, err := c.Text(c.r.ctx, statement)
		c.r.NoError(err, statement)
		lines = nil
		for _, row := range rows {
			lines = append(lines, strings.Join(row, ":"))
		}
	}
	return strings.Join(lines, " ")
}

func insert(id int) string { return fmt.Sprintf("insert into stock (id, n) values (%d, 0)", id) }
func bump(id int) string   { return fmt.Sprintf("update stock set n = n + 1 where id = %d", id) }

func (c *conn) stock() string { return c.run("select id, n from stock order by id") }

// kill ends another session of the same user, whatever that is doing.
func (c *conn) kill(other engine.Session) {
	c.run(fmt.Sprintf(c.r.Pick("select pg_catalog.pg_terminate_backend(pid) from pg_catalog.pg_stat_activity "+
		"where pid = %d and backend_start <= pg_catalog.clock_timestamp() - interval '0 microseconds'", "kill connection %d"), other.ID))
}

// blocked starts a call, and sees that it waits. The result waits for its error.
func (r *rig) blocked(w wait, call func() error) (result func() error) {
	r.t.Helper()
	var ended atomic.Bool
	result = h.Go(r.t, func() error { defer ended.Store(true); return call() })
	r.awaitWaiter(w)
	r.False(ended.Load(), "the call has not waited")
	return result
}

func (c *conn) blocked(w wait, statement string) (result func() error) {
	c.r.t.Helper()
	return c.r.blocked(w, func() error { return c.try(statement) })
}

// failsWith checks an error's SQLSTATE on PostgreSQL, and its number on MySQL.
func (r *rig) failsWith(state, number string, err error) {
	r.t.Helper()
	r.Equal(r.Pick(state, number), cmp.Or(servererr.PostgresCode(err), fmt.Sprint(servererr.MySQLNumber(err))), "%v", err)
}

// got returns the result of a call that must succeed.
func got[T any](r *rig, call func(context.Context) (T, error)) T {
	r.t.Helper()
	value, err := call(r.ctx)
	r.NoError(err)
	return value
}
