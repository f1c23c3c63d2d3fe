package exactlyonce

import (
	"context"
	"fmt"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// These tests check that a repeat does not turn one problem into many.

const stallAfter = 100 * time.Millisecond

var postgresSuite = h.Suite{Engine: dsn.Postgres}

func (r *rig) quickToStall() alias.Pool {
	p := alias.Pool{URL: r.URL()}
	p.Topology.StallAfter = stallAfter
	return p
}

// endless is a read that does not end by itself.
func (r *rig) endless() string {
	return "select count(*) as endless from counters where " + r.Pick("pg_sleep(600)::text = ''", "sleep(600) = 0")
}

// running returns the server's number for a session that runs endless, or zero.
func (r *rig) running(t *testing.T, node int) (id int) {
	_ = r.Nodes[node].Observer().QueryRowContext(h.Context(t), r.Pick( // a server that is down runs none
		"select pid from pg_stat_activity where wait_event = 'PgSleep' and query like '%as endless%'",
		"select id from information_schema.processlist where state = 'User sleep' and command <> 'Killed' and info like '%as endless%'")).Scan(&id)
	return id
}

// atEachRun calls strike for each run of endless that call causes. It returns their number, and call's error.
func (r *rig) atEachRun(t *testing.T, call func() error, strike func(node, id int)) (runs int, err error) {
	var done atomic.Bool
	wait := h.Go(t, func() error { defer done.Store(true); return call() })
	struck := map[[2]int]bool{}
	h.Eventually(t, "the call has ended", func() bool {
		for node := range r.Nodes {
			if id := r.running(t, node); id != 0 && !struck[[2]int{node, id}] {
				struck[[2]int{node, id}] = true
				strike(node, id)
			}
		}
		return done.Load()
	})
	return len(struck), wait()
}

func TestAKilledStatementStaysKilled(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, r.quickToStall())
		ctx := h.Context(t)
		read := func(c h.Caller) error { _, err := c.Int(ctx, r.endless()); return err }
		for name, call := range map[string]func() error{
			"a read":  func() error { return read(v.Caller) },
			"a write": func() error { return v.Exec(ctx, "insert into hits "+r.endless()) },
			"InTx":    func() error { return v.InTx(ctx, read) },
			"InTx within Retry": func() error {
				return pool.Retry(ctx, func(ctx context.Context) error { return v.InTx(ctx, read) })
			},
		} {
			kills, err := r.atEachRun(t, call, func(node, id int) {
				time.Sleep(2 * stallAfter)
				r.admin(t, node, fmt.Sprintf(r.Pick("select pg_terminate_backend(%d)", "kill %d"), id))
			})
			assert.ErrorContains(t, err, "killed", name)
			assert.Positive(t, kills, name)
			assert.LessOrEqual(t, kills, map[bool]int{true: 1, false: 2}[r.postgres()], name)
		}
	})
}

func (r *rig) readers(t *testing.T, p alias.Pool) h.View {
	cfg := r.config(p)
	cfg.Aliases = map[string]alias.Alias{"Reports": {Pool: "main", Mode: failover.ReaderOrWriter}}
	svc := r.Open(t, cfg)
	r.awaitHosts(t, svc)
	return svc.View("Reports")
}

func TestALongReadOutlivesTheShutdownOfItsServer(t *testing.T) {
	test := func(t *testing.T, r *rig, p alias.Pool, shutDown func(id int)) {
		v := r.readers(t, p)
		ctx, cancel := context.WithCancel(h.Context(t))
		defer cancel()
		runs, err := r.atEachRun(t, func() error { return v.Exec(ctx, r.endless()) }, func(node, id int) {
			if time.Sleep(2 * stallAfter); node == 0 {
				cancel()
			} else {
				shutDown(id)
			}
		})
		assert.ErrorIs(t, err, context.Canceled)
		assert.Equal(t, 2, runs)
	}
	onEngines(t, twoNodes, func(t *testing.T, r *rig) {
		test(t, r, r.quickToStall(), func(int) { require.NoError(t, r.Nodes[1].Stop(h.Context(t))) })
	})
	t.Run("the monitor's session is the last to end", func(t *testing.T) {
		r := start(t, postgresSuite, twoNodes)
		p := r.quickToStall()
		p.URL = r.url()
		test(t, r, p, func(pid int) {
			r.proxies[1].StopListening()
			r.admin(t, 1, fmt.Sprintf("select pg_terminate_backend(%d)", pid))
		})
	})
}

