package recipes

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// election is a cluster on which candidates run the recipe. A term is one call of lead. Each
// step adds a row to the table steps, with its term and whether its session had the lock.
type election struct {
	h.Suite
	*testdb.Cluster
	terms atomic.Int64 // how many have begun
}

func startElection(t *testing.T, s h.Suite, nodes int) *election {
	e := &election{Suite: s, Cluster: s.Start(t, testdb.Options{Nodes: nodes})}
	exec(t, e.Nodes[0], "create table steps (id serial, term bigint, locked boolean)")
	require.NoError(t, e.WaitReplicated(h.Context(t)))
	return e
}

func (e *election) lock() sessionLock {
	if e.Suite.Engine == dsn.Postgres {
		return postgresLock
	}
	return mysqlLock
}

// write adds the row of a step.
func (e *election) write(ctx context.Context, conn *sql.Conn, term int64) error {
	locked := e.Pick(
		"exists (select from pg_locks where locktype = 'advisory' and objid = 4711 and pid = pg_backend_pid())",
		"is_used_lock('shop.leader') <=> connection_id()")
	_, err := conn.ExecContext(ctx, fmt.Sprintf("insert into steps (term, locked) values (%d, %s)", term, locked))
	return err
}

// leadOnce calls lead, and requires that it ends after a single step. It returns lead's error.
func leadOnce(ctx context.Context, t *testing.T, db *sql.DB, lock sessionLock, step func(*sql.Conn) error) (err error) {
	t.Helper()
	steps := 0
	// On a busy machine a round can run out of time before its step.
	for steps == 0 {
		err = lead(ctx, db, lock, func(_ context.Context, conn *sql.Conn) error {
			steps++
			require.Equal(t, 1, steps, "the leader has gone on")
			return step(conn)
		})
		if steps == 0 {
			require.ErrorIs(t, err, context.DeadlineExceeded)
			require.NoError(t, ctx.Err(), "it has never led")
		}
	}
	return err
}

// candidate is one process that wants to lead.
type candidate struct {
	term atomic.Int64 // its present one, or 0 between two
}

func (e *election) join(t *testing.T, db *sql.DB) *candidate {
	c := &candidate{}
	background(t, func(ctx context.Context) {
		keepRunning(ctx, func() error {
			term := e.terms.Add(1)
			c.term.Store(term)
			defer c.term.Store(0)
			return lead(ctx, db, e.lock(), func(ctx context.Context, conn *sql.Conn) error { return e.write(ctx, conn, term) })
		})
	})
	return c
}

// joinAll adds a candidate for each way.
func (e *election) joinAll(t *testing.T, options string) (all []*candidate) {
	for _, w := range ways {
		all = append(all, e.join(t, w.open(t, e.Suite, e.URL()+patient+options)))
	}
	return all
}

// awaitLeader waits until a term other than former has made the last two steps on n. It checks
// that each step so far had the lock, and that no term has written after its successor.
func (e *election) awaitLeader(t *testing.T, n *testdb.Node, former int64) (term int64) {
	t.Helper()
	var terms []int64
	h.Eventually(t, "there is a new leader", func() bool {
		require.Empty(t, h.Column[int64](t, n, "select term from steps where not locked"), "these wrote without the lock")
		terms = h.Column[int64](t, n, "select term from steps order by id desc")
		return len(terms) >= 2 && terms[0] == terms[1] && terms[0] != former
	})
	runs := slices.Compact(slices.Clone(terms))
	require.Len(t, slices.Compact(slices.Sorted(slices.Values(terms))), len(runs), "leaders have taken turns: %v", terms)
	return terms[0]
}

func awaitEnd(t *testing.T, all []*candidate, term int64) {
	t.Helper()
	h.Eventually(t, "the leader has stopped", func() bool {
		return !slices.ContainsFunc(all, func(c *candidate) bool { return c.term.Load() == term })
	})
}

