package exactlyonce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// call is one way to use the alias. It returns an error for a wrong result too.
type call struct {
	name string
	// adds is how many rows with the id it adds to hits.
	adds int
	// ownTx is true if the caller may be told that its transaction was rolled back.
	ownTx bool
	run   func(ctx context.Context, id int64) error
}

func expect(want int64) func(int64, error) error {
	return func(got int64, err error) error {
		if err == nil && got != want {
			return fmt.Errorf("got %d, want %d", got, want)
		}
		return err
	}
}

func (r *rig) calls(v h.View) []call {
	literal := func(id int64) string { return fmt.Sprintf("insert into hits values (%d)", id) }
	numbered := r.Pick("insert into hits values ($1)", addHit)
	all := []call{
		{name: "exec", adds: 1, run: func(ctx context.Context, id int64) error { return v.Exec(ctx, literal(id)) }},
		{name: "exec with arguments", adds: 1, run: func(ctx context.Context, id int64) error { return v.Exec(ctx, addHit, id) }},
		{name: "returning", adds: 1, run: func(ctx context.Context, id int64) error {
			if r.OnMySQL() {
				return r.InsertByQuery(ctx, v.Caller, addHit, id)
			}
			return expect(id)(v.Int(ctx, addHit+" returning id", id))
		}},
		{name: "InTx", adds: 1, run: func(ctx context.Context, id int64) error {
			return v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, addHit, id) })
		}},
		{name: "transaction", adds: 1, ownTx: true, run: func(ctx context.Context, id int64) error { return transact(ctx, v.Begin, id) }},
		{name: "InTx that only reads", run: func(ctx context.Context, id int64) error {
			return v.InTx(ctx, func(tx h.Caller) error { return expect(1)(tx.Int(ctx, "select id from counters")) })
		}},
		{name: "read", run: func(ctx context.Context, id int64) error {
			return expect(id + 1)(v.Int(ctx, "select id + cast(? as "+r.Pick("bigint", "signed")+") from counters", id))
		}},
		{name: "ping", run: func(ctx context.Context, _ int64) error { return v.Ping(ctx) }},
	}
	if v.Pgx == nil {
		return append(all, call{name: "Stmt", adds: 1, run: func(ctx context.Context, id int64) error {
			stmt, err := v.DB.PrepareContext(ctx, numbered)
			if err != nil {
				return err
			}
			defer stmt.Close()
			result, err := stmt.ExecContext(ctx, id)
			if err != nil {
				return err
			}
			return expect(1)(result.RowsAffected())
		}})
	}
	return append(all,
		call{name: "batch", adds: 2, run: func(ctx context.Context, id int64) error {
			var b pgx.Batch
			var got, callbacks int64
			b.Queue(numbered, id)
			b.Queue(numbered+" returning id", id).QueryRow(func(row pgx.Row) error { callbacks++; return row.Scan(&got) })
			err := v.Pgx.SendBatch(ctx, &b).Close()
			return cmp.Or(expect(id)(got, err), expect(1)(callbacks, nil))
		}},
		call{name: "batch that begins a transaction", adds: 1, ownTx: true, run: func(ctx context.Context, id int64) error {
			var b pgx.Batch
			b.BeginTx(pgx.TxOptions{})
			b.Queue(numbered, id)
			results := v.Pgx.SendBatch(ctx, &b)
			defer func() { _ = results.Tx().Rollback(ctx) }()
			if err := results.Close(); err != nil {
				return err
			}
			return results.Tx().Commit(ctx)
		}},
		call{name: "InTx with COPY and a savepoint", adds: 1, run: func(ctx context.Context, id int64) error {
			return v.Pgx.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
				return pgx.BeginFunc(ctx, tx, func(inner pgx.Tx) error {
					_, err := inner.CopyFrom(ctx, pgx.Identifier{"hits"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}}))
					return err
				})
			})
		}})
}

// check makes the call, and compares its error with the database.
func (c call) check(t *testing.T, r *rig, step int) {
	t.Helper()
	id := r.id()
	err, want := c.run(h.Context(t), id), c.adds
	if c.ownTx && errors.Is(err, failover.ErrRolledBack) {
		require.ErrorIs(t, err, failover.ErrTxUnknown)
		err, want = nil, 0
	}
	require.NoError(t, err, "%s, cut at step %d", c.name, step)
	require.Equal(t, want, r.hits(t, 0, id), "%s, cut at step %d", c.name, step)
}

// cutter cuts the connection that carries the nth chunk, in either direction, from the first
// one that matches. It leaves the logins and the monitor alone.
type cutter struct {
	mu      sync.Mutex
	working map[int]bool // the connections that have been set up for callers
	left    int
}

const setUpDone = "select 'for callers'"

var announceSetUp = pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error { return c.Exec(ctx, setUpDone) })

func newCutter() *cutter { return &cutter{working: map[int]bool{}} }

func (c *cutter) arm(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.left = n
}

// disarm reports whether it has cut.
func (c *cutter) disarm() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	cut := c.left == 0
	c.left = 0
	return cut
}

// counts reports whether a chunk is part of a call.
func (c *cutter) counts(chunk testdb.Chunk) bool {
	working, known := c.working[chunk.Conn]
	if sends(chunk, setUpDone) || known && !working {
		c.working[chunk.Conn] = !chunk.ToServer
	}
	return working
}

func (c *cutter) judge(chunk testdb.Chunk) testdb.Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.counts(chunk) || c.left == 0 {
		return testdb.Pass
	}
	if c.left--; c.left > 0 {
		return testdb.Pass
	}
	return testdb.Cut
}