func TestAReadGoesThroughTwoCrashesAtMost(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 3}, func(t *testing.T, r *rig) {
		v := r.readers(t, r.quickToStall())
		crashes, err := r.atEachRun(t, func() error { return v.Exec(h.Context(t), r.endless()) }, func(node, _ int) { r.Nodes[node].Kill() })
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.ErrorContains(t, err, "crashed under it twice")
		assert.False(t, pool.SafeToRetry(err))
		assert.Equal(t, 2, crashes)
		assert.Positive(t, r.count(t, 0, "select count(*) from counters"), "the primary is spared")
	})
}

// The kernel kills one backend for its memory, and the server then restarts all others.
func TestOnlyTheReadThatHasCrashedItsServerIsNotRepeated(t *testing.T) {
	t.Parallel()
	r := start(t, postgresSuite, twoNodes)
	v, ctx := r.readers(t, r.quickToStall()), h.Context(t)
	bystander := h.Go(t, func() error {
		return v.Exec(ctx, "select pg_sleep(case when now() = statement_timestamp() then 600 else 0 end)")
	})
	h.Eventually(t, "the other read runs", func() bool {
		return r.count(t, 1, "select count(*) from pg_stat_activity where wait_event = 'PgSleep'") > 0
	})
	crashes, err := r.atEachRun(t, func() error { return v.Exec(ctx, r.endless()) }, func(_, pid int) {
		require.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
	})
	assert.ErrorIs(t, err, failover.ErrReconnected)
	assert.ErrorContains(t, err, "seems to have crashed the server")
	assert.Equal(t, 1, crashes)
	assert.NoError(t, bystander(), "its repeat is in a transaction, and so does not sleep")
}

func TestATimeLimitEndsTheCallWithItsCause(t *testing.T) {
	r := onPgx(t)
	ctx := h.Context(t)
	behindPooler := func(setting string) (*h.Service, h.View) {
		return r.open(t, alias.Pool{URL: r.URLFor(h.PgBouncer(t, r.Nodes[0], setting)) + "?sslmode=disable&default_query_exec_mode=exec"})
	}

	svc, v := behindPooler("query_timeout = 2")
	assert.Contains(t, serverError(t, v.Exec(ctx, r.endless())).Message, "timeout")
	assert.Zero(t, svc.Alias("Once").Repeated)

	_, v = behindPooler("idle_transaction_timeout = 1")
	runs := 0
	err := v.InTx(ctx, func(tx h.Caller) error {
		runs++
		id, err := tx.SessionID(ctx)
		require.NoError(t, err)
		h.Eventually(t, "the pooler has ended it", func() bool { return r.count(t, 0, "select count(*) from pg_stat_activity where pid = %d", id) == 0 })
		return tx.Exec(ctx, increment)
	})
	assert.Contains(t, serverError(t, err).Message, "idle transaction timeout")
	assert.Equal(t, 1, runs)

	if r.count(t, 0, "select count(*) from pg_settings where name = 'transaction_timeout'") > 0 { // from PostgreSQL 17
		svc, v = r.open(t, alias.Pool{URL: r.URL() + "?transaction_timeout=2s"})
		assert.Equal(t, "25P04", serverError(t, v.Exec(ctx, r.endless())).Code)
		assert.Zero(t, svc.Alias("Once").Repeated)
	}
}

func serverError(t *testing.T, err error) (cause *pgconn.PgError) {
	require.ErrorAs(t, err, &cause)
	return cause
}

func TestAColumnIsAColumn(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{MaxConns: 1})
		ctx := h.Context(t)
		for _, column := range []string{"notify_by_email", "asset_configs", "budget_locked"} {
			lost := loseReply(r.proxy, func(c testdb.Chunk) bool { return sends(c, column) }, nil)
			assert.NoError(t, expect(1)(v.Int(ctx, "select "+column+" from (select 1 as "+column+") t")), column)
			assert.True(t, lost(), column)
			used, err := v.SessionID(ctx)
			require.NoError(t, err)
			assert.NoError(t, expect(used)(svc.View("Plain").SessionID(ctx)), "%s has made the connection private", column)
		}
	})
}

func TestABatchOfReadsIsARead(t *testing.T) {
	r := onPgx(t)
	svc, v := r.serve(t, alias.Pool{})
	send := func() {
		var batch pgx.Batch
		var sum, n int
		for range 2 {
			batch.Queue("select id from counters where id = $1", 1).QueryRow(func(row pgx.Row) error {
				defer func() { sum += n }()
				return row.Scan(&n)
			})
		}
		require.NoError(t, v.Pgx.SendBatch(h.Context(t), &batch).Close())
		assert.Equal(t, 2, sum)
	}
	lost := loseReply(r.proxy, func(c testdb.Chunk) bool { return sends(c, "from counters") }, nil)
	send()
	assert.True(t, lost())
	assert.EqualValues(t, 1, svc.Alias("Once").Repeated)

	began := cutAt(r.proxy, func(c testdb.Chunk) bool { return sends(c, "begin") })
	send()
	assert.False(t, began(), "a healthy read needs no transaction")
}

