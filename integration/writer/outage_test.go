package writer

import (
	"context"
	"database/sql"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// scene is a caller's story in three acts: before the primary is killed, while
// there is no writer, and once the standby is promoted. Scenes share one failover.
type scene struct {
	name          string
	during, after func(*testing.T)
}

func TestAnOutage(t *testing.T) {
	onViews(t, 2, func(t *testing.T, r *rig) {
		scenes := []scene{
			r.unsentCall(t), r.outageTimeout(t), r.trippedAlias(t), r.failoverDisabled(t), r.lostCall(t),
			r.lostTransaction(t), r.rollbackAfterGivingUp(t), r.lostCommit(t), r.connectHook(t), r.inTxAcrossAFailover(t),
		}
		if !r.Native {
			scenes = append(scenes, r.statement(t))
		}
		r.crash(t, r.Nodes[0])
		for _, s := range scenes {
			if s.during != nil {
				t.Run("during/"+s.name, s.during)
			}
		}
		r.promote(t, r.Nodes[1])
		for _, s := range scenes {
			t.Run("after/"+s.name, s.after)
		}
	})
}

const brief = 100 * time.Millisecond

func (r *rig) unsentCall(t *testing.T) scene {
	svc, v := r.serve(t, alias.Pool{})
	ctx, id := t.Context(), r.id()
	var wait func() error
	return scene{"a call that has sent nothing waits", func(*testing.T) {
		wait = h.Go(t, func() error { return v.Insert(ctx, id) })
		awaitWaiting(t, svc, 1)
	}, func(t *testing.T) {
		require.NoError(t, wait())
		assert.True(t, has(t, r.Nodes[1], id))
	}}
}

func (r *rig) outageTimeout(t *testing.T) scene {
	svc, v := r.serve(t, alias.Pool{Failover: failover.Config{Timeout: 500 * time.Millisecond}})
	patient, patientView := r.serve(t, alias.Pool{})
	return scene{"a wait ends with its context or at failover.timeout", func(t *testing.T) {
		began := time.Now()
		err := v.Ping(h.Context(t))
		assert.GreaterOrEqual(t, time.Since(began), 500*time.Millisecond)
		is(t, err, failover.ErrFailed)
		assert.True(t, pool.SafeToRetry(err))
		for _, n := range r.Nodes {
			assert.ErrorContains(t, err, n.Addr.String())
		}
		// Were each to wait for the timeout, they would outlast the context.
		for ctx, i := h.Context(t), 0; i < 200; i++ {
			err := v.Insert(ctx, r.id())
			is(t, err, failover.ErrFailed)
			require.NotErrorIs(t, err, context.DeadlineExceeded)
		}

		ctx, cancel := context.WithCancel(t.Context())
		wait := h.Go(t, func() error { return patientView.Ping(ctx) })
		awaitWaiting(t, patient, 1)
		assert.ErrorIs(t, r.refusesWrites(t, patientView), context.DeadlineExceeded)
		cancel()
		assert.ErrorIs(t, wait(), context.Canceled)
	}, func(t *testing.T) {
		svc.AwaitHost(r.Nodes[1].Addr, pool.HostWriter)
		r.writesTo(t, v.Caller, r.Nodes[1])
	}}
}

func (r *rig) trippedAlias(t *testing.T) scene {
	svc, _ := r.serve(t, alias.Pool{}, unaware)
	fast := svc.View("Fast")
	c, tx := pin(t, fast), begin(t, fast.Begin)
	return scene{"a lost call never gets ErrTripped", func(t *testing.T) {
		ctx := h.Context(t)
		err := c.Insert(ctx, r.id())
		is(t, err, failover.ErrFailed)
		assert.False(t, pool.SafeToRetry(err))
		is(t, tx.Commit(), failover.ErrTxUnknown, failover.ErrFailed)
		for _, err := range []error{c.Insert(ctx, r.id()), fast.Insert(ctx, r.id())} {
			assert.ErrorIs(t, err, failfast.ErrTripped)
			assert.True(t, pool.SafeToRetry(err))
		}
	}, func(t *testing.T) {
		h.Eventually(t, "it clears", func() bool { return !fast.DB.Tripped() })
		r.movesWithNotice(t, c, r.Nodes[1])
	}}
}

func (r *rig) failoverDisabled(t *testing.T) scene {
	svc, v := r.serve(t, alias.Pool{Failover: failover.Config{Enabled: new(false)}}, unaware)
	c, tx := pin(t, v), begin(t, v.Begin)
	return scene{"without failover no call waits", func(t *testing.T) {
		ctx := h.Context(t)
		err := c.Insert(ctx, r.id())
		require.Error(t, err)
		assert.False(t, pool.SafeToRetry(err))
		for kind := range states {
			assert.NotErrorIs(t, err, kind)
		}
		is(t, tx.Commit(), failover.ErrTxUnknown)
		is(t, v.Insert(ctx, r.id()), failover.ErrFailed)
		require.NoError(t, ctx.Err())
	}, func(t *testing.T) {
		svc.AwaitHost(r.Nodes[1].Addr, pool.HostWriter)
		r.writesTo(t, v.Caller, r.Nodes[1])
		r.movesWithNotice(t, c, r.Nodes[1])
	}}
}

func (r *rig) lostCall(t *testing.T) scene {
	svc, v := r.serve(t, alias.Pool{}, unaware)
	patient, hasty, idle := pin(t, v), pin(t, v), pin(t, v)
	ctx, id := t.Context(), r.id()
	require.NoError(t, patient.Exec(ctx, "create temporary table mine (id int)"))
	var wait func() error
	return scene{"a pinned connection is usable again", func(during *testing.T) {
		wait = h.Go(t, func() error { return patient.Insert(ctx, id) })
		awaitWaiting(during, svc, 1)
		err := hasty.Insert(h.Within(during, time.Second), r.id())
		is(during, err, failover.ErrFailed)
		assert.ErrorIs(during, err, context.DeadlineExceeded)
		assert.False(during, pool.SafeToRetry(err))
	}, func(t *testing.T) {
		err := wait()
		is(t, err, failover.ErrReconnected)
		assert.False(t, pool.SafeToRetry(err))
		assert.False(t, has(t, r.Nodes[1], id))
		r.writesTo(t, patient.Caller, r.Nodes[1])
		assert.ErrorContains(t, patient.Exec(ctx, "select * from mine"), "mine")
		r.movesWithNotice(t, hasty, r.Nodes[1])
		r.movesWithNotice(t, idle, r.Nodes[1])
	}}
}

func (r *rig) lostTransaction(t *testing.T) scene {
	_, v := r.serve(t, alias.Pool{})
	c, id := pin(t, v), r.id()
	tx := begin(t, c.Begin)
	require.NoError(t, tx.Insert(t.Context(), id))
	return scene{"a transaction never moves", nil, func(t *testing.T) {
		ctx := h.Context(t)
		for range 2 {
			is(t, tx.Insert(ctx, id), failover.ErrTxUnknown)
			_, err := tx.Port(ctx)
			is(t, err, failover.ErrTxUnknown)
		}
		require.NoError(t, tx.Rollback())
		assert.False(t, has(t, r.Nodes[1], id))
		r.writesTo(t, c.Caller, r.Nodes[1])
	}}
}

func (r *rig) rollbackAfterGivingUp(t *testing.T) scene {
	_, v := r.serve(t, alias.Pool{Failover: failover.Config{Timeout: brief}})
	c, raw := pin(t, v), pin(t, v)
	tx := begin(t, c.Begin)
	require.NoError(t, raw.Exec(t.Context(), "begin"))
	return scene{"ErrFailed in a transaction does not license a move", func(t *testing.T) {
		is(t, tx.Insert(h.Context(t), r.id()), failover.ErrFailed)
		require.NoError(t, tx.Rollback())
		is(t, raw.Insert(h.Context(t), r.id()), failover.ErrFailed)
		require.NoError(t, raw.Exec(h.Context(t), "rollback"))
	}, func(t *testing.T) {
		h.Eventually(t, "calls work", func() bool { return v.Ping(h.Context(t)) == nil })
		r.movesWithNotice(t, c, r.Nodes[1])
		r.movesWithNotice(t, raw, r.Nodes[1])
	}}
}

func (r *rig) lostCommit(t *testing.T) scene {
	svc, v := r.serve(t, alias.Pool{}, unaware)
	c := pin(t, v)
	patient := begin(t, c.Begin)
	ctx, cancel := context.WithCancel(t.Context())
	t.Cleanup(cancel)
	hasty, err := v.Begin(ctx)
	require.NoError(t, err)
	var wait func() error
	return scene{"a lost commit is always ErrTxUnknown", func(during *testing.T) {
		wait = h.Go(t, patient.Commit)
		cancelled := h.Go(during, hasty.Commit)
		awaitWaiting(during, svc, 2)
		cancel()
		err := cancelled()
		is(during, err, failover.ErrTxUnknown, failover.ErrFailed)
		assert.ErrorIs(during, err, context.Canceled)
	}, func(t *testing.T) {
		is(t, wait(), failover.ErrTxUnknown)
		r.writesTo(t, c.Caller, r.Nodes[1])
	}}
}

func (r *rig) connectHook(t *testing.T) scene {
	var hosts atomic.Value
	_, v := r.serve(t, alias.Pool{}, pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
		hosts.Store(c.Host)
		return c.Exec(ctx, r.Pick("set app.mark = 7", "set @mark = 7"))
	}))
	c := pin(t, v)
	return scene{"connect hooks run on the new host", nil, func(t *testing.T) {
		is(t, c.Exec(h.Context(t), "select 1"), failover.ErrReconnected)
		for _, caller := range []h.Caller{c.Caller, v.Caller} {
			mark, err := caller.Int(h.Context(t), r.Pick("select current_setting('app.mark')::int", "select @mark"))
			require.NoError(t, err)
			assert.EqualValues(t, 7, mark)
		}
		assert.Equal(t, r.Nodes[1].Addr.String(), hosts.Load())
	}}
}

