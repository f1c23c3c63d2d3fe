package oncall

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const (
	forLock    = "have waited for a lock"
	forStandby = "have waited for a synchronous standby"
)

// stranger runs statements in an administrator's session, and leaves it open.
func (r *rig) stranger(statements ...string) (conn *sql.Conn, id int64) {
	ctx := h.Context(r.t)
	conn, err := r.primary.Admin().Conn(ctx)
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	require.NoError(r.t, conn.QueryRowContext(ctx, r.Pick("select pg_backend_pid()", "select connection_id()")).Scan(&id))
	for _, statement := range statements {
		_, err := conn.ExecContext(ctx, statement)
		require.NoError(r.t, err)
	}
	return conn, id
}

func (r *rig) lockTable() (id int64) {
	_, id = r.stranger("begin", r.Pick("lock table items", "lock tables items write"))
	return id
}

func TestARowThatAnotherUserHasLocked(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{})
		r.admin("insert into items values (1)")
		_, holder := r.stranger(r.Pick("set application_name = '<b>cron'", "do 0"), "begin", "delete from items where id = 1")
		var calls []func() error
		for range 3 { // on PostgreSQL the later ones wait for the first, and not for the holder
			calls = append(calls, h.Go(t, func() error { return r.View("Orders").Exec(h.Context(t), "update items set id = 1 where id = 1") }))
		}

		r.awaitLine(forLock, "calls of Orders wait for", "a row lock",
			r.Pick(fmt.Sprintf(`held by process %d (user "postgres", application "<b>cron")`, holder), "does not say who holds it"))
		assert.NotContains(t, r.page(""), "<b>cron")
		assert.Equal(t, pool.StallLock, r.Host(r.primary.Addr).Stall.Cause)
		if r.Engine == dsn.MySQL {
			query := "select trx_mysql_thread_id from information_schema.innodb_trx where trx_state <> 'LOCK WAIT' order by trx_started"
			require.Equal(t, []int64{holder}, h.Column[int64](t, r.primary, inRunbook(t, query)))
		}
		r.endProcess(holder)
		for _, call := range calls {
			assert.NoError(t, call())
		}
		r.awaitGreen()
		assert.Contains(t, r.only(pool.EventStalled).Message, "a row lock")
		r.only(pool.EventStallEnded)
	})
}

// The statements queue behind a change of the table, which waits for a transaction that the service has left open.
func TestTheHeadOfTheQueueForALockIsNamed(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{})
		ctx := h.Context(t)
		tx, err := r.View("Reports").Begin(ctx)
		require.NoError(t, err)
		_, err = tx.Int(ctx, "select count(*) from items")
		require.NoError(t, err)
		id, err := tx.SessionID(ctx)
		require.NoError(t, err)
		migration, _ := r.stranger()
		altered := h.Go(t, func() error { _, err := migration.ExecContext(ctx, "alter table items add note text"); return err })
		h.Eventually(t, "the change waits", func() bool {
			return len(h.Column[int](t, r.primary, r.Pick("select 1 from pg_locks where not granted",
				"select 1 from information_schema.processlist where state like '%metadata lock'"))) > 0
		})
		read := h.Go(t, func() error { _, err := r.View("Orders").Int(ctx, "select count(*) from items"); return err })

		r.awaitLine(forLock, r.Pick("a table lock", "a table metadata lock"), "this service's alias Reports", fmt.Sprint("process ", id), "idle in ")
		require.NoError(t, tx.Rollback())
		assert.NoError(t, altered())
		assert.NoError(t, read())
		r.awaitGreen()
	})
}

func TestALockUnderCallersWhoGiveUpSoon(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{})
		holder, orders := r.lockTable(), r.View("Orders")
		r.clients(3, func(ctx context.Context) {
			ctx, cancel := context.WithTimeout(ctx, 400*time.Millisecond)
			defer cancel()
			_, _ = orders.Int(ctx, "select count(*) from items")
			<-ctx.Done()
		})
		r.awaitLine(forLock)
		r.endProcess(holder)
		r.awaitGreen()
	})
}

