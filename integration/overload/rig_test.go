// Package overload tests, on real servers, a pool that is offered more than it can
// serve, and what becomes of the calls that their callers abandon.
package overload

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// rig is one server with the table counters, whose row 1 starts at zero.
type rig struct {
	h.Suite
	*testdb.Cluster
	node *testdb.Node
}

func start(t *testing.T, s h.Suite, opts testdb.Options) rig {
	c := s.Start(t, opts)
	r := rig{s, c, c.Nodes[0]}
	r.admin(t, "create table counters (id int primary key, n bigint)")
	r.admin(t, "insert into counters values (1, 0)")
	return r
}

func (r rig) admin(t *testing.T, statement string) {
	_, err := r.node.Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
}

// serve opens the pool "main", and returns its alias Slow.
func (r rig) serve(t *testing.T, p alias.Pool, opts ...pool.Option) (*h.Service, h.View) {
	p.URL = cmp.Or(p.URL, r.URLFor(r.node.Addr))
	svc := r.Open(t, h.Config(p), opts...)
	return svc, svc.View("Slow")
}

// plainURL leads to addr without TLS, so that a proxy can read along.
func (r rig) plainURL(addr dsn.Addr) string { return r.URLFor(addr) + "?sslmode=disable" }

func (r rig) count(t *testing.T, query string) (n int) {
	assert.NoError(t, r.node.Observer().QueryRowContext(h.Context(t), query).Scan(&n))
	return n
}

const increment = "update counters set n = n + 1 where id = 1"

// lockRow makes increment wait, until the result is called.
func (r rig) lockRow(t *testing.T) (unlock func()) {
	tx, err := r.node.Admin().BeginTx(t.Context(), nil)
	require.NoError(t, err)
	_, err = tx.ExecContext(t.Context(), "select n from counters where id = 1 for update")
	require.NoError(t, err)
	return func() { require.NoError(t, tx.Commit()) }
}

// incrementing counts the sessions on the server that are running increment.
func (r rig) incrementing(t *testing.T) int {
	return r.count(t, r.Pick("select count(*) from pg_stat_activity where state = 'active' and query like 'update counters%'",
		"select count(*) from information_schema.processlist where info like 'update counters%'"))
}

func (r rig) awaitIncrementing(t *testing.T, n int) {
	t.Helper()
	h.Eventually(t, fmt.Sprint(n, " updates run"), func() bool { return r.incrementing(t) == n })
}

// increments queues for the row behind any update that is left, and reads it.
func (r rig) increments(t *testing.T) int {
	return r.count(t, "select n from counters where id = 1 for update")
}

// abandon makes a call that blocks on the locked row, and cancels it once the server runs it.
func (r rig) abandon(t *testing.T, call func(context.Context) error) error {
	t.Helper()
	ctx, cancel := context.WithCancel(h.Context(t))
	defer cancel()
	wait := h.Go(t, func() error { return call(ctx) })
	r.awaitIncrementing(t, 1)
	if r.Suite.Engine == dsn.Postgres { // it may only have been preparing
		h.Eventually(t, "it is blocked", func() bool { return r.count(t, "select count(*) from pg_locks where not granted") > 0 })
	}
	cancel()
	return wait()
}

// isCancel reports whether a chunk asks the server to stop a statement.
func isCancel(c testdb.Chunk) bool {
	const cancelRequestCode = "\x04\xd2\x16\x2e"
	return c.ToServer && (bytes.Contains(c.Data, []byte("KILL ")) || bytes.Index(c.Data, []byte(cancelRequestCode)) == 4)
}

func isFailover(err error) bool {
	return errors.Is(err, failover.ErrFailed) || errors.Is(err, failover.ErrReconnected) || errors.Is(err, failover.ErrTxUnknown)
}
