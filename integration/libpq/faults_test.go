package libpq

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync"
	"testing"

	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestALostConnection(t *testing.T) {
	node, ctx := server(t), h.Context(t)
	setUp := func(t *testing.T, options string) (*testdb.Proxy, *sql.DB, string) {
		proxy := h.Proxy(t, node)
		db := open(t, ourDriver, at(proxy.Addr)+options)
		return proxy, db, table(t, db, "id int, a text")
	}

	t.Run("a write of unknown outcome is not repeated", func(t *testing.T) {
		proxy, db, name := setUp(t, "")
		proxy.LoseReply("insert into " + name)
		_, err := db.ExecContext(ctx, "insert into "+name+" values ($1)", 1)
		require.ErrorIs(t, err, failover.ErrReconnected)
		assert.NotErrorIs(t, err, driver.ErrBadConn)
		assert.False(t, pool.SafeToRetry(err))
		assert.Equal(t, 1, count(t, db, name))
	})

	t.Run("a session that is killed says why, in lib/pq's type", func(t *testing.T) {
		_, db, _ := setUp(t, "")
		_, err := db.ExecContext(ctx, "select pg_terminate_backend(pg_backend_pid())")
		require.ErrorIs(t, err, failover.ErrReconnected)
		assert.NotErrorIs(t, err, driver.ErrBadConn)
		assert.NotNil(t, pq.As(err, "57P01"), err)
	})

	t.Run("exactly_once hides it from a write and from a read", func(t *testing.T) {
		proxy, db, name := setUp(t, "exactly_once=true")
		for i, text := range []string{"insert into " + name, "commit\x00"} {
			for _, arg := range []string{"plain", `needs its \ type`} {
				lost := proxy.LoseReply(text)
				assert.Equal(t, arg, ask[string](t, db, "insert into "+name+" values ($1, $2) returning a", i, arg))
				assert.True(t, lost())
			}
		}
		lost := proxy.LoseReply("from " + name)
		assert.Equal(t, 4, count(t, db, name))
		assert.True(t, lost())
	})

	t.Run("exactly_once settles the commit of a COPY", func(t *testing.T) {
		proxy, db, name := setUp(t, "exactly_once=true")
		for i, toServer := range []bool{false, true} {
			tx := begin(t, db)
			stmt := prepare(t, tx, copyInto(name))
			require.NoError(t, addRows(ctx, stmt, 1, 3))
			require.NoError(t, stmt.Close())
			if toServer {
				proxy.CutAll()
				require.ErrorIs(t, tx.Commit(), failover.ErrRolledBack)
			} else {
				lost := proxy.LoseReply("commit\x00")
				require.NoError(t, tx.Commit())
				assert.True(t, lost())
			}
			assert.Equal(t, 3, count(t, db, name), i)
		}
	})

	for _, options := range []string{"", "exactly_once=true"} {
		for how, lose := range map[string]func(*testing.T, *testdb.Proxy){
			"cut": func(_ *testing.T, p *testdb.Proxy) { p.CutAll() },
			"killed": func(t *testing.T, _ *testdb.Proxy) {
				exec(t, node.Admin(), "select pg_terminate_backend(pid) from pg_stat_activity where query like 'COPY%'")
			},
		} {
			t.Run("a COPY that is "+how+" is neither repeated nor half committed "+options, func(t *testing.T) {
				proxy, db, name := setUp(t, options)
				tx := begin(t, db)
				stmt := prepare(t, tx, copyInto(name))
				require.NoError(t, addRows(ctx, stmt, 1, 100))
				lose(t, proxy)
				err := addRows(ctx, stmt, 101, 1<<30)
				require.ErrorIs(t, err, failover.ErrTxUnknown)
				assert.NotErrorIs(t, err, driver.ErrBadConn)
				_, err = stmt.ExecContext(ctx)
				require.Error(t, err)
				require.ErrorIs(t, tx.Commit(), failover.ErrTxUnknown)
				assert.Zero(t, count(t, db, name))
			})
		}
	}
}

func TestAFailover(t *testing.T) {
	c, ctx := postgres.Start(t, testdb.Options{Nodes: 2}), h.Context(t)
	db := open(t, ourDriver, c.URL()+"?sslmode=disable&connect_timeout=20")
	fast := open(t, ourDriver, c.URL()+"?sslmode=disable&connect_timeout=20&fail_fast=true")
	insert := prepare(t, db, "insert into items values ($1)")
	defer insert.Close()
	_, err := insert.ExecContext(ctx, 1)
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(ctx))
	tx := begin(t, db)
	stmt := prepare(t, tx, "copy items from stdin")
	_, err = stmt.ExecContext(ctx, 2)
	require.NoError(t, err)

	c.Nodes[0].Kill()
	copied := h.Go(t, stmt.Close)
	_, err = fast.ExecContext(ctx, "insert into items values (3)")
	require.ErrorIs(t, err, failfast.ErrTripped)
	assert.True(t, pool.SafeToRetry(err))
	require.NoError(t, c.Nodes[1].Promote(ctx))

	require.ErrorIs(t, copied(), failover.ErrTxUnknown)
	require.Error(t, tx.Commit())
	_, err = insert.ExecContext(ctx, 4)
	require.NoError(t, err)
	assert.Equal(t, "{1,4}", ask[string](t, c.Nodes[1].Observer(), "select array_agg(id order by id)::text from items"))
}

func TestBehindPgBouncer(t *testing.T) {
	bouncer := h.PgBouncer(t, server(t))
	for _, options := range []string{"", "binary_parameters=yes", "exactly_once=true"} {
		db, ctx := open(t, ourDriver, at(bouncer)+options), h.Context(t)
		name := table(t, db, "id int, a bytea")
		var callers sync.WaitGroup
		for caller := range 6 { // on the pooler's two sessions
			callers.Go(func() {
				for i := range 30 {
					want, got := fmt.Appendf(nil, "\\%d\x00", i), []byte(nil)
					query := fmt.Sprintf("insert into %s values (%d, $1) returning a", name, caller)
					assert.NoError(t, db.QueryRowContext(ctx, query, want).Scan(&got))
					assert.Equal(t, want, got)
				}
			})
		}
		callers.Wait()

		tx := begin(t, db)
		stmt := prepare(t, tx, copyInto(name))
		_, err := stmt.ExecContext(ctx, "one", "")
		require.NoError(t, err)
		assert.Equal(t, "22P02", code(t, addRows(ctx, stmt, 1, 1<<30)))
		require.NoError(t, tx.Rollback())

		tx = begin(t, db)
		stmt = prepare(t, tx, copyInto(name))
		require.NoError(t, addRows(ctx, stmt, 1, 100))
		require.NoError(t, stmt.Close())
		require.NoError(t, tx.Commit())
		assert.Equal(t, 280, count(t, db, name))
	}
}
