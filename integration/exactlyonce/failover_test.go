package exactlyonce

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// holdCommitReply keeps the answer to the next commit on the first node from its caller, until
// cut is called. The channel is closed once the server has answered.
func (r *rig) holdCommitReply(t *testing.T) (answered <-chan struct{}, cut func()) {
	reached, proceed := make(chan struct{}), make(chan struct{})
	cut = sync.OnceFunc(func() { close(proceed) })
	t.Cleanup(cut)
	loseReply(r.proxy, isCommit, func() { close(reached); <-proceed })
	return reached, cut
}

func TestFailoverAtTheCommit(t *testing.T) {
	for name, replicated := range map[string]bool{"replicated": true, "not replicated": false} {
		t.Run(name, func(t *testing.T) {
			onEngines(t, twoNodes, func(t *testing.T, r *rig) {
				svc, v := r.serve(t, alias.Pool{})
				ctx, id, runs := h.Context(t), r.id(), 0
				if !replicated {
					require.NoError(t, r.Nodes[1].PauseReplication(ctx))
				}
				answered, cut := r.holdCommitReply(t)
				wait := h.Go(t, func() error {
					return v.InTx(ctx, func(tx h.Caller) error { runs++; return tx.Exec(ctx, addHit, id) })
				})
				await(t, "the commit is answered", answered)
				if replicated {
					require.NoError(t, r.WaitReplicated(ctx))
				}
				r.Nodes[0].Kill()
				cut()
				require.NoError(t, r.Nodes[1].Promote(ctx))
				require.NoError(t, wait())
				assert.Equal(t, 1, r.hits(t, 1, id))
				assert.Equal(t, replicated, runs == 1)
				assert.EqualValues(t, 1, svc.Alias("Once").Settled)
			})
		})
	}
}

func TestFailoverBeforeTheNewTableIsReplicated(t *testing.T) {
	onEngines(t, twoNodes, func(t *testing.T, r *rig) {
		svc, v := r.open(t, alias.Pool{})
		r.awaitHosts(t, svc)
		ctx, id := h.Context(t), r.id()
		require.NoError(t, r.Nodes[1].PauseReplication(ctx))
		answered, cut := r.holdCommitReply(t)
		wait := h.Go(t, func() error { return v.Exec(ctx, addHit, id) })
		await(t, "the commit is answered", answered)
		r.Nodes[0].Kill()
		cut()
		require.NoError(t, r.Nodes[1].Promote(ctx))
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 1, id))
	})
}

// The second node has the commit and the third has not, so the first answer would be wrong.
func TestSecondFailoverDuringTheSettling(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 3}, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{})
		ctx, id := h.Context(t), r.id()
		require.NoError(t, r.Nodes[2].PauseReplication(ctx))
		answered, cut := r.holdCommitReply(t)
		secondDied := make(chan struct{})
		promoted, markPromoted := context.WithCancel(ctx)
		defer markPromoted()
		loseReply(r.proxies[1], isTombstone, func() { <-promoted.Done(); r.Nodes[1].Kill(); close(secondDied) })
		wait := h.Go(t, func() error { return v.Exec(ctx, addHit, id) })
		await(t, "the commit is answered", answered)
		h.Eventually(t, "the second node has it", func() bool { return r.hits(t, 1, id) == 1 })
		r.Nodes[0].Kill()
		cut()
		require.NoError(t, r.Nodes[1].Promote(ctx))
		markPromoted()
		await(t, "the settling has begun", secondDied)
		require.NoError(t, r.Nodes[2].Promote(ctx))
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 2, id))
	})
}

