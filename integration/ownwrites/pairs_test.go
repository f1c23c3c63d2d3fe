package ownwrites

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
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
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// write adds an item, and calls read as soon as a caller could.
type write func(ctx context.Context, id int64, read func()) error

func thenRead(add func(ctx context.Context, id int64) error) write {
	return func(ctx context.Context, id int64, read func()) error {
		err := add(ctx, id)
		read()
		return err
	}
}

// writes lists the ways to commit.
func (r *rig) writes(svc *h.Service) map[string]write {
	const insert = "insert into items values (?)"
	v, once := svc.View("Write"), svc.View("Once")
	untracked := context.Background()
	pinned := func(use func(ctx context.Context, c h.Pinned, id int64) error) write {
		return func(ctx context.Context, id int64, read func()) error {
			c, err := v.Pin(ctx)
			if err != nil {
				return err
			}
			defer c.Release()
			defer read()
			return use(ctx, c, id)
		}
	}
	all := map[string]write{
		"exec":         thenRead(v.Insert),
		"exactly once": thenRead(once.Insert),
		"returning": thenRead(func(ctx context.Context, id int64) error {
			return r.InsertByQuery(ctx, v.Caller, insert, id)
		}),
		"function": thenRead(func(ctx context.Context, id int64) error { return v.Exec(ctx, "select add_item(?)", id) }),
		"InTx": thenRead(func(ctx context.Context, id int64) error {
			return v.InTx(ctx, func(tx h.Caller) error { return tx.Insert(untracked, id) })
		}),
		"InTx, exactly once": thenRead(func(ctx context.Context, id int64) error {
			return once.InTx(ctx, func(tx h.Caller) error { return tx.Insert(ctx, id) })
		}),
		"pinned": pinned(func(_ context.Context, c h.Pinned, id int64) error { return c.Insert(untracked, id) }),
		"COMMIT as a statement": pinned(func(ctx context.Context, c h.Pinned, id int64) error {
			return cmp.Or(c.Exec(ctx, "begin"), c.Insert(ctx, id), c.Exec(untracked, "commit"))
		}),
	}
	if v.Pgx == nil {
		return all
	}
	all["batch"] = thenRead(func(ctx context.Context, id int64) error {
		var b pgx.Batch
		b.Queue("select pg_sleep(0.001)")
		b.Queue("insert into items values ($1)", id)
		return v.Pgx.SendBatch(ctx, &b).Close()
	})
	all["COPY"] = thenRead(func(ctx context.Context, id int64) error {
		_, err := v.Pgx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}}))
		return err
	})
	all["pgx's own connection"] = func(ctx context.Context, id int64, read func()) error {
		c, err := v.Pgx.Acquire(ctx)
		if err != nil {
			return err
		}
		defer c.Release()
		defer read()
		_, err = c.Conn().Exec(untracked, "insert into items values ($1)", id)
		return err
	}
	return all
}

// pairs writes and reads n times, in every way, and returns how many reads each node has served.
func (r *rig) pairs(t *testing.T, svc *h.Service, n int) (served [3]int) {
	const callers = 8
	writes, reader := r.writes(svc), svc.View("Read")
	names := slices.Sorted(maps.Keys(writes))
	var next atomic.Int64
	var mu sync.Mutex
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for i := int(next.Add(1)); i <= n && !t.Failed(); i = int(next.Add(1)) {
				ctx, id, name := pool.ReadYourWrites(t.Context()), r.id(), names[i%len(names)]
				assert.NoError(t, writes[name](ctx, id, func() {
					found, node, err := r.read(ctx, reader, id)
					if assert.NoError(t, err) && assert.True(t, found, "stale after %s, on node %d", name, node) {
						mu.Lock()
						defer mu.Unlock()
						served[node]++
					}
				}), name)
			}
		})
	}
	wg.Wait()
	return served
}

func (r *rig) createFunction(t *testing.T) {
	r.admin(t, 0, r.Pick("create function add_item(n bigint) returns bigint language sql as 'insert into items values (n) returning id'",
		"create function add_item(n bigint) returns bigint deterministic begin insert into items values (n); return n; end"))
}

// delay makes nodes apply changes in spurts, until the result is called.
func (r *rig) delay(t *testing.T, nodes ...int) (stop func()) {
	job := task.StartJob(func(ctx context.Context) {
		for ctx.Err() == nil {
			for _, step := range []func(*testdb.Node, context.Context) error{pauseApply, resumeApply} {
				for _, i := range nodes {
					assert.NoError(t, step(r.Nodes[i], t.Context()))
				}
				_ = task.Sleep(ctx, 30*time.Millisecond)
			}
		}
	})
	return func() { job.Stop() }
}

