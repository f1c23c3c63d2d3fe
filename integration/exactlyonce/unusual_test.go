package exactlyonce

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestEffectsThatWriteNoRow(t *testing.T) {
	r := onPgx(t)
	r.admin(t, 0, "create function publish(s text) returns void language sql as $$ select pg_notify('jobs', s) $$")
	_, v := r.serve(t, alias.Pool{URL: r.url() + "&default_query_exec_mode=exec"})
	ctx := h.Context(t)
	listener, err := pgx.Connect(ctx, r.Nodes[0].DriverDSN())
	require.NoError(t, err)
	defer listener.Close(ctx)
	_, err = listener.Exec(ctx, "listen jobs")
	require.NoError(t, err)
	notified := func(payload string) {
		n, err := listener.WaitForNotification(ctx)
		require.NoError(t, err)
		assert.Equal(t, payload, n.Payload)
	}
	cutAt(r.proxy, isCommit)
	require.NoError(t, v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, "select publish('a')") }))
	notified("a")
	cutAt(r.proxy, func(c testdb.Chunk) bool { return sends(c, "publish") })
	require.NoError(t, v.Exec(ctx, "select publish('b')"))
	notified("b")

	cutAt(r.proxy, func(c testdb.Chunk) bool { return sends(c, "lo_from_bytea") })
	assert.ErrorIs(t, v.Exec(ctx, "select lo_from_bytea(0, 'abc')"), failover.ErrReconnected)

	cutAt(r.proxy, isCommit)
	require.NoError(t, v.Pgx.InTx(ctx, pgx.TxOptions{CommitQuery: "insert into hits values (99); commit"}, func(pgx.Tx) error { return nil }))
	assert.Equal(t, 1, r.hits(t, 0, 99))
}

func TestRolesAndSchemasThatChange(t *testing.T) {
	r := onPgx(t)
	ddl, err := pool.CommitSchema("postgres", "")
	require.NoError(t, err)
	r.admin(t, 0, ddl+`; create role staff; create role tenant; grant tenant to staff; grant all on hits to tenant;
		create schema tenant authorization staff; grant all on standfast_commits to staff;
		create role blue login password 'of the test' in role staff; create role green login password 'of the test' in role staff;
		create function enter_tenant() returns void language plpgsql as $$ begin set local role tenant; end $$`)
	var user atomic.Pointer[string]
	user.Store(new("blue"))
	svc, v := r.open(t, alias.Pool{MaxConns: 1, CommitTable: "standfast_commits"}, pool.WithCredentials(func(context.Context, pool.Login) (pool.Credentials, error) {
		return pool.Credentials{User: *user.Load(), Password: "of the test"}, nil
	}))
	ctx := h.Context(t)
	require.NoError(t, v.Exec(ctx, "set search_path = tenant"))
	require.NoError(t, v.Exec(ctx, "insert into public.hits values (0)"))
	assert.Zero(t, r.count(t, 0, "select count(*) from pg_tables where schemaname = 'tenant'"), "an earlier caller's search path does not count")

	user.Store(new("green"))
	r.proxy.CutAll()
	for range 130 {
		require.NoError(t, v.Exec(ctx, addHit, r.id()))
	}
	id, lost := r.id(), loseReply(r.proxy, isCommit, nil)
	require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
		return cmp.Or(tx.Exec(ctx, "select enter_tenant()"), tx.Exec(ctx, addHit, id))
	}))
	assert.True(t, lost())
	assert.Equal(t, 1, r.hits(t, 0, id))
	h.Eventually(t, "markers are removed", func() bool { return r.markers(t) < 128 })
	assert.Empty(t, svc.Events(pool.EventWarning))
}

func TestMigrationThatDropsTheTable(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{})
		ctx := h.Context(t)
		require.NoError(t, v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, "drop table standfast_commits") }))
		require.NoError(t, v.Exec(ctx, addHit, r.id()))
		assert.Equal(t, 1, r.markers(t))
	})
}