func TestThePageStaysRedUnderALockUntilCallsAreServed(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		const wave = 3 * time.Second // longer than the calm that ends an overload
		r.open(alias.Pool{MaxConns: 2, AcquireTimeout: wave})
		holder, orders := r.lockTable(), r.View("Orders")
		stop := r.clients(8, func(ctx context.Context) { _, _ = orders.Int(ctx, "select count(*) from items") })

		r.only(pool.EventOverloaded)
		r.awaitLine(forLock)
		err := r.View("Reports").Ping(h.Context(t))
		require.ErrorIs(t, err, pool.ErrBusy)
		assert.ErrorContains(t, err, "held by Orders (2); calls there wait for a lock")
		for turnedAway := r.Alias("Orders").Timeouts; r.Alias("Orders").Timeouts < turnedAway+12; time.Sleep(50 * time.Millisecond) {
			tone, line := r.firstLine()
			require.Equal(t, "bad", tone, line)
		}
		assert.Empty(t, r.Events(pool.EventOverloadEnded))

		r.endProcess(holder)
		r.awaitGreen()
		stop()
		r.only(pool.EventOverloadEnded)
		r.only(pool.EventStalled)
	})
}

func TestALockBehindPgBouncer(t *testing.T) {
	r := onPostgres(t)
	r.open(alias.Pool{URL: r.cluster.URLFor(h.PgBouncer(t, r.primary))})
	holder := r.lockTable()
	call := h.Go(t, func() error { return r.View("Orders").Insert(h.Context(t), 1) })

	r.awaitLine(forLock, fmt.Sprint("held by process ", holder))
	assert.Zero(t, r.Holders()[0].PID, "the pooler's number would be another session's")
	r.endProcess(holder)
	assert.NoError(t, call())
	r.awaitGreen()
}

func TestSlowWork(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{MaxConns: 1})
		report := h.Go(t, func() error {
			return r.View("Reports").Exec(h.Context(t), r.Pick("select pg_sleep(59), 'secret'", "select sleep(59), 'secret'"))
		})
		h.Eventually(t, "it runs", func() bool { return r.Alias("Reports").InUse == 1 })
		queued := h.Go(t, func() error { return r.View("Orders").Insert(h.Context(t), 1) })

		r.awaitLine("have been slow", "calls of Reports are slow", r.Pick("PgSleep", "User sleep"))
		assert.NotContains(t, r.page(""), "sleep(")
		assert.Contains(t, r.page("?statements=1"), "sleep(?), ?")
		assert.NotContains(t, r.page("?statements=1"), "secret")
		r.endProcess(int64(r.Holders()[0].PID))
		assert.Error(t, report())
		assert.NoError(t, queued())
		r.awaitGreen()
		r.only(pool.EventStalled)
	})
}

func TestAServerThatCannotBeAsked(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{MaxConns: 1})
		require.NoError(t, r.primary.LimitConnections(h.Context(t), 1))
		holder := r.lockTable()
		r.clients(2, func(ctx context.Context) { _, _ = r.View("Orders").Int(ctx, "select count(*) from items") })
		r.awaitLine("have had no answer", "could not be asked why", r.Pick("too many connections", "max_"))
		r.endProcess(holder)
		r.awaitGreen()
	})
}