func (r *rig) inTxAcrossAFailover(t *testing.T) scene {
	svc, v := r.serve(t, alias.Pool{})
	ctx, first, second, runs := t.Context(), r.id(), r.id(), 0
	begun, killed := make(chan struct{}), make(chan struct{})
	wait := h.Go(t, func() error {
		return v.InTx(ctx, func(tx h.Caller) error {
			err := tx.Insert(ctx, first)
			if runs++; runs == 1 {
				close(begun)
				select {
				case <-killed:
				case <-ctx.Done():
				}
			}
			return errors.Join(err, tx.Insert(ctx, second))
		})
	})
	await(t, begun)
	return scene{"InTx runs again on the new writer", func(t *testing.T) {
		close(killed)
		awaitWaiting(t, svc, 1)
	}, func(t *testing.T) {
		require.NoError(t, wait())
		assert.Equal(t, 2, runs)
		assert.True(t, has(t, r.Nodes[1], first) && has(t, r.Nodes[1], second))
	}}
}

func (r *rig) statement(t *testing.T) scene {
	_, v := r.serve(t, alias.Pool{})
	ctx, query := t.Context(), r.Pick("insert into items values ($1)", "insert into items values (?)")
	shared, err := v.DB.PrepareContext(ctx, query)
	require.NoError(t, err)
	pinned, err := sqlConn(t, v).PrepareContext(ctx, query)
	require.NoError(t, err)
	for _, stmt := range []*sql.Stmt{shared, pinned} {
		_, err = stmt.ExecContext(ctx, r.id())
		require.NoError(t, err)
	}
	return scene{"a Stmt keeps working", nil, func(t *testing.T) {
		ctx, ids := h.Context(t), []int64{r.id(), r.id(), r.id()}
		_, err := shared.ExecContext(ctx, ids[0])
		require.NoError(t, err)
		_, err = pinned.ExecContext(ctx, ids[1])
		is(t, err, failover.ErrReconnected)
		_, err = pinned.ExecContext(ctx, ids[1])
		require.NoError(t, err)
		require.NoError(t, v.DB.InTx(ctx, nil, func(tx *sql.Tx) error {
			_, err := tx.StmtContext(ctx, shared).ExecContext(ctx, ids[2])
			return err
		}))
		for _, id := range ids {
			assert.True(t, has(t, r.Nodes[1], id))
		}
		assert.NoError(t, errors.Join(shared.Close(), pinned.Close()))
	}}
}