// It makes at least 2,000 pairs on each engine.
func TestNoStaleRead(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r, n := start(t, s, threeNodes), 500
		if r.postgres() {
			n /= 2 // for each view
		}
		r.createFunction(t)
		patient, hasty := r.serve(t, longWait, alias.Pool{}), r.serve(t, 3*time.Millisecond, alias.Pool{})

		var served [3]int
		h.Eventually(t, "both readers serve", func() bool { // one may be slow to answer its first probe, or to catch up
			served = r.pairs(t, patient, n)
			assert.Zero(t, served[0], "with current readers")
			return min(served[1], served[2]) > 0 || t.Failed()
		})

		r.each(t, pauseApply, 1)
		assert.Equal(t, [3]int{0, 0, n}, r.pairs(t, patient, n), "with one that lags")

		r.each(t, pauseApply, 2)
		ctx, id := r.wrote(t, patient)
		waited := patient.Alias("Read").ReadsWaited
		wait := h.Go(t, func() error { r.sees(ctx, t, patient.View("Read"), id); return nil })
		h.Eventually(t, "it waits, as both lag", func() bool { return patient.HeldBack("Read") == 1 })
		r.each(t, resumeApply, 1, 2)
		require.NoError(t, wait())
		assert.Equal(t, waited+1, patient.Alias("Read").ReadsWaited)
		assert.Zero(t, patient.Alias("Read").ReadsOnWriter)

		stop := r.delay(t, 1, 2)
		served = r.pairs(t, hasty, n)
		stop()
		assert.EqualValues(t, served[0], hasty.Alias("Read").ReadsOnWriter, "with all delayed")

		require.NoError(t, r.WaitReplicated(h.Context(t)))
		r.each(t, disconnect, 1, 2)
		assert.Equal(t, [3]int{n, 0, 0}, r.pairs(t, hasty, n), "with replication stopped")
	})
}

func TestNoStaleReadWithAsynchronousCommits(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres, Native: true}, testdb.Options{Nodes: 3, Settings: map[string]string{"wal_writer_delay": "10ms"}})
	r.createFunction(t)
	svc := r.serve(t, longWait, alias.Pool{URL: r.URL() + "?synchronous_commit=off"})
	assert.Zero(t, r.pairs(t, svc, 500)[0])
}

func TestIdleStandbyReachesTheEndOfTheLog(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres}, threeNodes)
	svc := r.serve(t, 5*time.Second, alias.Pool{})
	ctx, id := r.wrote(t, svc)
	r.admin(t, 0, "select pg_switch_wal()") // the next record would begin after a page's header
	assert.Positive(t, r.sees(ctx, t, svc.View("Read"), id))

	// What an open transaction has logged is not sent by itself for up to 15 s.
	svc = r.serve(t, time.Millisecond, alias.Pool{})
	ctx, id = r.wrote(t, svc)
	open, err := r.Nodes[0].Admin().BeginTx(ctx, nil)
	require.NoError(t, err)
	defer func() { _ = open.Rollback() }()
	_, err = open.ExecContext(ctx, "insert into items values (0)")
	require.NoError(t, err)
	soon, cancel := context.WithTimeout(ctx, 8*time.Second)
	defer cancel()
	assert.Positive(t, r.sees(soon, t, svc.View("Strict"), id))
}

// countQueries puts a proxy before each node, and counts the queries for positions.
func (r *rig) countQueries(t *testing.T) (url string, onWriter, onReaders *atomic.Int64) {
	onWriter, onReaders = new(atomic.Int64), new(atomic.Int64)
	var addrs []dsn.Addr
	for _, n := range r.Nodes {
		p := h.Proxy(t, n)
		p.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if bytes.Contains(c.Data, []byte(r.Pick("insert_lsn() -", h.Flavour("gtid_current_pos AS gtids", "gtid_executed) AS gtids")))) {
				onWriter.Add(1)
			} else if bytes.Contains(c.Data, []byte(r.Pick("replay_lsn() -", h.Flavour("gtid_slave_pos AS gtids", "gtid_executed AS gtids")))) {
				onReaders.Add(1)
			}
			return testdb.Pass
		})
		addrs = append(addrs, p.Addr)
	}
	return r.URLFor(addrs...) + "?sslmode=disable", onWriter, onReaders
}

func TestPositionsAreTakenOnlyWhenNeeded(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		url, onWriter, onReaders := r.countQueries(t)
		svc := r.serve(t, longWait, alias.Pool{URL: url})
		writer, reader := svc.View("Write"), svc.View("Read")
		r.wrote(t, svc) // another request's

		ctx := pool.ReadYourWrites(h.Context(t))
		_, _, err := r.read(ctx, writer, 0)
		require.NoError(t, err)
		require.NoError(t, writer.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, "select count(*) from items") }))
		require.ErrorIs(t, writer.InTx(ctx, func(tx h.Caller) error { return cmp.Or(tx.Insert(ctx, r.id()), io.EOF) }), io.EOF)
		_, node, err := r.read(ctx, reader, 0)
		require.NoError(t, err)
		assert.Positive(t, node)
		assert.Empty(t, bookmarkOf(ctx, t))
		assert.Empty(t, bookmarkOf(t.Context(), t))
		assert.Zero(t, onWriter.Load()+onReaders.Load(), "nothing was written")

		id := r.id()
		require.NoError(t, cmp.Or(writer.Insert(ctx, r.id()), writer.Insert(ctx, id)))
		r.sees(ctx, t, writer, id)
		assert.Zero(t, onWriter.Load(), "no reader was asked yet")
		r.sees(ctx, t, reader, id)
		asked := onReaders.Load()
		assert.Positive(t, asked)
		for range 3 {
			r.sees(ctx, t, reader, id)
		}
		assert.NotEmpty(t, bookmarkOf(ctx, t))
		assert.Equal(t, []int64{1, asked}, []int64{onWriter.Load(), onReaders.Load()})
	})
}

