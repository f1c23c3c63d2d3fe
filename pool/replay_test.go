package pool_test

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

const insertItem = "insert into items"

// begin starts a transaction that is rolled back with the test, unless that has ended it.
func begin(t *testing.T, conn modelpool.Conn) (tx modelpool.Tx, rollback func()) {
	t.Helper()
	tx, err := conn.Begin(t.Context(), false)
	require.NoError(t, err)
	return tx, func() { _ = tx.Rollback() }
}

func exec(t *testing.T, c modelpool.Caller, query string, args ...any) {
	t.Helper()
	_, err := c.Exec(t.Context(), query, args...)
	require.NoError(t, err)
}

var losses = map[string]func(*modelpool.Rig) dbmodel.Fault{
	"request":  func(*modelpool.Rig) dbmodel.Fault { return dbmodel.LoseRequest() },
	"reply":    func(*modelpool.Rig) dbmodel.Fault { return dbmodel.LoseReply() },
	"failover": func(r *modelpool.Rig) dbmodel.Fault { return dbmodel.LoseRequest().Then(r.FailOver) },
}

func TestTransactionLostInItsFirstStatementStartsAgain(t *testing.T) {
	for name, loss := range losses {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				tx, rollback := begin(t, v.Conn)
				defer rollback()
				r.On(insertItem, loss(r))
				exec(t, tx.Caller, modelpool.Insert, 1)
				assert.Empty(t, r.Items(), "it is in a transaction again")
				require.NoError(t, tx.Commit())
				assert.Equal(t, []int64{1}, r.Items())
			})
		})
	}
}

func TestOnlyTheFirstStatementStartsAgainWithoutReplay(t *testing.T) {
	for _, name := range []string{modelpool.Plain, modelpool.Once} {
		modelpool.Views(t, name, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			tx, rollback := begin(t, v.Conn)
			defer rollback()
			exec(t, tx.Caller, selectItems)
			r.On(insertItem, dbmodel.LoseReply())
			_, err := tx.Exec(t.Context(), modelpool.Insert, 1)
			require.ErrorIs(t, err, failover.ErrTxUnknown)
			assert.Zero(t, r.Stats(name).NotReplayed)
		})
	}
}

func TestFirstStatementThatMayHaveCommittedIsNotRepeated(t *testing.T) {
	modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx, rollback := begin(t, v.Conn)
		defer rollback()
		r.On(insertItem, dbmodel.LoseReply())
		_, err := tx.Exec(t.Context(), "insert into items values (1); commit")
		require.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, 1, r.Ran(insertItem))
	})
}

func TestStatementBehindABeginThatFailsDoesNotRun(t *testing.T) {
	modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		for _, args := range [][]any{nil, {1}} { // pgx sends these by different protocols
			r.On("begin", dbmodel.Fail("57014"))
			tx, rollback := begin(t, v.Conn)
			defer rollback()
			exec(t, tx.Caller, []string{"insert into items values (1)", modelpool.Insert}[len(args)], args...) // it starts again
			require.NoError(t, tx.Rollback())
			assert.Empty(t, r.Items())
		}
	})
}

func TestReplayHidesALossAtEachStep(t *testing.T) {
	for name, loss := range losses {
		for _, at := range []string{insertItem, selectItems, "delete from items", dbmodel.Marker, "commit"} {
			t.Run(name+"/"+at, func(t *testing.T) {
				modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
					exec(t, v.Caller, modelpool.Insert, 1)
					r.On(at, loss(r))
					tx, rollback := begin(t, v.Conn)
					defer rollback()
					exec(t, tx.Caller, modelpool.Insert, 2)
					ids, err := tx.IDs(t.Context(), selectItems)
					require.NoError(t, err)
					assert.Equal(t, []int64{1, 2}, ids)
					exec(t, tx.Caller, "delete from items where id = $1", 1)
					require.NoError(t, tx.Commit())

					assert.Equal(t, []int64{2}, r.Items())
					hadCommitted := name == "reply" && (at == "commit" || at == dbmodel.Marker)
					assert.Equal(t, !hadCommitted, r.Stats(modelpool.Replay).Replayed == 1)
				})
			})
		}
	}
}

// refused loses the next statement of tx, and checks that nothing of it is left.
func refused(t *testing.T, r *modelpool.Rig, tx modelpool.Tx, loss dbmodel.Fault, says string, want pool.ReplayRefusals) {
	t.Helper()
	r.On("insert into items values (99)", loss)
	_, err := tx.Exec(t.Context(), "insert into items values (99)")
	require.ErrorIs(t, err, failover.ErrRolledBack)
	assert.ErrorContains(t, err, says)
	_, err = tx.Exec(t.Context(), modelpool.Insert, 98)
	assert.ErrorIs(t, err, failover.ErrRolledBack)
	assert.ErrorIs(t, tx.Commit(), failover.ErrRolledBack)
	assert.NotContains(t, r.Items(), int64(98))
	assert.NotContains(t, r.Items(), int64(99))
	assert.Equal(t, want, r.Stats(modelpool.Replay).NotReplayed)
}

