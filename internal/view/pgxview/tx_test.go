package pgxview_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
)

func exec(ctx context.Context, statement string) func(pgx.Tx) error {
	return func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, statement)
		return err
	}
}

func TestEachCutAroundASavepoint(t *testing.T) {
	for _, at := range []string{"savepoint", "release", "rollback to", "commit"} {
		for _, fault := range []dbmodel.Fault{dbmodel.LoseRequest(), dbmodel.LoseReply()} {
			t.Run(at, func(t *testing.T) {
				modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
					ctx := t.Context()
					r.On(at, fault)
					r.On(add3, dbmodel.Fail("23505"))
					require.NoError(t, r.Pgx(modelpool.Once).InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
						if err := pgx.BeginFunc(ctx, tx, exec(ctx, add1)); err != nil {
							return err
						}
						_ = pgx.BeginFunc(ctx, tx, func(inner pgx.Tx) error {
							_ = exec(ctx, add3)(inner)
							return assert.AnError
						})
						return exec(ctx, add2)(tx)
					}))
					assert.Equal(t, []int64{1, 2}, r.Items())
				})
			})
		}
	}
}

// assertClosed makes every call on tx, and checks that none reaches the server.
func assertClosed(t *testing.T, r *modelpool.Rig, tx pgx.Tx) {
	t.Helper()
	r.AssertIdle()
	ctx, sent := t.Context(), r.Ran("")
	_, beginErr := tx.Begin(ctx)
	_, queryErr := tx.Query(ctx, read)
	_, prepareErr := tx.Prepare(ctx, "a", read)
	_, copyErr := tx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{1}}))
	objects := tx.LargeObjects()
	_, objectErr := objects.Create(ctx, 0)
	for i, err := range []error{beginErr, queryErr, prepareErr, copyErr, objectErr, exec(ctx, add1)(tx), exec(ctx, "rollback")(tx),
		tx.QueryRow(ctx, read).Scan(nil), tx.SendBatch(ctx, batchOf(add1)).Close(), tx.Commit(ctx), tx.Rollback(ctx)} {
		assert.ErrorIs(t, err, pgx.ErrTxClosed, "call %d", i)
	}
	assert.Equal(t, sent, r.Ran(""))
}

func TestClosedTransaction(t *testing.T) {
	for _, end := range []func(pgx.Tx, context.Context) error{pgx.Tx.Commit, pgx.Tx.Rollback} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			tx, err := r.Pgx(modelpool.Once).Begin(t.Context())
			require.NoError(t, err)
			inner, err := tx.Begin(t.Context())
			require.NoError(t, err)
			require.NoError(t, end(tx, t.Context()))
			assertClosed(t, r, tx)
			assertClosed(t, r, inner)
		})
	}
}

func TestClosedTransactionDoesNotReachTheNextOnItsConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		conn, err := r.Pgx(modelpool.Once).Acquire(ctx)
		require.NoError(t, err)
		defer conn.Release()
		first, err := conn.Begin(ctx)
		require.NoError(t, err)
		inner, err := first.Begin(ctx)
		require.NoError(t, err)
		_, err = conn.Begin(ctx)
		assert.ErrorContains(t, err, "already open")
		require.NoError(t, first.Commit(ctx))

		second, err := conn.Begin(ctx)
		require.NoError(t, err)
		released, err := second.Begin(ctx)
		require.NoError(t, err)
		require.NoError(t, released.Commit(ctx))
		for _, tx := range []pgx.Tx{first, inner, released} {
			assert.ErrorIs(t, exec(ctx, add1)(tx), pgx.ErrTxClosed)
			assert.ErrorIs(t, tx.Rollback(ctx), pgx.ErrTxClosed)
		}
		require.NoError(t, exec(ctx, add2)(second))
		require.NoError(t, second.Commit(ctx))
		assert.Equal(t, []int64{2}, r.Items())
	})
}

func TestReleasedConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.Pgx(modelpool.Once)
		conn, err := db.Acquire(ctx)
		require.NoError(t, err)
		tx, err := conn.Begin(ctx)
		require.NoError(t, err)
		rows, err := tx.Query(ctx, three+" returning id")
		require.NoError(t, err)
		assert.ErrorContains(t, conn.SendBatch(ctx, batchOf(add1)).Close(), "busy")
		conn.Release()
		conn.Release()

		assert.False(t, rows.Next())
		assert.ErrorContains(t, rows.Err(), "released")
		assertClosed(t, r, tx)
		_, execErr := conn.Exec(ctx, add1)
		_, beginErr := conn.Begin(ctx)
		for _, err := range []error{execErr, beginErr, conn.Ping(ctx), conn.QueryRow(ctx, read).Scan(nil), conn.SendBatch(ctx, batchOf(add1)).Close()} {
			assert.ErrorContains(t, err, "released")
		}
		assert.Nil(t, conn.Conn())
		assert.NoError(t, db.Ping(ctx))
		assert.Empty(t, r.Items())
	})
}