func (r *rig) cutEachStep(t *testing.T, p alias.Pool) {
	cuts := newCutter()
	r.proxy.Intercept(cuts.judge)
	p.MaxConns = 1 // settling must not need a second one
	svc, v := r.serve(t, p, announceSetUp)
	for _, c := range r.calls(v) {
		step := 1
		for cut := true; cut; step++ {
			require.NoError(t, v.Ping(h.Context(t)))
			cuts.arm(step)
			c.check(t, r, step)
			cut = cuts.disarm()
		}
		assert.Greater(t, step, 3, "%s was cut in its request and in its reply", c.name)
	}
	stats := svc.Alias("Once")
	assert.Positive(t, stats.Settled)
	assert.Positive(t, stats.Repeated)
	assert.Zero(t, stats.Unsettled)
}

func TestCutAtEachStep(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) { r.cutEachStep(t, alias.Pool{}) })
}

func TestCutAtEachStepUnderSerializable(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		r.cutEachStep(t, alias.Pool{URL: r.url() + r.Pick("&default_transaction_isolation=serializable", "&"+h.IsolationVariable()+"='SERIALIZABLE'")})
	})
}

func TestCutAtEachStepInEachQueryMode(t *testing.T) {
	r := onPgx(t)
	for _, mode := range []string{"cache_describe", "describe_exec", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) { r.cutEachStep(t, alias.Pool{URL: r.url() + "&default_query_exec_mode=" + mode}) })
	}
}

func TestCutAtEachStepBehindPgBouncer(t *testing.T) {
	r := onPgx(t)
	r.proxy.Retarget(h.PgBouncer(t, r.Nodes[0]))
	r.cutEachStep(t, alias.Pool{URL: r.url() + "&default_query_exec_mode=exec"})
}

func TestCutAtEachStepOfTheSettling(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		cuts := newCutter()
		r.proxy.Intercept(cuts.judge)
		_, v := r.serve(t, alias.Pool{MaxConns: 1}, announceSetUp)
		for _, arrives := range []bool{true, false} {
			step := 1
			for cut := true; cut; step++ {
				var committing atomic.Int64
				r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
					isRequest := isCommit(c) && committing.CompareAndSwap(0, int64(c.Conn))
					if isRequest && !arrives || !c.ToServer && committing.CompareAndSwap(int64(c.Conn), -1) {
						committing.Store(-1)
						cuts.arm(step)
						return testdb.Cut
					}
					return cuts.judge(c)
				})
				id := r.id()
				err := transact(h.Context(t), v.Begin, id)
				cut = cuts.disarm()
				if arrives {
					require.NoError(t, err, "step %d", step)
					require.Equal(t, 1, r.hits(t, 0, id))
				} else {
					require.ErrorIs(t, err, failover.ErrRolledBack, "step %d", step)
					require.Zero(t, r.hits(t, 0, id))
				}
			}
			assert.Greater(t, step, 5)
		}
	})
}

func TestOneReplyInThirtyIsLost(t *testing.T) {
	const callers, each = 6, 150
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		cuts, random := newCutter(), seed.Rand(t, 2)
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			cuts.mu.Lock()
			defer cuts.mu.Unlock()
			if cuts.counts(c) && !c.ToServer && random.IntN(30) == 0 {
				return testdb.Cut
			}
			return testdb.Pass
		})
		svc, v := r.open(t, alias.Pool{}, announceSetUp)
		var wg sync.WaitGroup
		for range callers {
			wg.Go(func() {
				for i := range each {
					ctx, id := t.Context(), r.id()
					if i%2 == 0 {
						assert.NoError(t, v.Exec(ctx, addHit, id))
					} else {
						assert.NoError(t, v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, addHit, id) }))
					}
					assert.NoError(t, expect(1)(v.Int(ctx, "select id from counters where id = ?", 1)))
				}
			})
		}
		wg.Wait()
		assert.Equal(t, callers*each, r.count(t, 0, "select count(*) from hits"))
		assert.Equal(t, callers*each, r.count(t, 0, "select count(distinct id) from hits"))
		assert.Greater(t, svc.Alias("Once").Settled, int64(15))
		h.Eventually(t, "the table is small", func() bool { return r.markers(t) < 300 })
	})
}

func TestGORM(t *testing.T) {
	type Hit struct{ ID int64 }
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		cuts := newCutter()
		r.proxy.Intercept(cuts.judge)
		_, v := r.serve(t, alias.Pool{}, announceSetUp)
		dialector := gormmysql.New(gormmysql.Config{Conn: v.DB.DB})
		if r.postgres() {
			dialector = gormpostgres.New(gormpostgres.Config{Conn: v.DB.DB})
		}
		db, err := gorm.Open(dialector, &gorm.Config{Logger: logger.Discard})
		require.NoError(t, err)
		noTx := db.Session(&gorm.Session{SkipDefaultTransaction: true})
		for _, c := range []call{
			{name: "Create", adds: 1, ownTx: true, run: func(_ context.Context, id int64) error { return db.Create(&Hit{id}).Error }},
			{name: "Create alone", adds: 1, run: func(_ context.Context, id int64) error { return noTx.Create(&Hit{id}).Error }},
			{name: "First", run: func(context.Context, int64) error { return db.First(&Hit{}).Error }},
		} {
			for step, cut := 1, true; cut; step++ {
				cuts.arm(step)
				c.check(t, r, step)
				cut = cuts.disarm()
			}
		}
		lost, id := loseReply(r.proxy, isCommit, nil), r.id()
		require.NoError(t, db.Transaction(func(tx *gorm.DB) error { return tx.Create(&Hit{id}).Error }))
		assert.True(t, lost())
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}