func TestReplayThatShowsSomethingElseIsRolledBack(t *testing.T) {
	for name, c := range map[string]struct {
		see       func(context.Context, modelpool.Caller)
		meanwhile string
	}{
		"another row": {meanwhile: "insert into items values (2)", see: func(ctx context.Context, c modelpool.Caller) { _, _ = c.IDs(ctx, selectItems) }},
		"no row":      {meanwhile: "delete from items", see: func(ctx context.Context, c modelpool.Caller) { _, _ = c.IDs(ctx, selectItems) }},
		"another count": {meanwhile: "insert into items values (2)", see: func(ctx context.Context, c modelpool.Caller) {
			_, _ = c.Exec(ctx, "delete from items where id = 2")
		}},
		"no error": {meanwhile: "delete from names", see: func(ctx context.Context, c modelpool.Caller) {
			_, _ = c.Exec(ctx, "savepoint s")
			_, _ = c.Exec(ctx, "insert into names values (1)")
			_, _ = c.Exec(ctx, "rollback to savepoint s")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.Exec("create table names (id bigint primary key); insert into names values (1); insert into items values (1)")
				tx, rollback := begin(t, v.Conn)
				defer rollback()
				exec(t, tx.Caller, modelpool.Insert, 5)
				c.see(t.Context(), tx.Caller)
				r.On("insert into items values (6)", dbmodel.LoseReply())
				exec(t, tx.Caller, "insert into items values (6)") // as nothing has changed yet

				refused(t, r, tx, dbmodel.LoseRequest().Then(func() { r.FailOver(); r.Exec(c.meanwhile) }), "has changed", pool.ReplayRefusals{Differs: 1})
				assert.NotContains(t, r.Items(), int64(5))
			})
		})
	}
}

func TestWhatRulesAReplayOut(t *testing.T) {
	for _, c := range []struct {
		query, says string
		want        pool.ReplayRefusals
	}{
		{"select pg_advisory_lock(1)", "advisory or table lock", pool.ReplayRefusals{Lock: 1}},
		{"set default_transaction_read_only = off", "session state", pool.ReplayRefusals{Session: 1}},
		{"create table other (id bigint)", "DDL", pool.ReplayRefusals{Statement: 1}},
		{selectItems + " /*" + strings.Repeat("x", 1<<20) + "*/", "over 1 MiB", pool.ReplayRefusals{NotKept: 1}},
	} {
		t.Run(c.says, func(t *testing.T) {
			modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				tx, rollback := begin(t, v.Conn)
				defer rollback()
				exec(t, tx.Caller, c.query)
				refused(t, r, tx, dbmodel.LoseReply(), c.says, c.want)
			})
		})
	}
}

func TestTransactionOnAPinnedConnectionIsNotReplayed(t *testing.T) {
	modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		conn, release := v.Pin()
		defer release()
		tx, rollback := begin(t, conn)
		defer rollback()
		refused(t, r, tx, dbmodel.LoseReply(), "pinned", pool.ReplayRefusals{Session: 1})
	})
}

func TestTransactionThatWasKilledIsNotReplayed(t *testing.T) {
	modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx, rollback := begin(t, v.Conn)
		defer rollback()
		exec(t, tx.Caller, modelpool.Insert, 1)
		refused(t, r, tx, dbmodel.Fatal("57P01").Then(func() { time.Sleep(1500 * time.Millisecond) }), "killed", pool.ReplayRefusals{RepeatLimit: 1})
	})
}

func TestRawAccessRulesAReplayOut(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		err := pgx.BeginFunc(t.Context(), r.Pgx(modelpool.Replay), func(tx pgx.Tx) error {
			_, err := tx.Conn().Exec(t.Context(), modelpool.Insert, 1)
			require.NoError(t, err)
			assert.Empty(t, r.Items(), "the waiting BEGIN has gone first")
			r.On(selectItems, dbmodel.LoseReply())
			_, err = tx.Exec(t.Context(), selectItems)
			return err
		})
		require.ErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, pool.ReplayRefusals{Session: 1}, r.Stats(modelpool.Replay).NotReplayed)
	})
}

func TestCallOnTheConnectionOfRowsRulesAReplayOut(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		err := pgx.BeginFunc(t.Context(), r.Pgx(modelpool.Replay), func(tx pgx.Tx) error {
			rows, err := tx.Query(t.Context(), selectItems)
			require.NoError(t, err)
			conn := rows.Conn()
			rows.Close()
			_, err = conn.Exec(t.Context(), modelpool.Insert, 1)
			r.On("commit", dbmodel.LoseRequest())
			return err
		})
		require.ErrorIs(t, err, failover.ErrRolledBack)
		assert.Empty(t, r.Items())
	})
}