func TestLeadStopsWithItsServerAndGoesOnAfterTheFailover(t *testing.T) {
	onEngines(t, func(t *testing.T, s h.Suite) {
		for name, fault := range map[string]func(context.Context, *testdb.Node) error{
			"killed":    func(_ context.Context, n *testdb.Node) error { n.Kill(); return nil },
			"frozen":    func(_ context.Context, n *testdb.Node) error { return n.Freeze() },
			"read-only": func(ctx context.Context, n *testdb.Node) error { return n.SetReadOnly(ctx, true) },
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				ctx, e := h.Context(t), startElection(t, s, 2)
				// Without EFM, only the recipe's deadline ends a call to a frozen server.
				all := e.joinAll(t, "&efm.enabled=false")
				first := e.awaitLeader(t, e.Nodes[0], 0)
				require.NoError(t, e.WaitReplicated(ctx))

				require.NoError(t, fault(ctx, e.Nodes[0]))
				awaitEnd(t, all, first) // while no server can take over
				require.NoError(t, e.Nodes[1].Promote(ctx))
				exec(t, e.Nodes[1], "delete from steps")
				e.awaitLeader(t, e.Nodes[1], first)
			})
		}
	})
}

func TestLeadLeavesAnUnfencedPrimary(t *testing.T) {
	t.Parallel()
	e := startElection(t, postgres, 2)
	all := e.joinAll(t, "&topology.refresh=1s")
	first := e.awaitLeader(t, e.Nodes[0], 0)
	require.NoError(t, e.Nodes[1].Promote(h.Context(t)))
	exec(t, e.Nodes[1], "delete from steps")
	awaitEnd(t, all, first)
	e.awaitLeader(t, e.Nodes[1], first)
}

func TestLeadWritesNothingOnceItsSessionIsLost(t *testing.T) {
	onEngines(t, func(t *testing.T, s h.Suite) {
		e := startElection(t, s, 1)
		n := e.Nodes[0]
		for _, w := range ways {
			ctx := h.Context(t)
			err := leadOnce(ctx, t, w.open(t, s, e.URL()+patient), e.lock(), func(conn *sql.Conn) error {
				require.NoError(t, n.KillConnections(ctx)) // between the check and the write
				return e.write(ctx, conn, 1)
			})
			require.Error(t, err, w.name)
			assert.Empty(t, h.Column[int64](t, n, "select term from steps"), w.name)
		}
	})
}

func TestLeadFreesTheLockWhenItEnds(t *testing.T) {
	onEngines(t, func(t *testing.T, s h.Suite) {
		e := startElection(t, s, 1)
		lock := e.lock()
		lock.expire = "select 1" // or the server would free it in the end
		for _, w := range ways {
			ctx, resign := context.WithCancel(h.Context(t))
			err := leadOnce(ctx, t, w.open(t, s, e.URL()+patient), lock, func(*sql.Conn) error {
				resign()
				return nil
			})
			require.ErrorIs(t, err, context.Canceled, w.name)
			h.Eventually(t, w.name+" has freed the lock", func() bool {
				return h.Column[bool](t, e.Nodes[0], s.Pick(
					"select count(*) = 0 from pg_locks where locktype = 'advisory'", "select is_free_lock('shop.leader')"))[0]
			})
		}
	})
}

// To the server, a step that hangs is like a process that is paused, or a machine that has gone.
func TestLeadIsTakenFromASilentLeader(t *testing.T) {
	onEngines(t, func(t *testing.T, s h.Suite) {
		for name, statement := range map[string]string{"idle": "select 1", "in a transaction": "begin"} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				ctx, e := h.Context(t), startElection(t, s, 1)
				open := func() *sql.DB { return openAlias(t, s, e.URL()+patient).DB }
				silent := e.terms.Add(1)
				err := leadOnce(ctx, t, open(), e.lock(), func(conn *sql.Conn) error {
					_, err := conn.ExecContext(ctx, statement)
					require.NoError(t, err)
					e.join(t, open())
					e.awaitLeader(t, e.Nodes[0], silent)
					// The write is under ctx, so that it is not the deadline that stops it.
					return e.write(ctx, conn, silent)
				})
				require.Error(t, err)
				assert.NotContains(t, h.Column[int64](t, e.Nodes[0], "select term from steps"), silent)
			})
		}
	})
}