func TestBatchesThatStream(t *testing.T) {
	r := onPgx(t)
	r.admin(t, 0, "create function hit(n bigint) returns bigint language sql as 'insert into hits values (n) returning id'")
	cfg := r.config(alias.Pool{URL: r.url() + "&default_query_exec_mode=exec"})
	cfg.Aliases["Reads"] = alias.Alias{Pool: "main", RetryReads: new(true)}
	svc, ctx := r.Open(t, cfg), h.Context(t)
	var b pgx.Batch
	b.Queue("select 1")
	b.Queue("select hit(7001)")
	r.proxy.LoseReply("7001")
	assert.ErrorIs(t, svc.View("Reads").Pgx.SendBatch(ctx, &b).Close(), failover.ErrReconnected)
	assert.Equal(t, 1, r.hits(t, 0, 7001))

	b = pgx.Batch{}
	b.Queue("select repeat('x', 9000000)").QueryRow(func(pgx.Row) error { panic("in a callback") })
	results := svc.View("Once").Pgx.SendBatch(ctx, &b)
	assert.PanicsWithValue(t, "in a callback", func() { _ = results.Close() })
	h.Eventually(t, "the slot is free", func() bool { return svc.Alias("Once").InUse == 0 })
}

func TestMarkerThatFailsAfterItsCallerHasLeft(t *testing.T) {
	r := onPgx(t)
	svc, v := r.serve(t, alias.Pool{MaxConns: 1})
	blocker, err := r.Nodes[0].Admin().BeginTx(h.Context(t), nil)
	require.NoError(t, err)
	_, err = blocker.ExecContext(t.Context(), "lock table standfast_commits")
	require.NoError(t, err)
	ctx, leave := context.WithCancel(h.Context(t))
	wait := h.Go(t, func() error { return v.Exec(ctx, increment) })
	h.Eventually(t, "the marker waits", func() bool {
		return r.count(t, 0, "select count(*) from pg_locks where not granted and mode = 'RowExclusiveLock'") == 1 // a sweep may wait to read
	})
	leave()
	require.ErrorIs(t, wait(), context.Canceled)
	r.admin(t, 0, "select pg_cancel_backend(pid) from pg_locks where not granted")
	require.NoError(t, v.Ping(h.Context(t)))
	require.NoError(t, blocker.Rollback())
	assert.EqualValues(t, 1, svc.Host(r.proxy.Addr).Dials, "the connection has recovered")
	assert.Zero(t, r.increments(t))
}

func TestWithFailoverOff(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{Failover: failover.Config{Enabled: new(false)}})
		ctx, atUpdate := h.Context(t), func(c testdb.Chunk) bool { return sends(c, increment) }
		for _, at := range []func(testdb.Chunk) bool{isCommit, atUpdate} {
			cutAt(r.proxy, at)
			assert.NoError(t, v.Exec(ctx, increment))
		}
		cutAt(r.proxy, isCommit)
		assert.ErrorIs(t, incrementAndCommit(ctx, v), failover.ErrRolledBack)
		cutAt(r.proxy, atUpdate)
		assert.NoError(t, incrementAndCommit(ctx, v), "at its first statement")
		assert.Equal(t, 3, r.increments(t))
	})
}

