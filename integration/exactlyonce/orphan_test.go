package exactlyonce

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func incrementAndCommit(ctx context.Context, v h.View) error {
	tx, err := v.Begin(ctx)
	if err != nil {
		return err
	}
	if err := tx.Exec(ctx, increment); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func (r *rig) increments(t *testing.T) int { return r.count(t, 0, "select n from counters") }

func TestCommitThatArrivesAfterTheAnswer(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		var network halfOpen
		_, v := r.serve(t, alias.Pool{}, network.option())
		network.breakAt(t, isCommit, false)
		require.ErrorIs(t, incrementAndCommit(h.Context(t), v), failover.ErrRolledBack)
		network.release()
		assert.Zero(t, r.increments(t))
	})
}

func TestCommitThatArrivesDuringTheSettling(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		var network halfOpen
		_, v := r.serve(t, alias.Pool{}, network.option())
		network.breakAt(t, isCommit, false)
		var once sync.Once
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if isRecovery(c) {
				once.Do(network.release)
			}
			return testdb.Pass
		})
		require.NoError(t, incrementAndCommit(h.Context(t), v))
		assert.Equal(t, 1, r.increments(t))
	})
}

// The orphan holds the row that the second attempt needs, and on MariaDB the marker too.
func TestOrphanSessionIsEnded(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		var network halfOpen
		_, v := r.serve(t, alias.Pool{MaxConns: 1}, network.option())
		network.breakAt(t, isCommit, false)
		require.NoError(t, v.Exec(h.Context(t), increment))
		network.release()
		assert.Equal(t, 1, r.increments(t))

		network.breakAt(t, func(c testdb.Chunk) bool { return sends(c, "select 'next'") }, true)
		require.NoError(t, v.InTx(h.Context(t), func(tx h.Caller) error {
			return cmp.Or(tx.Exec(h.Context(t), increment), tx.Exec(h.Context(t), "select 'next'"))
		}))
		assert.NotNil(t, network.orphan())
		assert.Equal(t, 2, r.increments(t))
	})
}

func TestOrphanBehindPgBouncerIsEnded(t *testing.T) {
	r := onPgx(t)
	r.proxy.Retarget(h.PgBouncer(t, r.Nodes[0], "default_pool_size = 4"))
	var network halfOpen
	_, v := r.serve(t, alias.Pool{URL: r.url() + "&default_query_exec_mode=exec"}, network.option())
	network.breakAt(t, isCommit, false)
	require.NoError(t, v.Exec(h.Context(t), increment))
	assert.NotNil(t, network.orphan())
	assert.Equal(t, 1, r.increments(t))
}

func TestOrphanIsEndedWhileItsWaitersHoldEverySlot(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		var network halfOpen
		svc, v := r.serve(t, alias.Pool{MaxConns: 2}, network.option())
		ctx := h.Context(t)
		tx, err := v.Begin(ctx)
		require.NoError(t, err)
		require.NoError(t, tx.Exec(ctx, increment))
		other := func() error { return svc.View("Plain").Exec(ctx, increment) }
		first, second := h.Go(t, other), h.Go(t, other)
		h.Eventually(t, "one waits for the row, and one for a slot", func() bool {
			host := svc.Host(r.proxy.Addr)
			return host.InUse == 2 && host.Waiting == 1
		})
		network.breakAt(t, isCommit, false)
		require.ErrorIs(t, tx.Commit(), failover.ErrRolledBack)
		require.NoError(t, errors.Join(first(), second()))
		assert.Equal(t, 2, r.increments(t))
	})
}

// counterIsHeld reports whether an open transaction has raised the counter.
func (r *rig) counterIsHeld(t *testing.T) bool {
	if r.Suite.Engine == dsn.Postgres {
		return r.count(t, 0, "select count(*) from (select id from counters for update skip locked) free") == 0
	}
	tx, err := r.Nodes[0].Admin().BeginTx(h.Context(t), &sql.TxOptions{Isolation: sql.LevelReadUncommitted})
	require.NoError(t, err)
	defer func() { _ = tx.Rollback() }()
	var n int
	require.NoError(t, tx.QueryRow("select n from counters where id = 1").Scan(&n))
	return n > r.increments(t)
}

// The server's answers stop coming, and it never hears that the client has hung up.
func TestOrphanOfACallerWhoHasLeftIsEnded(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		network := halfOpen{silent: true}
		_, v := r.serve(t, alias.Pool{}, network.option())
		network.breakAt(t, func(c testdb.Chunk) bool { return sends(c, increment) }, true)
		ctx, leave := context.WithCancel(h.Context(t))
		wait := h.Go(t, func() error { return v.Exec(ctx, increment) })
		h.Eventually(t, "it holds the row", func() bool {
			return network.orphan() != nil && r.counterIsHeld(t)
		})
		leave()
		require.ErrorIs(t, wait(), context.Canceled)
		require.NoError(t, v.Exec(h.Context(t), increment))
		assert.Equal(t, 1, r.increments(t))
	})
}

// A deferred trigger keeps the first commit at work, with its marker written.
func TestOrphanThatHoldsTheMarkerOnPostgres(t *testing.T) {
	r := onPgx(t)
	r.admin(t, 0, `create sequence tries;
		create function slow_once() returns trigger language plpgsql as $$
		begin if nextval('tries') % 2 = 1 then perform pg_sleep(3600); end if; return null; end $$;
		create constraint trigger slow after update on counters initially deferred for each row execute function slow_once()`)
	for i, addr := range []dsn.Addr{r.Nodes[0].Addr, h.PgBouncer(t, r.Nodes[0], "default_pool_size = 4")} {
		var network halfOpen
		r.proxy.Retarget(addr)
		_, v := r.serve(t, alias.Pool{URL: r.url() + "&default_query_exec_mode=exec"}, network.option())
		network.breakAt(t, isCommit, true)
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			for isRecovery(c) && r.count(t, 0, "select case when is_called then last_value else 0 end from tries") <= 2*i {
				time.Sleep(time.Millisecond) // or the tombstone might come first
			}
			return testdb.Pass
		})
		require.NoError(t, v.InTx(h.Context(t), func(tx h.Caller) error { return tx.Exec(h.Context(t), increment) }))
		assert.Equal(t, i+1, r.increments(t))
		assert.Equal(t, i+1, strings.Count(r.Nodes[0].Log(), "due to administrator command"), "no other session is ended")
	}
}
