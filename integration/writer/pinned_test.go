package writer

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

// movesWithNotice checks that c reports one ErrReconnected, and then works.
func (r *rig) movesWithNotice(t *testing.T, c h.Pinned, to *testdb.Node) {
	t.Helper()
	id := r.id()
	err := c.Insert(h.Context(t), id)
	is(t, err, failover.ErrReconnected)
	assert.True(t, pool.SafeToRetry(err), "%v", err)
	assert.False(t, has(t, to, id))
	r.writesTo(t, c.Caller, to)
}

// cancelAt returns a context that is cancelled once the server has answered a
// request that holds word. The answer is lost.
func cancelAt(t *testing.T, p tap, word string) context.Context {
	ctx, cancel := context.WithCancel(h.Context(t))
	answered := p.onReply(word, testdb.Swallow)
	go func() {
		defer cancel()
		select {
		case <-answered:
		case <-ctx.Done():
		}
	}()
	return ctx
}

func TestPinned(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		node, p := r.Nodes[0], r.tap(t)
		run := func(name string, test func(*testing.T, context.Context, h.Pinned)) {
			t.Run(name, func(t *testing.T) {
				svc, v := r.serve(t, alias.Pool{URL: p.url, MaxConns: 1})
				test(t, h.Context(t), pin(t, v))
				assert.Empty(t, svc.RecentEvents())
			})
		}
		// rawTx loses a transaction that was begun with a statement.
		rawTx := func(t *testing.T, ctx context.Context, c h.Pinned, begin string) (id int64) {
			id = r.id()
			require.NoError(t, c.Exec(ctx, begin))
			require.NoError(t, c.Insert(ctx, id))
			p.CutAll()
			for range 2 {
				is(t, c.Insert(ctx, id), failover.ErrTxUnknown)
			}
			return id
		}

		for _, end := range []string{"rollback", "ROLLBACK;", " Rollback work", "/* app=shop */ rollback", "-- undo\nrollback"} {
			run("a lost raw transaction fails until "+end, func(t *testing.T, ctx context.Context, c h.Pinned) {
				id := rawTx(t, ctx, c, "start transaction")
				for _, other := range []string{"rollback to savepoint a", "rollback work to a", "rollback /* only */ to a", "select 'rollback'"} {
					is(t, c.Exec(ctx, other), failover.ErrTxUnknown)
				}
				require.NoError(t, c.Exec(ctx, end))
				assert.False(t, has(t, node, id))
				r.writesTo(t, c.Caller, node)
			})
		}

		run("the commit of a lost raw transaction fails, and ends it", func(t *testing.T, ctx context.Context, c h.Pinned) {
			id := rawTx(t, ctx, c, "begin")
			is(t, c.Exec(ctx, "commit"), failover.ErrTxUnknown)
			assert.False(t, has(t, node, id))
			r.writesTo(t, c.Caller, node)
		})

		run("a lost raw transaction can be begun again", func(t *testing.T, ctx context.Context, c h.Pinned) {
			id := rawTx(t, ctx, c, "begin")
			require.NoError(t, c.Exec(ctx, "begin"))
			require.NoError(t, c.Insert(ctx, id))
			assert.False(t, has(t, node, id))
			require.NoError(t, c.Exec(ctx, "commit"))
			assert.True(t, has(t, node, id))
		})

		for _, commit := range []string{"commit", "/* app=shop */ COMMIT"} {
			run("the reply is lost to a raw "+commit, func(t *testing.T, ctx context.Context, c h.Pinned) {
				id := r.id()
				require.NoError(t, c.Exec(ctx, "begin"))
				require.NoError(t, c.Insert(ctx, id))
				p.onReply("commit", testdb.Cut)
				err := c.Exec(ctx, commit)
				is(t, err, failover.ErrTxUnknown)
				assert.ErrorContains(t, err, "may have committed")
				assert.True(t, has(t, node, id))
				r.writesTo(t, c.Caller, node)
			})
		}

		run("a cancelled call", func(t *testing.T, _ context.Context, c h.Pinned) {
			err := c.Exec(cancelAt(t, p, "select 7"), "select 7")
			require.ErrorIs(t, err, context.Canceled)
			assert.False(t, pool.SafeToRetry(err))
			r.movesWithNotice(t, c, node)
		})

		run("a cancelled call in a transaction", func(t *testing.T, ctx context.Context, c h.Pinned) {
			tx := begin(t, c.Begin)
			require.ErrorIs(t, tx.Exec(cancelAt(t, p, "select 7"), "select 7"), context.Canceled)
			require.NoError(t, tx.Rollback())
			r.movesWithNotice(t, c, node)
		})

		run("a cancelled call in a raw transaction", func(t *testing.T, ctx context.Context, c h.Pinned) {
			require.NoError(t, c.Exec(ctx, "begin"))
			require.ErrorIs(t, c.Exec(cancelAt(t, p, "select 7"), "select 7"), context.Canceled)
			require.NoError(t, c.Exec(ctx, "rollback"))
			r.movesWithNotice(t, c, node)
		})

		run("a cancelled commit", func(t *testing.T, ctx context.Context, c h.Pinned) {
			id := r.id()
			tx, err := c.Begin(cancelAt(t, p, "commit"))
			require.NoError(t, err)
			require.NoError(t, tx.Insert(ctx, id))
			err = tx.Commit()
			is(t, err, failover.ErrTxUnknown)
			assert.ErrorIs(t, err, context.Canceled)
			assert.True(t, has(t, node, id))
			r.writesTo(t, c.Caller, node)
		})

		run("a context that has ended costs no connection", func(t *testing.T, ctx context.Context, c h.Pinned) {
			before, err := c.SessionID(ctx)
			require.NoError(t, err)
			ended, cancel := context.WithCancel(ctx)
			cancel()
			require.ErrorIs(t, c.Insert(ended, r.id()), context.Canceled)
			_, err = c.Port(ended)
			require.ErrorIs(t, err, context.Canceled)
			after, err := c.SessionID(ctx)
			require.NoError(t, err)
			assert.Equal(t, before, after)
		})

		// pgx first drops the failed statement from its cache, and there loses the server's last words.
		run("the server ends the session after a statement has failed", func(t *testing.T, ctx context.Context, c h.Pinned) {
			id := r.id()
			require.NoError(t, c.Insert(ctx, id))
			require.Error(t, c.Insert(ctx, id))
			require.NoError(t, node.KillConnections(ctx))
			is(t, c.Insert(ctx, r.id()), failover.ErrReconnected)
			r.writesTo(t, c.Caller, node)
		})

		run("the server ends the session", func(t *testing.T, ctx context.Context, c h.Pinned) {
			tx := begin(t, c.Begin)
			require.NoError(t, node.KillConnections(ctx))
			is(t, tx.Insert(ctx, r.id()), failover.ErrTxUnknown)
			is(t, tx.Commit(), failover.ErrTxUnknown)
			r.writesTo(t, c.Caller, node)
		})
	})
}