func TestSettingsOfMariaDBAndMySQL(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.MySQL}, testdb.Options{Nodes: 2, Settings: map[string]string{"binlog_format": "STATEMENT"}})
	noDatabase := strings.Replace(r.url(), "/shop", "/", 1)
	_, v := r.open(t, alias.Pool{URL: noDatabase})
	assert.ErrorContains(t, v.Exec(h.Context(t), "insert into shop.hits values (0)"), "set commit_table to database.standfast_commits")

	for name, p := range map[string]alias.Pool{
		"another syntax": {URL: r.url() + "&sql_mode=" + h.Flavour("'ORACLE'", "'ANSI'")},
		"strict":         {URL: r.url() + "&sql_mode='ANSI,NO_BACKSLASH_ESCAPES," + h.Flavour("EMPTY_STRING_IS_NULL,", "") + "TRADITIONAL'"},
		"safe updates":   {URL: r.url() + "&sql_safe_updates=1"},
		"chained":        {URL: r.url() + "&completion_type=1"},
		"no database":    {URL: noDatabase, CommitTable: "shop.standfast_commits"},
	} {
		t.Run(name, func(t *testing.T) {
			if name == "safe updates" && testdb.MySQLVersion().Before(8, 0, 3) {
				t.Skip("not for MySQL 5.7: it cannot lift sql_safe_updates for one statement")
			}
			svc, v := r.open(t, p)
			ctx := h.Context(t)
			write := func() { require.NoError(t, v.Exec(ctx, "insert into shop.hits values (?)", r.id())) }
			write()
			// Another process is between its marker and its commit.
			other, err := r.Nodes[0].Admin().BeginTx(ctx, nil)
			require.NoError(t, err)
			defer func() { _ = other.Rollback() }()
			_, err = other.ExecContext(ctx, "insert into standfast_commits (id, applied) values (unhex(concat(lpad(hex(unix_timestamp() * 1000), 12, '0'), repeat('7', 20))), 1)")
			require.NoError(t, err)
			before := r.markers(t)
			for range 130 {
				write()
			}
			h.Eventually(t, "markers are removed", func() bool { return r.markers(t) < before+128 })
			assert.EqualValues(t, 1, svc.Host(r.proxy.Addr).Dials)
			loseReply(r.proxy, func(c testdb.Chunk) bool { return isCommit(c) || sends(c, "commit and no") }, nil)
			write()
			assert.EqualValues(t, 1, svc.Alias("Once").Settled)
			assert.Empty(t, svc.Events(pool.EventWarning))
		})
	}
	_, v = r.open(t, alias.Pool{})
	cut := cutAt(r.proxy, func(c testdb.Chunk) bool { return sends(c, "length(") })
	assert.NoError(t, v.Exec(h.Context(t), `insert into hits values (length('it\'s; fine'))`))
	assert.True(t, cut())
	assert.NoError(t, r.WaitReplicated(h.Context(t)))
}

func TestDeadlinesAtAnyMoment(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{MaxConns: 3})
		var chunks atomic.Int64
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if (isCommit(c) || sends(c, "hits")) && chunks.Add(1)%41 == 0 {
				return testdb.ForwardThenCut
			}
			return testdb.Pass
		})
		const callers, each = 4, 120
		var told [callers*each + 2]error
		var wg sync.WaitGroup
		for range callers {
			wg.Go(func() {
				for i := range each {
					id := r.id()
					ctx := h.Within(t, time.Duration(id*7919%8000)*time.Microsecond)
					if i%2 == 0 {
						told[id] = r.InsertByQuery(ctx, v.Caller, addHit, id)
					} else {
						told[id] = v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, addHit, id) })
					}
					assert.NoError(t, v.Ping(h.Context(t)))
				}
			})
		}
		wg.Wait()
		h.Eventually(t, "no connection and no transaction is left over", func() bool {
			return svc.Alias("Once").InUse == 0 &&
				r.count(t, 0, "%s", r.Pick("select count(*) from pg_stat_activity where usename = 'app' and state <> 'idle'", "select count(*) from information_schema.processlist where user = 'app' and command <> 'Sleep'")) == 0
		})
		for id := int64(1); id <= r.ids.Load(); id++ {
			switch err, stored := told[id], r.hits(t, 0, id); {
			case err == nil:
				assert.Equal(t, 1, stored)
			case pool.SafeToRetry(err), errors.Is(err, failover.ErrRolledBack):
				assert.Zero(t, stored, err)
			default:
				assert.LessOrEqual(t, stored, 1, err)
			}
		}
	})
}
