package session_test

import (
	"cmp"
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

// These tests are about the commits of exactly_once that take an unusual path.

const modelSetState, modelNoRow = "set search_path = tenant", "delete from items where false"

func modelExec(t *testing.T, c modelpool.Caller, statement string) {
	t.Helper()
	_, err := c.Exec(t.Context(), statement)
	require.NoError(t, err)
}

func TestCommitOnAConnectionWithState(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		modelExec(t, v.Caller, modelSetState)
		r.On("create table", dbmodel.Fail("42501"))
		_, err := v.Begin(t.Context(), false)
		require.ErrorContains(t, err, "exactly_once needs the table")

		require.NoError(t, modelAdd(t.Context(), v.Caller, 1))
		assert.Equal(t, 1, r.Ran(dbmodel.AskAboutTx), "the state may have changed its role")
		r.AssertIdle()
		logins := r.Ran("login")
		require.NoError(t, modelAdd(t.Context(), v.Caller, 2))
		assert.Equal(t, logins, r.Ran("login"), "a table that is open needs no further connection")
	})
}

func TestCommitTableIsNotMadeInsideTheCallersTransaction(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		conn, release := v.Pin()
		defer release()
		modelExec(t, conn.Caller, "begin")
		require.NoError(t, modelBegin(t, conn).Rollback())
		assert.Zero(t, r.Ran("create table"))
	})
}

func TestTransactionThatHasCommittedAPartIsNeverSaidToBeRolledBack(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx := modelBegin(t, v.Conn)
		modelExec(t, tx.Caller, "commit; begin")
		require.NoError(t, modelAdd(t.Context(), tx.Caller, 2))
		r.On("commit", dbmodel.LoseRequest())
		err := tx.Commit()
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestCommitsThatFail(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx := modelBegin(t, v.Conn)
		r.On(modelInsert, dbmodel.Fail("23505"))
		require.Error(t, modelAdd(t.Context(), tx.Caller, 2))
		assert.ErrorIs(t, tx.Commit(), pgx.ErrTxCommitRollback, "as with the plain driver")

		tx = modelBegin(t, v.Conn)
		modelExec(t, tx.Caller, "set local lock_timeout = 1")
		r.On(dbmodel.AskAboutTx, dbmodel.Fail("53200"))
		assert.Equal(t, "53200", modelCode(tx.Commit()), "the marker could not be written")

		tx, err := v.Begin(t.Context(), true)
		require.NoError(t, err)
		r.On("commit", dbmodel.Fail("40001"))
		assert.Equal(t, "40001", modelCode(tx.Commit()), "although it has only read")
		assert.Empty(t, r.Items())
	})
}

func TestCommitOfNothingNeedsNoAnswer(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx, err := v.Begin(modelWithin(t, time.Second), true)
		require.NoError(t, err)
		r.On("commit", dbmodel.Delay(2*time.Second), dbmodel.LoseRequest(), dbmodel.Delay(2*time.Second))
		assert.NoError(t, tx.Commit())

		// Only on a connection with state is the server asked whether a single write has changed a row.
		modelExec(t, v.Caller, modelSetState)
		modelExec(t, v.Caller, modelNoRow)
		modelExec(t, v.Caller, modelSetState)
		_, err = v.Exec(modelWithin(t, time.Second), modelNoRow)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.NotErrorIs(t, err, failover.ErrTxUnknown)
		assert.Zero(t, r.Ran(dbmodel.Tombstone))
	})
}

func TestCallerLearnsThatItsStateWentWithACommitOfNothing(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.DB(modelpool.Once)
		_, err := db.ExecContext(ctx, modelSetState)
		require.NoError(t, err)
		conn, err := db.DB.Conn(ctx) // whose first call is guarded like one on the pool
		require.NoError(t, err)
		defer conn.Close()
		r.On("commit", dbmodel.LoseRequest())
		_, err = conn.ExecContext(ctx, modelNoRow)
		require.NoError(t, err)
		assert.ErrorIs(t, conn.PingContext(ctx), failover.ErrReconnected)
	})
}

func TestRepeatedReadWaitsForNoHostOnceItHasItsRows(t *testing.T) {
	modelpool.Views(t, modelpool.Reads, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		var lost time.Time
		r.On(modelRead, dbmodel.LoseReply())
		r.On("commit", dbmodel.LoseRequest().Then(func() { lost = time.Now(); r.Down() }))
		_, err := v.IDs(t.Context(), modelRead)
		require.NoError(t, err)
		assert.Zero(t, time.Since(lost))
	})
}