// On PostgreSQL the commit's wait is cut short, which leaves its rows visible on the writer alone.
func TestNoYesWithoutTheSynchronousStandby(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 2, Sync: true}, func(t *testing.T, r *rig) {
		var network halfOpen
		_, v := r.serve(t, alias.Pool{}, network.option())
		ctx := h.Context(t)
		require.NoError(t, r.Nodes[1].PauseReplication(ctx))
		commitWaits := func() bool {
			return r.count(t, 0, "%s", r.Pick("select count(*) from pg_stat_activity where wait_event = 'SyncRep' and query like '%commit'",
				"select count(*) from information_schema.processlist where info = 'COMMIT' and state like '%semi-sync%'")) == 1
		}
		var settling, looks atomic.Int64
		proceed := make(chan struct{})
		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if !isRecovery(c) {
				return testdb.Pass
			}
			select {
			case <-proceed:
			case <-ctx.Done():
			}
			if isTombstone(c) {
				settling.Add(1)
			} else {
				looks.Add(1)
			}
			return testdb.Pass
		})
		network.breakAt(t, isCommit, true)
		var told atomic.Bool
		id := r.id()
		wait := h.Go(t, func() error { defer told.Store(true); return v.Exec(ctx, addHit, id) })
		h.Eventually(t, "the commit waits", commitWaits)
		if r.postgres() {
			r.admin(t, 0, "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'")
			h.Eventually(t, "its row shows", func() bool { return r.hits(t, 0, id) == 1 })
			close(proceed)
			// Nor may a cancel of the settling's own wait pass for an answer.
			h.Eventually(t, "the settling has waited twice", func() bool {
				r.admin(t, 0, "select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'")
				return settling.Load() > 2 || told.Load()
			})
		} else {
			close(proceed)
			h.Eventually(t, "the pool has looked at the orphan twice", func() bool { return looks.Load() >= 2 || told.Load() })
			assert.True(t, commitWaits(), "a session that commits is not killed")
		}
		require.False(t, told.Load())
		require.NoError(t, r.Nodes[1].ResumeReplication(ctx))
		require.NoError(t, wait())
		require.NoError(t, r.WaitReplicated(ctx))
		assert.Equal(t, 1, r.hits(t, 1, id))
	})
}

func TestSettlingWaitsForItsOnlyHostToTakeWrites(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{})
		ctx, id := h.Context(t), r.id()
		answered, cut := r.holdCommitReply(t)
		wait := h.Go(t, func() error { return v.Exec(ctx, addHit, id) })
		await(t, "the commit is answered", answered)
		require.NoError(t, r.Nodes[0].SetReadOnly(ctx, true))
		before := svc.Alias("Once").Acquired
		cut()
		h.Eventually(t, "it has been refused", func() bool { return svc.Alias("Once").Acquired > before+1 })
		require.NoError(t, r.Nodes[0].SetReadOnly(ctx, false))
		require.NoError(t, wait())
		assert.Equal(t, 1, r.hits(t, 0, id))
	})
}

func TestNoAnswerInTime(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{Failover: failover.Config{Timeout: 300 * time.Millisecond}})
		for name, hang := range map[string]func(context.CancelFunc){
			"the caller leaves": func(cancel context.CancelFunc) { cancel() }, "failover.timeout passes": func(context.CancelFunc) {},
		} {
			ctx, cancel := context.WithCancel(h.Context(t))
			r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
				switch {
				case isCommit(c):
					return testdb.Cut
				case isTombstone(c):
					hang(cancel)
					return testdb.Swallow
				}
				return testdb.Pass
			})
			err := v.Exec(ctx, addHit, r.id())
			require.ErrorIs(t, err, failover.ErrTxUnknown, name)
			assert.NotErrorIs(t, err, failover.ErrRolledBack, name)
			assert.Equal(t, ctx.Err() != nil, errors.Is(err, context.Canceled), name)
			assert.NotErrorIs(t, err, context.DeadlineExceeded, name)
			assert.False(t, pool.SafeToRetry(err), name)
			cancel()
			r.proxy.CutAll()
		}
		assert.EqualValues(t, 2, svc.Alias("Once").Unsettled)

		r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			if sends(c, "insert into hits") {
				r.Nodes[0].Kill()
				return testdb.Cut
			}
			return testdb.Pass
		})
		err := v.Exec(h.Context(t), "insert into hits values (0)")
		require.ErrorIs(t, err, failover.ErrFailed)
		assert.True(t, pool.SafeToRetry(err), "its commit was never sent")
	})
}

// load makes calls until stop is called. progress waits until every caller has made some more.
func load(t *testing.T, callers int, call func(ctx context.Context, n int) error) (progress func(), stop func()) {
	var wg sync.WaitGroup
	var done atomic.Bool
	counts := make([]atomic.Int64, callers)
	for i := range callers {
		wg.Go(func() {
			for !done.Load() && assert.NoError(t, call(h.Context(t), int(counts[i].Load()))) {
				counts[i].Add(1)
			}
		})
	}
	stop = func() { done.Store(true); wg.Wait() }
	t.Cleanup(stop)
	return func() {
		for i := range counts {
			goal := counts[i].Load() + 6
			h.Eventually(t, "every caller gets on", func() bool { return counts[i].Load() >= goal || t.Failed() })
		}
	}, stop
}