func TestStrictReaderGoesOnWaiting(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		svc := r.serve(t, time.Millisecond, alias.Pool{MaxConns: 1})
		r.each(t, pauseApply, 1, 2)
		pinned, err := svc.View("Write").Pin(h.Context(t))
		require.NoError(t, err)
		defer pinned.Release() // the position needs no slot
		ctx, id, strict := pool.ReadYourWrites(h.Context(t)), r.id(), svc.View("Strict")
		require.NoError(t, pinned.Insert(ctx, id))
		require.NotEmpty(t, bookmarkOf(ctx, t))

		short, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
		defer cancel()
		_, _, err = r.read(short, strict, id)
		require.ErrorIs(t, err, context.DeadlineExceeded)

		node := 0
		wait := h.Go(t, func() error { node = r.sees(ctx, t, strict, id); return nil })
		h.Eventually(t, "it waits", func() bool { return svc.HeldBack("Strict") == 1 })
		_, _, err = r.read(h.Context(t), strict, id)
		require.NoError(t, err, "other requests do not")
		r.each(t, resumeApply, 2)
		require.NoError(t, wait())
		assert.Equal(t, 2, node)
		assert.Zero(t, svc.Alias("Strict").ReadsOnWriter)
		assert.Positive(t, svc.Alias("Strict").ReadsWaited)
	})
}

// The monitor and the pool reach different servers through one address.
func TestBalancerBeforeTheReaders(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		balancer := h.Proxy(t, r.Nodes[1])
		svc := r.serve(t, 20*time.Millisecond, alias.Pool{URL: r.URLFor(r.Nodes[0].Addr, balancer.Addr) + "?sslmode=disable", MaxConns: 2})
		reader := svc.View("Read")
		before := balancer.Accepted()
		balancer.Retarget(r.Nodes[2].Addr) // for one connection
		balancer.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if c.Conn > before {
				balancer.Retarget(r.Nodes[1].Addr)
			}
			return testdb.Pass
		})
		toLagging, err := svc.View("Strict").Pin(h.Context(t)) // the other alias leaves a reader whose probe is late
		require.NoError(t, err)
		defer toLagging.Release()
		r.each(t, pauseApply, 2)
		ctx, id := r.wrote(t, svc)
		h.Eventually(t, "the other is known to have the write", func() bool { return r.sees(ctx, t, reader, id) == 1 })

		toCurrent, err := reader.Pin(ctx)
		require.NoError(t, err)
		defer toCurrent.Release()
		toLagging.Release()
		_, node, err := r.read(h.Context(t), reader, id)
		require.NoError(t, err)
		require.Equal(t, 2, node)
		assert.Zero(t, r.sees(ctx, t, reader, id))
	})
}

func TestWithoutPositionsTheWriterServesForAWhile(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.Postgres}, threeNodes)
	for _, function := range []string{"pg_last_wal_replay_lsn", "pg_current_wal_insert_lsn"} {
		r.admin(t, 0, "revoke execute on function "+function+" from public")
		require.NoError(t, r.WaitReplicated(h.Context(t)))
		long := r.serve(t, longWait, alias.Pool{Failover: failover.Config{AssumedLag: time.Hour}})
		ctx, id := r.wrote(t, long)
		require.NoError(t, r.WaitReplicated(ctx))
		mark := bookmarkOf(ctx, t)
		for _, ctx := range []context.Context{ctx, after(t, mark)} {
			assert.Zero(t, r.sees(ctx, t, long.View("Read"), id))
			assert.Zero(t, r.sees(ctx, t, long.View("Strict"), id))
		}
		short := r.serve(t, longWait, alias.Pool{Failover: failover.Config{AssumedLag: time.Nanosecond}})
		assert.Positive(t, r.sees(after(t, mark), t, short.View("Read"), id))
	}

	svc := r.serve(t, longWait, noLag(""))
	ctx, id := r.wrote(t, svc)
	mark := bookmarkOf(ctx, t)
	require.NoError(t, r.WaitReplicated(ctx))
	r.Nodes[0].Kill()
	assert.Positive(t, r.sees(after(t, mark), t, svc.View("Read"), id), "it takes no writer to know that")
}