func TestTransactionThatIsRolledBackSaysSoWhileNoHostIsBack(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx := modelBegin(t, v.Conn)
		r.On(modelInsert, dbmodel.LoseReply().Then(r.Down))
		err := modelAdd(t.Context(), tx.Caller, 2)
		assert.ErrorIs(t, err, failover.ErrRolledBack)
		assert.ErrorIs(t, err, failover.ErrFailed)
		assert.ErrorContains(t, err, "was rolled back")
		assert.NoError(t, tx.Rollback())
	})
}

func TestExactlyOnceHidesALossWithFailoverOff(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{MaxConns: 1, Failover: failover.Config{Enabled: new(false)}}, func(t *testing.T, r *modelpool.Rig) {
		r.On(modelInsert, dbmodel.LoseReply())
		_, err := r.DB(modelpool.Once).ExecContext(t.Context(), modelpool.Insert, 1)
		assert.NoError(t, err)
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestSettlingThatRunsOutOfTimeNamesItsObstacle(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.LoseReply())
		r.On(dbmodel.Tombstone, dbmodel.Fail("55P03"), dbmodel.Delay(time.Hour))
		err := modelAdd(modelWithin(t, time.Second), v.Caller, 1)
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.ErrorContains(t, err, "55P03")
	})
}

func TestSettlingWaitsForAHostThatComesBackFull(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.LoseReply().Then(func() {
			r.Down()
			time.AfterFunc(time.Second, func() { r.RefuseLogins("53300"); r.Up() })
			time.AfterFunc(4*time.Second, func() { r.RefuseLogins("") })
		}))
		assert.NoError(t, modelAdd(t.Context(), v.Caller, 1))
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestSettlingWaitsForAHostThatShutsDownAndComesBackFull(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.Delay(time.Second))
		time.AfterFunc(100*time.Millisecond, r.Nodes[0].Stop) // the error then has two of the server's codes
		time.AfterFunc(time.Second, func() { r.RefuseLogins("53300"); r.Up() })
		time.AfterFunc(4*time.Second, func() { r.RefuseLogins("") })
		assert.NoError(t, modelAdd(t.Context(), v.Caller, 1))
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestSettlingOutlastsConnectsThatBreakWhileTheMonitorsWork(t *testing.T) {
	const setUp = "select tax_rate()"
	hook := pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error { return c.Exec(ctx, setUp) })
	modelpool.RunWith(t, alias.Pool{MaxConns: 1}, func(t *testing.T, r *modelpool.Rig) {
		r.On("commit", dbmodel.LoseReply().Then(func() { r.On(setUp, dbmodel.LoseRequest().Times(4)...) }))
		_, err := r.Pgx(modelpool.Once).Exec(t.Context(), modelpool.Insert, 1)
		assert.NoError(t, err)
		assert.Equal(t, []int64{1}, r.Items())
	}, hook)
}

func TestSettlingDoesNotUseAConnectionWithState(t *testing.T) {
	for name, c := range map[string]struct {
		after func(*modelpool.Rig)
		code  string // for which it gives up at once
	}{
		"there is room for another": {after: func(*modelpool.Rig) {}},
		"the server is full":        {after: func(r *modelpool.Rig) { all, _ := r.Sessions(); r.LimitSessions(all - 1) }},
		"the other has an error":    {func(r *modelpool.Rig) { r.On(dbmodel.Tombstone, dbmodel.Fail("42501")) }, "42501"},
		"the login is refused":      {func(r *modelpool.Rig) { r.RefuseLogins("28P01") }, "28P01"},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.RunWith(t, alias.Pool{MaxConns: 2}, func(t *testing.T, r *modelpool.Rig) {
				ctx, db := t.Context(), r.Pgx(modelpool.Once)
				tx, err := db.Begin(ctx)
				require.NoError(t, err)
				_, writeErr := tx.Exec(ctx, modelpool.Insert, 1)
				_, err = db.Exec(ctx, "set default_transaction_read_only = on") // on the pool's other connection
				require.NoError(t, cmp.Or(writeErr, err))
				r.On("commit", dbmodel.LoseReply().Then(func() { c.after(r) }))
				if err = tx.Commit(ctx); c.code == "" {
					assert.NoError(t, err)
				} else {
					require.ErrorIs(t, err, failover.ErrTxUnknown)
					assert.ErrorContains(t, err, c.code)
					assert.NotContains(t, err.Error(), "no answer")
				}
				assert.Equal(t, []int64{1}, r.Items())
			})
		})
	}
}

func TestRetryDoesNotRepeatALargeWriteWhoseScanHasFailed(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		runs := 0
		require.Error(t, pool.Retry(t.Context(), func(ctx context.Context) error {
			if runs++; runs > 1 {
				return nil
			}
			rows, err := r.Pgx(modelpool.Once).Query(ctx, modelLarge)
			require.NoError(t, err)
			require.True(t, rows.Next())
			require.Error(t, rows.Scan(new(bool), nil))
			return errDeadlock
		}))
		assert.Len(t, r.Items(), 10)
	})
}