func TestNoCallFailsInAFailover(t *testing.T) {
	faults := map[string]func(context.Context, *testdb.Node) error{
		"killed":  func(_ context.Context, n *testdb.Node) error { n.Kill(); return nil },
		"frozen":  func(_ context.Context, n *testdb.Node) error { return n.Freeze() },
		"demoted": func(ctx context.Context, n *testdb.Node) error { return n.SetReadOnly(ctx, true) },
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			onEngines(t, testdb.Options{Nodes: 3, Sync: true}, func(t *testing.T, r *rig) {
				r.Native = r.postgres() && name == "frozen"
				p := alias.Pool{URL: r.URL(), MaxConns: 8}
				p.Topology.StallAfter = 100 * time.Millisecond
				_, v := r.serve(t, p)
				progress, stop := load(t, 8, func(ctx context.Context, n int) error {
					switch n % 3 {
					case 0:
						return v.Exec(ctx, addHit, r.id())
					case 1:
						id := r.id()
						return v.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, addHit, id) })
					}
					return expect(1)(v.Int(ctx, "select id from counters"))
				})
				progress()
				ctx := h.Context(t)
				require.NoError(t, fault(ctx, r.Nodes[0]))
				next := r.promoteBest(t, name == "demoted")
				progress()
				stop()
				assert.EqualValues(t, r.ids.Load(), r.count(t, next, "select count(*) from hits"))
				assert.EqualValues(t, r.ids.Load(), r.count(t, next, "select count(distinct id) from hits"))
			})
		})
	}
}

// promoteBest promotes the standby that has received most, and returns its index.
func (r *rig) promoteBest(t *testing.T, planned bool) int {
	ctx := h.Context(t)
	if planned {
		h.Eventually(t, "the open transactions have ended", func() bool {
			return !r.postgres() || r.count(t, 0, "select count(*) from pg_stat_activity where backend_xid is not null") == 0
		})
		require.NoError(t, r.WaitReplicated(ctx))
	}
	var received [3]uint64
	for i := 1; i <= 2; i++ {
		require.NoError(t, r.Nodes[i].PauseReplication(ctx))
	}
	for i := 1; i <= 2; i++ {
		var err error
		received[i], err = r.Nodes[i].Received(ctx)
		require.NoError(t, err)
	}
	best, other := 1, 2
	if received[2] > received[1] {
		best, other = 2, 1
	}
	require.NoError(t, r.Nodes[best].Promote(ctx))
	require.NoError(t, r.Nodes[other].Follow(ctx, r.Nodes[best]))
	return best
}

func TestNoReadFailsWhenAReaderDies(t *testing.T) {
	onViews(t, testdb.Options{Nodes: 3}, func(t *testing.T, r *rig) {
		cfg := r.config(alias.Pool{URL: r.URL()})
		cfg.Aliases = map[string]alias.Alias{"Reports": {Pool: "main", Mode: failover.StrictReader}}
		svc := r.Open(t, cfg)
		r.awaitHosts(t, svc)
		v := svc.View("Reports")
		progress, stop := load(t, 8, func(ctx context.Context, _ int) error {
			return expect(1)(v.Int(ctx, "select id from counters where "+r.Pick("pg_sleep(0.02)::text = ''", "sleep(0.02) = 0")))
		})
		progress()
		r.Nodes[1].Kill()
		progress()
		stop()
		assert.Positive(t, svc.Alias("Reports").Repeated)
	})
}

func TestFirstWriteAfterAPromotionNeedsNoLogin(t *testing.T) {
	onEngines(t, twoNodes, func(t *testing.T, r *rig) {
		var setUpOnStandby atomic.Bool
		svc, _ := r.serve(t, alias.Pool{MaxConns: 2}, pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
			// On the primary it can fail too: the first sweep may be logging in when that is killed.
			if c.Exec(ctx, "update counters set n = n") != nil && c.Host == r.proxies[1].Addr.String() {
				setUpOnStandby.Store(true)
			}
			return nil
		}))
		ctx, v, standby := h.Context(t), svc.View("Plain"), r.proxies[1]
		var mu sync.Mutex
		wroteOn := 0
		standby.Intercept(func(c testdb.Chunk) testdb.Verdict {
			mu.Lock()
			defer mu.Unlock()
			if sends(c, "insert into hits") {
				wroteOn = c.Conn
			}
			return testdb.Pass
		})
		before := standby.Open()
		r.Nodes[0].Kill()
		wait := h.Go(t, func() error { return svc.View("Once").Ping(ctx) })
		h.Eventually(t, "two have logged in", func() bool {
			n, err := r.Nodes[1].Connections(ctx)
			return err == nil && n >= before+2
		})
		early := standby.Accepted()
		require.NoError(t, r.Nodes[1].Promote(ctx))
		require.NoError(t, wait())
		require.NoError(t, v.Exec(ctx, "insert into hits values (0)"))
		mu.Lock()
		defer mu.Unlock()
		assert.LessOrEqual(t, wroteOn, early)
		assert.False(t, setUpOnStandby.Load(), "connect hooks run only after the promotion")
	})
}
