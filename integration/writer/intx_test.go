package writer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestInTx(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		node, p := r.Nodes[0], r.tap(t)
		run := func(name string, test func(t *testing.T, ctx context.Context, v h.View, id int64)) {
			t.Run(name, func(t *testing.T) {
				svc, v := r.serve(t, alias.Pool{URL: p.url})
				test(t, h.Context(t), v, r.id())
				assert.Zero(t, svc.Alias("Slow").InUse)
			})
		}

		for name, report := range map[string]func(error) error{
			"returns": func(err error) error { return err },
			"rewords": func(err error) error { return errors.New(err.Error()) },
			"ignores": func(error) error { return nil },
		} {
			run("a loss before the commit that fn "+name, func(t *testing.T, ctx context.Context, v h.View, id int64) {
				runs := 0
				require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
					require.NoError(t, tx.Insert(ctx, id))
					if runs++; runs > 2 {
						return nil
					}
					p.CutAll()
					err := tx.Exec(ctx, "select 1")
					is(t, err, failover.ErrTxUnknown)
					return report(err)
				}))
				assert.Equal(t, 3, runs)
				assert.True(t, has(t, node, id))
			})
		}

		run("a lost commit is not repeated", func(t *testing.T, ctx context.Context, v h.View, id int64) {
			runs := 0
			p.onReply("commit", testdb.Cut)
			is(t, v.InTx(ctx, func(tx h.Caller) error { runs++; return tx.Insert(ctx, id) }), failover.ErrTxUnknown)
			assert.Equal(t, 1, runs)
			assert.True(t, has(t, node, id))
		})

		run("a commit that fn makes itself is not repeated", func(t *testing.T, ctx context.Context, v h.View, id int64) {
			runs := 0
			err := v.InTx(ctx, func(tx h.Caller) error {
				if runs++; runs > 1 {
					return nil
				}
				require.NoError(t, tx.Insert(ctx, id))
				require.NoError(t, tx.Exec(ctx, "commit"))
				p.CutAll()
				return tx.Exec(ctx, "select 1")
			})
			is(t, err, failover.ErrTxUnknown)
			assert.Equal(t, 1, runs)
		})

		run("the loss of another call is not its own", func(t *testing.T, ctx context.Context, v h.View, id int64) {
			runs := 0
			err := v.InTx(ctx, func(h.Caller) error {
				runs++
				p.onReply("commit", testdb.Cut)
				return v.InTx(ctx, func(tx h.Caller) error { return tx.Insert(ctx, id) })
			})
			is(t, err, failover.ErrTxUnknown)
			assert.Equal(t, 1, runs)
		})

		run("an error rolls back", func(t *testing.T, ctx context.Context, v h.View, id int64) {
			runs := 0
			err := v.InTx(ctx, func(tx h.Caller) error {
				runs++
				require.NoError(t, tx.Insert(ctx, id))
				return tx.Insert(ctx, id)
			})
			require.ErrorContains(t, err, r.Pick("23505", "1062"))
			assert.False(t, pool.SafeToRetry(err))
			assert.Equal(t, 1, runs)
			assert.False(t, has(t, node, id))
		})

		run("a panic rolls back", func(t *testing.T, ctx context.Context, v h.View, id int64) {
			assert.PanicsWithValue(t, "boom", func() {
				_ = v.InTx(ctx, func(tx h.Caller) error {
					require.NoError(t, tx.Insert(ctx, id))
					panic("boom")
				})
			})
			require.NoError(t, v.Insert(ctx, id), "the key is neither taken nor locked")
		})

		conflict := r.Pick("do $$ begin raise serialization_failure; end $$", "signal sqlstate '40001' set mysql_errno = 1213")
		run("it gives up in the end", func(t *testing.T, ctx context.Context, v h.View, _ int64) {
			runs := 0
			err := v.InTx(ctx, func(tx h.Caller) error { runs++; return tx.Exec(ctx, conflict) })
			require.ErrorContains(t, err, "40001")
			assert.Equal(t, 20, runs)
		})

		t.Run("it ends with its context", func(t *testing.T) {
			_, v := r.serve(t, alias.Pool{})
			ctx, cancel := context.WithCancel(h.Context(t))
			defer cancel()
			runs := 0
			err := v.InTx(ctx, func(tx h.Caller) error { defer cancel(); runs++; return tx.Exec(ctx, conflict) })
			require.ErrorIs(t, err, context.Canceled)
			assert.Equal(t, 1, runs)
		})
	})
}