func TestAMigrationThatMakesAnEnumAnew(t *testing.T) {
	t.Parallel()
	r := start(t, postgresSuite, oneNode)
	const migration = `drop table if exists people; drop type if exists mood; create type mood as enum ('ok', 'sad');
		create table people (mood mood, moods mood[]); grant all on people to ` + testdb.User
	for _, native := range []bool{false, true} {
		r.Native = native
		svc, once := r.open(t, alias.Pool{MaxConns: 1})
		ctx := h.Context(t)
		for _, statement := range []string{
			"insert into people (mood) values (?)", "select count(*) from people where mood = ?", "update people set mood = ?::mood returning mood",
			"delete from people where ? = any (moods)", "insert into people (moods) values (array[?::mood])",
		} {
			for range 2 {
				r.admin(t, 0, migration)
				assert.NoError(t, svc.View("Plain").InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, statement, "ok") }), statement)
			}
		}
		r.admin(t, 0, migration)
		assert.NoError(t, once.Exec(ctx, "insert into people (mood) values (?)", "ok"))
		assert.Equal(t, 1, r.count(t, 0, "select count(*) from people"))
	}
}

func TestASingleWriteIsRepeatedAfterAConflictOnEveryEngine(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		// The count of runs is in what no rollback undoes.
		for _, ddl := range map[bool][]string{
			true: {
				"create sequence runs", "grant all on runs to " + testdb.User,
				"create function conflicts() returns trigger language plpgsql as $$ begin if nextval('runs') <= 3 then raise serialization_failure; end if; return new; end $$",
				"create trigger conflicts before insert on items for each row execute function conflicts()",
			},
			false: {
				"create trigger conflicts before insert on items for each row begin set @runs = ifnull(@runs, 0) + 1;" +
					" if @runs <= 3 then signal sqlstate '40001' set mysql_errno = 1213; end if; end",
			},
		}[r.postgres()] {
			r.admin(t, 0, ddl)
		}
		svc, v := r.serve(t, alias.Pool{MaxConns: 1})
		err := svc.View("Plain").Insert(h.Context(t), 1)
		if r.postgres() {
			assert.Equal(t, "40001", h.SQLState(err))
		} else {
			assert.ErrorIs(t, err, &gomysql.MySQLError{Number: 1213})
		}
		assert.NoError(t, v.Insert(h.Context(t), 1))
		assert.EqualValues(t, 2, svc.Alias("Once").Repeated)
		assert.Equal(t, 1, h.Count(t, r.Nodes[0]))
	})
}

func TestSettlingGoesBeforeTheCallersWhoHaveNotBegun(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		for name, sizes := range map[string]struct{ pool, alias int }{"the pool's queue": {1, 0}, "the alias's": {2, 1}} {
			cfg := r.config(alias.Pool{MaxConns: sizes.pool})
			cfg.Aliases["Once"] = alias.Alias{Pool: "main", ExactlyOnce: true, MaxConns: sizes.alias}
			svc := r.Open(t, cfg)
			v, ctx, id := svc.View("Once"), h.Context(t), r.id()
			waiting := func() int { return svc.Alias("Once").Waiting }
			tx, err := v.Begin(ctx)
			require.NoError(t, err)
			require.NoError(t, tx.Exec(ctx, addHit, id))
			const callers = 4
			served := make(chan h.Pinned, callers)
			for range callers {
				h.Go(t, func() error { conn, err := v.Pin(ctx); served <- conn; return err })
			}
			h.Eventually(t, "all wait", func() bool { return waiting() == callers })
			loseReply(r.proxy, isCommit, nil)
			committed := h.Go(t, tx.Commit)
			first := <-served // in the slot of the lost connection, unless the settling was quicker
			h.Eventually(t, "the settling waits or is over", func() bool { return svc.Alias("Once").Settled == 1 || waiting() == callers })
			first.Release()
			assert.NoError(t, committed(), "%s: the next caller would keep the only connection", name)
			for range callers - 1 {
				(<-served).Release()
			}
			assert.Equal(t, 1, r.hits(t, 0, id))
		}
	})
}