func TestTheOnlySynchronousStandbyDies(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 2, Sync: true}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{})
		ctx, orders := h.Context(t), r.View("Orders")
		commit := func(ctx context.Context, id int64) error {
			tx, err := orders.Begin(ctx)
			require.NoError(t, err)
			require.NoError(t, tx.Insert(ctx, id))
			return tx.Commit()
		}
		r.cluster.Nodes[1].Kill()
		err := commit(h.Within(t, time.Second), 1) // so that no caller is left to wait
		require.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.ErrorContains(t, err, "stopped waiting for a commit on")

		tone, _ := r.awaitLine(forStandby)
		assert.Equal(t, "bad", tone)
		assert.Contains(t, r.only(pool.EventStalled).Message, "commits wait for a synchronous standby")
		assert.Equal(t, pool.HolderAbandoned, r.Holders()[0].State)
		assert.Equal(t, 1, r.Host(r.primary.Addr).InUse)
		assert.ErrorContains(t, commit(h.Within(t, time.Second), 2), "commits there wait for a synchronous standby")

		waiting := h.Go(t, func() error { return orders.Insert(ctx, 3) })
		require.NoError(t, r.cluster.Nodes[1].Start(ctx))
		assert.NoError(t, waiting())
		r.awaitGreen()
		assert.Equal(t, 3, h.Count(t, r.primary))
	})
}

func TestThePrimaryGoesOnWithoutItsFrozenStandby(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 2, Sync: true}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{URL: r.cluster.URL(r.primary)})
		require.NoError(t, r.cluster.Nodes[1].Freeze())
		waiting := h.Go(t, func() error { return r.View("Orders").Insert(h.Context(t), 1) })
		r.awaitLine(forStandby, "does not confirm them")

		if r.Engine == dsn.MySQL {
			r.admin(inRunbook(t, h.Reword("set global rpl_semi_sync_master_enabled = 0")))
		} else {
			r.admin(inRunbook(t, "alter system set synchronous_standby_names = ''"))
			r.admin(inRunbook(t, "select pg_reload_conf()"))
		}
		assert.NoError(t, waiting())
		r.awaitGreen()
	})
}

func TestRequestsThatNeverReachTheServer(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		proxy := h.Proxy(t, r.primary)
		r.open(alias.Pool{URL: r.cluster.URLFor(proxy.Addr)})
		proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if bytes.Contains(c.Data, []byte("swallowed")) {
				return testdb.Replace(nil)
			}
			return testdb.Verdict{}
		})
		call := h.Go(t, func() error { return r.View("Orders").Exec(h.Context(t), "select 'swallowed'") })
		r.awaitLine("have had no answer", "the server is not running them")
		proxy.CutAll()
		assert.Error(t, call())
		r.awaitGreen()
	})
}

func TestAWaitToBecomeTheLeaderIsNotBlamed(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{MaxConns: 2})
		lead := r.Pick("select pg_advisory_lock(1)", "select get_lock('leader', 600)")
		r.stranger(lead)
		r.clients(1, func(ctx context.Context) { _ = r.View("Orders").Exec(ctx, lead) })
		h.Eventually(t, "it waits", func() bool { return r.Alias("Orders").InUse == 1 })
		r.clients(2, func(ctx context.Context) { _ = r.View("Reports").Sleep(ctx, 59) })
		r.awaitLine("have been slow", "calls of Reports are slow")
		r.only(pool.EventStalled)
	})
}

func TestAnAdvisoryLockOfATransactionIsALock(t *testing.T) {
	r := onPostgres(t)
	r.open(alias.Pool{})
	const lock = "select pg_advisory_xact_lock(1)"
	_, holder := r.stranger("begin", lock)
	r.clients(1, func(ctx context.Context) { _ = r.View("Orders").Exec(ctx, lock) })
	r.awaitLine(forLock, fmt.Sprint("an advisory lock, held by process ", holder))
}

func TestALockOnAServerThatHidesItsSessions(t *testing.T) {
	r := onPostgres(t)
	r.admin("alter role app set track_activities = off")
	r.admin("create role limited role app; grant all on items to limited; alter role app set role limited")
	r.open(alias.Pool{})
	holder := r.lockTable()
	r.clients(1, func(ctx context.Context) { _, _ = r.View("Orders").Int(ctx, "select count(*) from items") })
	r.awaitLine(forLock, fmt.Sprint("held by process ", holder))
}
