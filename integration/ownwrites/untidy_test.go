package ownwrites

import (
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
	"github.com/standfast-db/standfast/topology"
)

var onPgx = h.Suite{Engine: dsn.Postgres, Native: true}

// noLag is a pool that trusts at once any reader that it cannot compare.
func noLag(url string) alias.Pool {
	return alias.Pool{URL: url, Failover: failover.Config{AssumedLag: time.Nanosecond}}
}

func TestReaderThatReturnsDuringTheWaitAtTheCap(t *testing.T) {
	t.Parallel()
	r := start(t, onPgx, testdb.Options{Nodes: 2})
	r.each(t, pauseApply, 1)
	proxy := h.Proxy(t, r.Nodes[1])
	proxy.Intercept(func(testdb.Chunk) testdb.Verdict { return testdb.Cut })
	cfg := config(alias.Pool{URL: r.URLFor(r.Nodes[0].Addr, proxy.Addr), AcquireTimeout: h.Patience})
	cfg.Aliases["Read"] = alias.Alias{Pool: "main", Mode: failover.ReaderOrWriter, MaxConns: 1}
	svc := r.open(t, cfg)
	held, err := svc.View("Read").Pin(h.Context(t))
	require.NoError(t, err)
	ctx, id := r.wrote(t, svc)
	found := false
	wait := h.Go(t, func() (err error) { found, _, err = r.read(ctx, svc.View("Read"), id); return err })
	h.Eventually(t, "it waits", func() bool { return svc.HeldBack("Read") == 1 })
	proxy.Intercept(nil)
	svc.AwaitHost(proxy.Addr, pool.HostReader)
	held.Release()
	require.NoError(t, wait())
	assert.True(t, found)
}

func TestBookmarkThatKnowsOfASwitchoverFirst(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{Nodes: 2})
		unaware := r.serve(t, longWait, alias.Pool{Topology: topology.Config{Refresh: time.Hour}})
		require.NoError(t, r.Nodes[0].SetReadOnly(h.Context(t), true))
		r.each(t, (*testdb.Node).Promote, 1)
		ctx, id := r.wrote(t, r.serve(t, longWait, alias.Pool{}))
		assert.Equal(t, 1, r.sees(after(t, bookmarkOf(ctx, t)), t, unaware.View("Read"), id))
	})
}

func TestPromotedReplicaThatHasLoggedNothing(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.MySQL}, testdb.Options{Nodes: 3, Settings: map[string]string{"log_slave_updates": "OFF"}})
	svc := r.serve(t, 20*time.Millisecond, noLag(""))
	r.each(t, pauseApply, 2)
	ctx, id := r.wrote(t, svc)
	mark := bookmarkOf(ctx, t)
	h.Eventually(t, "the second node has it", func() bool { return h.Count(t, r.Nodes[1]) == 1 })
	r.Nodes[0].Kill()
	r.each(t, (*testdb.Node).Promote, 1)
	require.NoError(t, svc.View("Once").Ping(ctx))
	r.sees(after(t, mark), t, svc.View("Read"), id)
}

func TestNewProcessWhoseWriterIsSlowToAnswer(t *testing.T) {
	t.Parallel()
	r := start(t, onPgx, threeNodes)
	r.each(t, disconnect, 2)
	r.Nodes[0].Kill()
	r.each(t, (*testdb.Node).Promote, 1)
	ctx, id := r.wrote(t, r.serve(t, longWait, alias.Pool{URL: r.URL(r.Nodes[1:]...)}))
	slow, slowUntil := h.Proxy(t, r.Nodes[1]), time.Now().Add(time.Second)
	slow.Intercept(func(testdb.Chunk) testdb.Verdict { time.Sleep(time.Until(slowUntil)); return testdb.Pass })
	r.sees(after(t, bookmarkOf(ctx, t)), t, r.Open(t, config(noLag(r.URLFor(slow.Addr, r.Nodes[2].Addr)))).View("Read"), id)
}