func TestAReadOnlyError(t *testing.T) {
	onViews(t, 2, func(t *testing.T, r *rig) {
		ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]

		t.Run("is no failover if the session has asked for it", func(t *testing.T) {
			svc, v := r.serve(t, alias.Pool{})
			c := pin(t, v)
			require.NoError(t, c.Exec(ctx, "start transaction read only"))
			err := c.Insert(ctx, r.id())
			require.ErrorContains(t, err, "25006")
			assert.NotErrorIs(t, err, failover.ErrTxUnknown)
			require.NoError(t, c.Exec(ctx, "rollback"))
			r.writesTo(t, c.Caller, old)
			assert.Empty(t, svc.RecentEvents())
			assert.Zero(t, svc.Alias("Slow").Lost)
		})

		t.Run("is a lost transaction if the writer has moved", func(t *testing.T) {
			svc, v := r.serve(t, alias.Pool{Topology: topology.Config{StallAfter: never}})
			require.NoError(t, old.SetReadOnly(ctx, true))
			id, runs := r.id(), 0
			wait := h.Go(t, func() error {
				return v.InTx(ctx, func(tx h.Caller) error {
					runs++
					if err := tx.Exec(ctx, "select 1"); err != nil { // a first statement would just start again
						return err
					}
					return r.InsertByQuery(ctx, tx, "insert into items values (?)", id)
				})
			})
			awaitWaiting(t, svc, 1)
			r.promote(t, next)
			require.NoError(t, wait())
			assert.Equal(t, 2, runs)
			assert.True(t, has(t, next, id))
		})
	})
}