// race runs two transactions that meet once, in their first runs. It returns
// how often they ran in all.
func race(t *testing.T, v h.View, fn func(tx h.Caller, me int, meet func()) error) int64 {
	t.Helper()
	var runs atomic.Int64
	var met sync.WaitGroup
	met.Add(2)
	var waits []func() error
	for me := range 2 {
		arrive := sync.OnceFunc(met.Done)
		waits = append(waits, h.Go(t, func() error {
			defer arrive()
			return v.InTx(h.Context(t), func(tx h.Caller) error {
				runs.Add(1)
				return fn(tx, me, func() { arrive(); met.Wait() })
			})
		}))
	}
	require.NoError(t, errors.Join(waits[0](), waits[1]()))
	return runs.Load()
}

func TestInTxAfterAConflict(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		node := r.Nodes[0]
		admin(t, node, "create table counters (id int primary key, n int)")
		admin(t, node, "insert into counters values (0, 0), (1, 0)")
		if r.postgres() {
			admin(t, node, fmt.Sprintf("alter role %s set deadlock_timeout = '50ms'", testdb.User))
		}
		_, v := r.serve(t, alias.Pool{})
		const raise = "update counters set n = n + 1 where id = ?"
		run := func(name string, sum int, fn func(ctx context.Context, tx h.Caller, me int, meet func()) error) {
			t.Run(name, func(t *testing.T) {
				admin(t, node, "update counters set n = 0")
				ctx := h.Context(t)
				assert.Greater(t, race(t, v, func(tx h.Caller, me int, meet func()) error { return fn(ctx, tx, me, meet) }), int64(2))
				assert.Equal(t, sum, ask(t, node, "select sum(n) from counters"))
			})
		}

		run("a deadlock", 4, func(ctx context.Context, tx h.Caller, me int, meet func()) error {
			err := tx.Exec(ctx, raise, me)
			meet()
			return errors.Join(err, tx.Exec(ctx, raise, 1-me))
		})

		// MySQL ends the transaction, and would commit each further statement by itself.
		for name, collide := range map[string]func(context.Context, h.Caller, int){
			"an exec": func(ctx context.Context, tx h.Caller, id int) {
				_ = tx.Exec(ctx, "update counters set n = n where id = ?", id)
			},
			"a query": func(ctx context.Context, tx h.Caller, id int) {
				_, _ = tx.Int(ctx, "select n from counters where id = ? for update", id)
			},
			"later rows": func(ctx context.Context, tx h.Caller, _ int) {
				_, _ = tx.Int(ctx, "select n from counters order by id for update")
			},
		} {
			if r.postgres() {
				break // which fails all further statements itself
			}
			run("a deadlock that fn ignores, in "+name, 4, func(ctx context.Context, tx h.Caller, me int, meet func()) error {
				_ = tx.Exec(ctx, raise, me)
				meet()
				collide(ctx, tx, 1-me)
				_ = tx.Exec(ctx, raise, me)
				return nil
			})
		}

		if r.OnMySQL() {
			return // it has no serialization failure but the deadlock
		}
		run("a serialization failure", 2, func(ctx context.Context, tx h.Caller, _ int, meet func()) error {
			if err := tx.Exec(ctx, r.Pick("set transaction isolation level repeatable read", "set innodb_snapshot_isolation = on")); err != nil {
				return err
			}
			n, err := tx.Int(ctx, "select n from counters where id = 0")
			meet()
			return errors.Join(err, tx.Exec(ctx, "update counters set n = ? where id = 0", n+1))
		})

		if !r.postgres() {
			run("a serialization failure that fn ignores", 4, func(ctx context.Context, tx h.Caller, _ int, meet func()) error {
				_ = tx.Exec(ctx, "set innodb_snapshot_isolation = on")
				_, _ = tx.Int(ctx, "select n from counters where id = 0")
				meet()
				_ = tx.Exec(ctx, raise, 0)
				_ = tx.Exec(ctx, raise, 1)
				return nil
			})
		}

		if r.postgres() {
			var written sync.WaitGroup
			written.Add(2)
			first := [2]func(){sync.OnceFunc(written.Done), sync.OnceFunc(written.Done)}
			run("a serialization failure at the commit", 3, func(ctx context.Context, tx h.Caller, me int, meet func()) error {
				defer func() { first[me](); written.Wait() }()
				if err := tx.Exec(ctx, "set transaction isolation level serializable"); err != nil {
					return err
				}
				n, err := tx.Int(ctx, "select sum(n) from counters")
				meet()
				return errors.Join(err, tx.Exec(ctx, "update counters set n = ? where id = ?", n+1, me))
			})
		}
	})
}