func TestReleaseEndsAnOpenBatch(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		conn, err := r.Pgx(modelpool.Once).Acquire(t.Context())
		require.NoError(t, err)
		results := conn.SendBatch(t.Context(), beginning(three+" returning id", add1))
		_, err = results.Exec()
		require.NoError(t, err)
		rows, err := results.Query()
		require.NoError(t, err)
		conn.Release()
		assert.False(t, rows.Next())
		assert.ErrorContains(t, rows.Err(), "released")
		assert.ErrorContains(t, results.Close(), "released")
		assertClosed(t, r, results.Tx())
	})
}

func TestBeginThatFailsGivesItsConnectionBack(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On("begin", dbmodel.Fail("0A000"))
		tx, err := r.Pgx(modelpool.Once).BeginTx(t.Context(), pgx.TxOptions{BeginQuery: "begin"})
		requireCode(t, "0A000", err)
		assert.Nil(t, tx)
	})
}

func TestContextOfBeginBoundsOnlyTheBegin(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		tx, err := r.Pgx(modelpool.Once).Begin(short)
		require.NoError(t, err)
		r.On(add1, dbmodel.Delay(2*time.Second))
		require.NoError(t, exec(t.Context(), add1)(tx))
		require.NoError(t, tx.Commit(t.Context()))

		tx, err = r.Pgx(modelpool.Once).Begin(t.Context())
		require.NoError(t, err)
		require.NoError(t, exec(t.Context(), add2)(tx))
		err = tx.Commit(short)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.NotErrorIs(t, err, failover.ErrTxUnknown, "nothing was sent")
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestWritesThatTheSessionDoesNotSee(t *testing.T) {
	for name, c := range map[string]struct {
		opts  pgx.TxOptions
		write func(context.Context, pgx.Tx) error
	}{
		"in the commit query": {opts: pgx.TxOptions{CommitQuery: add1 + "; commit"}},
		"in the begin query":  {opts: pgx.TxOptions{BeginQuery: "begin; " + add1, AccessMode: pgx.ReadOnly}},
		"on the driver's connection": {write: func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Conn().Exec(ctx, add1)
			return err
		}},
		"by a prepared statement's name": {write: func(ctx context.Context, tx pgx.Tx) error {
			if _, err := tx.Prepare(ctx, "add", add1); err != nil {
				return err
			}
			return exec(ctx, "add")(tx)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
				ctx, db := t.Context(), r.Pgx(modelpool.Once)
				_, err := db.Exec(ctx, add2)
				require.NoError(t, err)
				r.On("commit", dbmodel.LoseRequest(), dbmodel.LoseReply())
				require.NoError(t, db.InTx(ctx, c.opts, func(tx pgx.Tx) error {
					if c.write == nil {
						return nil
					}
					return c.write(ctx, tx)
				}))
				assert.Equal(t, []int64{2, 1}, r.Items())
			})
		})
	}
}

func TestPreparedCommitKeepsInTxFromRunningAgain(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		r.On("commit", dbmodel.LoseReply())
		err := r.Pgx(modelpool.Once).InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
			_, err := tx.Prepare(ctx, "undo", "rollback")
			require.NoError(t, err)
			require.NoError(t, exec(ctx, add1)(tx), "preparing a rollback ends nothing")
			_, err = tx.Prepare(ctx, "finish", "commit")
			require.NoError(t, err)
			return exec(ctx, "finish")(tx)
		})
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestWhatATransactionHandsOutEndsWithIt(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		tx, err := r.Pgx(modelpool.Once).Begin(ctx)
		require.NoError(t, err)
		objects := tx.LargeObjects()
		require.NoError(t, exec(ctx, add1)(tx))
		require.NoError(t, tx.Commit(ctx))
		_, err = objects.Create(ctx, 0)
		assert.ErrorIs(t, err, pgx.ErrTxClosed)
		assert.NotPanics(t, func() { tx.Conn() })
	})
}

func TestTransactionOutlastsABatchThatCommitsIt(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		tx, err := r.Pgx(modelpool.Plain).Begin(ctx)
		require.NoError(t, err)
		require.NoError(t, tx.SendBatch(ctx, batchOf(add1, "commit")).Close())
		assert.NoError(t, tx.Commit(ctx), "as with the plain driver")
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestCommitWithOpenRowsFailsAsWithThePlainDriver(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		tx, err := r.Pgx(modelpool.Once).Begin(ctx)
		require.NoError(t, err)
		rows, err := tx.Query(ctx, three+" returning id")
		require.NoError(t, err)
		defer rows.Close()
		err = tx.Commit(ctx)
		require.ErrorContains(t, err, "busy")
		assert.NotErrorIs(t, err, failover.ErrTxUnknown)
		assert.Empty(t, r.Items())
	})
}

func TestPinnedConnectionThatItsCallerHasClosedIsLost(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		conn, err := r.Pgx(modelpool.Plain).Acquire(ctx)
		require.NoError(t, err)
		defer conn.Release()
		require.NoError(t, conn.Conn().Close(ctx))
		assert.ErrorIs(t, conn.Ping(ctx), failover.ErrReconnected)
		assert.NoError(t, conn.Ping(ctx))
	})
}