func TestNoReplayUnderTheOpenRowsOfAnotherCall(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.Exec("insert into items values (1), (2)")
		err := pgx.BeginFunc(t.Context(), r.Pgx(modelpool.Replay), func(tx pgx.Tx) error {
			rows, err := tx.Query(t.Context(), selectItems)
			require.NoError(t, err)
			defer rows.Close()
			r.FailOver()
			time.Sleep(2 * time.Minute) // the pool notices, and aborts the connection
			_, err = tx.Exec(t.Context(), modelpool.Insert, 3)
			return err
		})
		require.ErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, pool.ReplayRefusals{Statement: 1}, r.Stats(modelpool.Replay).NotReplayed)
	})
}

func TestReplayOutlastsALossOfItsOwn(t *testing.T) {
	modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx, rollback := begin(t, v.Conn)
		defer rollback()
		exec(t, tx.Caller, modelpool.Insert, 1)
		r.On(selectItems, dbmodel.LoseReply())
		r.On(insertItem, dbmodel.LoseRequest().Then(r.FailOver))
		exec(t, tx.Caller, selectItems)
		require.NoError(t, tx.Commit())
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestReplayWaitsForAHostOnlyAsLongAsItsContext(t *testing.T) {
	modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx, rollback := begin(t, v.Conn)
		defer rollback()
		exec(t, tx.Caller, modelpool.Insert, 1)
		r.On(selectItems, dbmodel.LoseRequest().Then(r.Down))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		began := time.Now()
		_, err := tx.Exec(ctx, selectItems)
		assert.Equal(t, time.Second, time.Since(began))
		assert.ErrorIs(t, err, failover.ErrRolledBack)
		assert.NotErrorIs(t, err, failfast.ErrTripped)
		assert.Equal(t, pool.ReplayRefusals{NoHost: 1}, r.Stats(modelpool.Replay).NotReplayed)
		r.Up()
	})
}

func TestReplayGoesOnInTheMiddleOfRows(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile string
		want      []int64 // or else it is rolled back
	}{
		"the same rows":          {"delete from items where id = 9", []int64{1, 2, 3, 4}},
		"another after the last": {"delete from items where id = 4", []int64{1, 2, 3}},
		"another among the seen": {"delete from items where id = 2", nil},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.Exec("insert into items values (1), (2), (3), (4)")
				tx, rollback := begin(t, v.Conn)
				defer rollback()
				r.On(selectItems, dbmodel.HangUpAfter(2).Then(func() { r.Exec(c.meanwhile) }))
				ids, err := tx.IDs(t.Context(), selectItems)
				if c.want == nil {
					require.ErrorIs(t, err, failover.ErrRolledBack)
					return
				}
				require.NoError(t, err)
				assert.Equal(t, c.want, ids)
				r.On(insertItem, dbmodel.LoseReply())
				exec(t, tx.Caller, modelpool.Insert, 5) // a second replay compares all the rows
				require.NoError(t, tx.Commit())
				assert.Equal(t, append(c.want, 5), r.Items())
			})
		})
	}
}

// counter is an argument that is higher each time that it is asked.
type counter struct{ n int64 }

func (c *counter) Value() (driver.Value, error) {
	c.n++
	return c.n, nil
}

func TestReplaySendsTheArgumentsOfTheFirstRun(t *testing.T) {
	modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		tx, rollback := begin(t, v.Conn)
		defer rollback()
		id := int64(7)
		exec(t, tx.Caller, modelpool.Insert, &id)
		exec(t, tx.Caller, modelpool.Insert, new(counter))
		id++
		r.On("commit", dbmodel.LoseRequest())
		require.NoError(t, tx.Commit())
		assert.Equal(t, []int64{7, 1}, r.Items())
	})
}

func TestManyTransactionsAreReplayedAtOnce(t *testing.T) {
	const callers = 50
	modelpool.RunWith(t, alias.Pool{MaxConns: callers}, func(t *testing.T, r *modelpool.Rig) {
		errs := make(chan error)
		for i := range callers {
			go func() {
				errs <- pgx.BeginFunc(t.Context(), r.Pgx(modelpool.Replay), func(tx pgx.Tx) error {
					_, err := tx.Exec(t.Context(), fmt.Sprintf("insert into items values (%d)", i))
					time.Sleep(2 * time.Second)
					return err
				})
			}()
		}
		time.Sleep(time.Second)
		r.FailOver()
		for range callers {
			assert.NoError(t, <-errs)
		}
		assert.Len(t, r.Items(), callers)
		assert.EqualValues(t, callers, r.Stats(modelpool.Replay).Replayed)
	})
}