func TestStandbyThatRestartsBehindPgBouncer(t *testing.T) {
	t.Parallel()
	r := start(t, onPgx, testdb.Options{Nodes: 2})
	svc := r.serve(t, 50*time.Millisecond, noLag(r.URLFor(r.Nodes[0].Addr, h.PgBouncer(t, r.Nodes[1], "server_login_retry = 0"))+"?default_query_exec_mode=exec"))
	readerServes := func() bool {
		ctx, id := r.wrote(t, svc)
		return r.sees(ctx, t, svc.View("Read"), id) == 1
	}
	h.Eventually(t, "the reader serves", readerServes)
	r.each(t, (*testdb.Node).Stop, 1)
	r.each(t, (*testdb.Node).Start, 1)
	r.each(t, pauseApply, 1)
	assert.False(t, readerServes())
	r.each(t, resumeApply, 1)
	h.Eventually(t, "it serves again", readerServes)
}

func TestWithLaggingReaders(t *testing.T) {
	t.Parallel()
	r := start(t, onPgx, threeNodes)
	r.each(t, pauseApply, 1, 2)

	t.Run("one of them is busy", func(t *testing.T) {
		svc := r.serve(t, 20*time.Millisecond, alias.Pool{MaxConns: 1})
		held, err := svc.View("Read").Pin(h.Context(t))
		require.NoError(t, err)
		defer held.Release()
		ctx, id := r.wrote(t, svc)
		bookmarkOf(ctx, t)
		r.sees(ctx, t, svc.View("Read"), id)
	})
	t.Run("a fail-fast alias is restarted", func(t *testing.T) {
		cfg := config(alias.Pool{URL: r.URL()})
		cfg.Aliases["Read"] = alias.Alias{Pool: "main", Mode: failover.ReaderOrWriter, FailFast: true}
		svc := r.open(t, cfg)
		ctx, id := r.wrote(t, svc)
		require.NoError(t, svc.Restart("Read"))
		r.sees(ctx, t, svc.View("Read"), id)
	})
	t.Run("a reload renames the pool", func(t *testing.T) {
		svc := r.serve(t, 20*time.Millisecond, alias.Pool{})
		ctx, id := r.wrote(t, svc)
		require.NoError(t, svc.Reload(alias.Config{
			Pools: map[string]alias.Pool{"shop": {URL: r.URL()}}, Aliases: map[string]alias.Alias{"Read": {Pool: "shop", Mode: failover.ReaderOrWriter}},
		}))
		r.sees(ctx, t, svc.View("Read"), id)
	})
	t.Run("a read on the writer is no write", func(t *testing.T) {
		svc := r.serve(t, time.Millisecond, alias.Pool{})
		request, _ := r.wrote(t, svc)
		mark := bookmarkOf(request, t)
		ctx := after(t, mark)
		require.NoError(t, svc.View("Read").Exec(ctx, "select md5('a')"))
		assert.EqualValues(t, 1, svc.Alias("Read").ReadsOnWriter)
		assert.Equal(t, mark, bookmarkOf(ctx, t))
	})
	t.Run("the COMMIT of an open batch has been read", func(t *testing.T) {
		r.each(t, resumeApply, 1, 2)
		svc := r.serve(t, 20*time.Millisecond, alias.Pool{})
		lock, err := r.Nodes[0].Admin().BeginTx(t.Context(), nil)
		require.NoError(t, err)
		_, err = lock.ExecContext(t.Context(), "select pg_advisory_xact_lock(1)")
		require.NoError(t, err)
		ctx := pool.ReadYourWrites(h.Context(t))
		var b pgx.Batch
		for _, statement := range []string{"begin", "select pg_advisory_xact_lock(1)", "insert into items values (0)", "commit"} {
			b.Queue(statement)
		}
		results := svc.View("Write").Pgx.SendBatch(ctx, &b)
		defer results.Close()
		other, _ := r.wrote(t, svc)
		bookmarkOf(other, t)
		require.NoError(t, r.WaitReplicated(ctx))
		r.each(t, pauseApply, 1, 2)
		require.NoError(t, lock.Commit())
		for range b.Len() {
			_, err := results.Exec()
			require.NoError(t, err)
		}
		r.sees(ctx, t, svc.View("Read"), 0)
	})
}
