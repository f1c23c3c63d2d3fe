package session_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

// These tests use only the public API, in both views, on an imitation of PostgreSQL.

const (
	modelInsert = "insert into items"
	modelRead   = "select id from items"
	// modelLarge has results beyond what is held in memory.
	modelLarge = "insert into items select generate_series(1, 10) returning id, big"
)

var errModelCaller = errors.New("the caller's own error")

func modelCode(err error) string {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}

func modelAdd(ctx context.Context, c modelpool.Caller, id int64) error {
	_, err := c.Exec(ctx, modelpool.Insert, id)
	return err
}

// modelBegin returns a transaction that has added the item 1.
func modelBegin(t *testing.T, c modelpool.Conn) modelpool.Tx {
	tx, err := c.Begin(t.Context(), false)
	require.NoError(t, err)
	require.NoError(t, modelAdd(t.Context(), tx.Caller, 1))
	return tx
}

func modelWithin(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// modelCut is one way to lose the connection of a write.
type modelCut struct {
	name, at string
	fault    dbmodel.Fault
	// stands is true if the write takes effect in spite of it.
	stands bool
}

func (c modelCut) inFirstStatement() bool { return c.at == "begin" || c.at == modelInsert }

var modelCuts = []modelCut{
	{"begin is lost", "begin", dbmodel.LoseRequest(), false},
	{"the reply to begin", "begin", dbmodel.LoseReply(), false},
	{"the statement is lost", modelInsert, dbmodel.LoseRequest(), false},
	{"the reply to the statement", modelInsert, dbmodel.LoseReply(), false},
	{"the statement is late", modelInsert, dbmodel.DeliverLate(time.Second / 2), false},
	{"a pooler hangs up", modelInsert, dbmodel.Fatal("08P01"), false},
	{"the marker is lost", dbmodel.Marker, dbmodel.LoseRequest(), false},
	{"the marker comes after the tombstone", dbmodel.Marker, dbmodel.DeliverLate(time.Second / 2), false},
	{"commit is lost", "commit", dbmodel.LoseRequest(), false},
	{"the reply to commit", "commit", dbmodel.LoseReply(), true},
	{"commit is late", "commit", dbmodel.DeliverLate(time.Second / 2), true},
	{"commit is so late that its session is ended", "commit", dbmodel.DeliverLate(time.Hour), false},
}

func modelRestart(r *modelpool.Rig) func() {
	return func() {
		r.Down()
		time.AfterFunc(time.Second, r.Up)
	}
}

func modelEachCut(t *testing.T, test func(*testing.T, *modelpool.Rig, modelpool.View, modelCut)) {
	for _, cut := range modelCuts {
		t.Run(cut.name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.On(cut.at, cut.fault)
				test(t, r, v, cut)
				r.AssertIdle()
			})
		})
	}
}

func TestEachCutOfASingleWrite(t *testing.T) {
	for name, write := range map[string]func(context.Context, modelpool.View) (int64, error){
		"exec": func(ctx context.Context, v modelpool.View) (int64, error) { return v.Exec(ctx, modelpool.Insert, 1) },
		"without arguments": func(ctx context.Context, v modelpool.View) (int64, error) {
			return v.Exec(ctx, "insert into items values (1)")
		},
		"returning": func(ctx context.Context, v modelpool.View) (int64, error) {
			ids, err := v.IDs(ctx, modelpool.Insert+" returning id", 1)
			return int64(len(ids)), err
		},
	} {
		t.Run(name, func(t *testing.T) {
			modelEachCut(t, func(t *testing.T, r *modelpool.Rig, v modelpool.View, cut modelCut) {
				rows, err := write(t.Context(), v)
				require.NoError(t, err)
				assert.EqualValues(t, 1, rows)
				r.AssertIdle()
				assert.Equal(t, []int64{1}, r.Items())
				stats := r.Stats(modelpool.Once)
				assert.Equal(t, cut.stands, stats.Repeated == 0)
				assert.Equal(t, cut.at == "commit" || cut.at == dbmodel.Marker, stats.Settled == 1)
				assert.Zero(t, stats.Unsettled)
			})
		})
	}
}

func TestEachCutOfInTx(t *testing.T) {
	modelEachCut(t, func(t *testing.T, r *modelpool.Rig, v modelpool.View, cut modelCut) {
		runs := 0
		require.NoError(t, v.InTx(t.Context(), func(tx modelpool.Caller) error {
			runs++
			return cmp.Or(modelAdd(t.Context(), tx, 1), modelAdd(t.Context(), tx, 2))
		}))
		r.AssertIdle()
		assert.Equal(t, []int64{1, 2}, r.Items())
		assert.Equal(t, cut.stands || cut.inFirstStatement(), runs == 1)
	})
}

func TestEachCutOfACallersOwnTransaction(t *testing.T) {
	modelEachCut(t, func(t *testing.T, r *modelpool.Rig, v modelpool.View, cut modelCut) {
		tx, err := v.Begin(t.Context(), false)
		require.NoError(t, err)
		addErr := modelAdd(t.Context(), tx.Caller, 1)
		err = tx.Commit()
		r.AssertIdle()
		require.NoError(t, addErr)
		if cut.stands || cut.inFirstStatement() {
			assert.NoError(t, err)
			assert.Equal(t, []int64{1}, r.Items())
			return
		}
		assert.ErrorIs(t, err, failover.ErrRolledBack)
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.False(t, pool.SafeToRetry(err))
		assert.Empty(t, r.Items())
	})
}

func TestWriteOutlastsItsHost(t *testing.T) {
	for name, outage := range map[string]func(*modelpool.Rig) func(){"restart": modelRestart, "failover": func(r *modelpool.Rig) func() { return r.FailOver }} {
		for _, fault := range []dbmodel.Fault{dbmodel.LoseRequest(), dbmodel.LoseReply()} {
			t.Run(name, func(t *testing.T) {
				modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
					r.On("commit", fault.Then(outage(r)))
					require.NoError(t, modelAdd(t.Context(), v.Caller, 1))
					assert.Equal(t, []int64{1}, r.Items())
				})
			})
		}
	}
}

func TestWriteThatADemotedPrimaryRejects(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		require.NoError(t, modelAdd(t.Context(), v.Caller, 1))
		r.Promote()
		require.NoError(t, modelAdd(t.Context(), v.Caller, 2))
		assert.Equal(t, []int64{1, 2}, r.Items())
	})
	modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		require.NoError(t, v.Ping(t.Context()))
		r.Promote()
		err := modelAdd(t.Context(), v.Caller, 1)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.Equal(t, "25006", modelCode(err))
		assert.True(t, pool.SafeToRetry(err))
	})
}

func TestSettlingOutlastsFurtherFaults(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.LoseReply())
		r.On(dbmodel.Tombstone, dbmodel.LoseRequest(), dbmodel.LoseReply(), dbmodel.Fail("40P01"), dbmodel.Fail("55P03"),
			dbmodel.Fail("25006"), dbmodel.Fail("53300"), dbmodel.Fail("08006"), dbmodel.LoseReply().Then(r.FailOver))
		r.On(dbmodel.ReadMarker, dbmodel.LoseReply())
		require.NoError(t, modelAdd(t.Context(), v.Caller, 1))
		assert.Equal(t, []int64{1}, r.Items())
		assert.EqualValues(t, 1, r.Stats(modelpool.Once).Settled)
	})
}

func TestCommitsThatStayUnknown(t *testing.T) {
	for name, c := range map[string]struct {
		after    func(*modelpool.Rig)
		deadline time.Duration
		also     error
		text     string
	}{
		"the table was emptied": {after: func(r *modelpool.Rig) { r.Exec("truncate standfast_commits") }, text: "may have been removed"},
		"the table was dropped": {after: func(r *modelpool.Rig) { r.Exec("drop table standfast_commits") }, text: "may have been removed"},
		"a copy":                {after: func(r *modelpool.Rig) { r.BecomeCopy() }, text: "another database"},
		"an error":              {after: func(r *modelpool.Rig) { r.On(dbmodel.Tombstone, dbmodel.Fail("42501")) }, text: "42501"},
		"no host":               {after: func(r *modelpool.Rig) { r.Down() }, also: failover.ErrFailed},
		"no host to settle on":  {after: func(r *modelpool.Rig) { r.On(dbmodel.Tombstone, dbmodel.LoseRequest().Then(r.Down)) }},
		"no host in time":       {after: func(r *modelpool.Rig) { r.Down() }, deadline: time.Second, also: context.DeadlineExceeded},
		"no answer in time":     {after: func(r *modelpool.Rig) { r.On(dbmodel.Tombstone, dbmodel.Delay(time.Hour)) }, deadline: time.Second, also: context.DeadlineExceeded},
		"no answer at all":      {after: func(r *modelpool.Rig) { r.On(dbmodel.Tombstone, dbmodel.Delay(time.Hour)) }, text: "no answer within"},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.On("commit", dbmodel.LoseReply().Then(func() { c.after(r) }))
				ctx, runs := modelWithin(t, cmp.Or(c.deadline, 30*time.Minute)), 0
				err := v.InTx(ctx, func(tx modelpool.Caller) error { runs++; return modelAdd(ctx, tx, 1) })
				require.ErrorIs(t, err, failover.ErrTxUnknown)
				assert.ErrorIs(t, err, cmp.Or(c.also, failover.ErrTxUnknown))
				assert.ErrorContains(t, err, c.text)
				assert.NotErrorIs(t, err, failover.ErrRolledBack)
				assert.False(t, pool.SafeToRetry(err))
				assert.Equal(t, 1, runs)
				assert.Equal(t, []int64{1}, r.Items())
				assert.EqualValues(t, 1, r.Stats(modelpool.Once).Unsettled)
			})
		})
	}
}

func TestSingleWriteOfUnknownOutcomeIsNotMadeAgain(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.LoseReply().Then(func() { r.Exec("truncate standfast_commits") }))
		ids, err := v.IDs(t.Context(), modelpool.Insert+" returning id", 1)
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.False(t, pool.SafeToRetry(err))
		assert.Empty(t, ids)
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestCallerWhoLeavesDuringTheCommit(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.Delay(2*time.Second))
		err := modelAdd(modelWithin(t, time.Second), v.Caller, 1)
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		r.AssertIdle()
		assert.Equal(t, []int64{1}, r.Items(), "a commit is never cancelled")
		assert.EqualValues(t, 1, r.Stats(modelpool.Once).Unsettled)
	})
}

func TestCallerWhoLeavesBeforeTheCommit(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On(modelInsert, dbmodel.Delay(time.Hour))
		err := modelAdd(modelWithin(t, time.Second), v.Caller, 1)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.NotErrorIs(t, err, failover.ErrTxUnknown)
		require.NoError(t, modelAdd(t.Context(), v.Caller, 2))
		assert.Equal(t, []int64{2}, r.Items())
		assert.EqualValues(t, 1, r.Registry.Stats().Pools[0].Hosts[0].Dials, "the connection has recovered")
	})
}

func TestSingleCallIsMadeAgainTenTimes(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		for at, call := range map[string]func() error{
			modelInsert:  func() error { return modelAdd(t.Context(), v.Caller, 1) },
			modelRead:    func() error { _, err := v.IDs(t.Context(), modelRead); return err },
			dbmodel.Ping: func() error { return v.Ping(t.Context()) },
		} {
			require.NoError(t, v.Ping(t.Context())) // or the pool would ping too
			r.On(at, dbmodel.LoseRequest().Times(11)...)
			err := call()
			assert.ErrorIs(t, err, failover.ErrReconnected, at)
			assert.Equal(t, at != modelRead, pool.SafeToRetry(err), at)
			r.On(at, dbmodel.LoseRequest().Times(10)...)
			assert.NoError(t, call(), at)
		}
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestNoHostComesBack(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On(modelInsert, dbmodel.LoseReply().Then(r.Down))
		err := modelAdd(t.Context(), v.Caller, 1)
		assert.ErrorIs(t, err, failover.ErrFailed)
		assert.NotErrorIs(t, err, failover.ErrTxUnknown)
		assert.True(t, pool.SafeToRetry(err))
		assert.Empty(t, r.Items())
	})
	modelpool.Views(t, modelpool.Reads, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On(modelRead, dbmodel.LoseReply(), dbmodel.LoseReply().Then(r.Down))
		_, err := v.IDs(t.Context(), modelRead)
		assert.ErrorIs(t, err, failover.ErrFailed)
		assert.False(t, pool.SafeToRetry(err), "it may have run the first time")
	})
}

func TestServerErrorsPassThrough(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		for _, at := range []string{modelInsert, "commit"} {
			r.On(at, dbmodel.Fail("23505"))
			ids, err := v.IDs(t.Context(), modelpool.Insert+" returning id", 1)
			assert.Equal(t, "23505", modelCode(err), at)
			assert.NotErrorIs(t, err, failover.ErrTxUnknown)
			assert.False(t, pool.SafeToRetry(err))
			assert.Empty(t, ids, "the error comes before any row")
		}
		r.On(dbmodel.Marker, dbmodel.Fail("42501"))
		assert.ErrorContains(t, modelAdd(t.Context(), v.Caller, 1), "could not write to the table")
		assert.Empty(t, r.Items())
		assert.Zero(t, r.Stats(modelpool.Once).Repeated)
		assert.EqualValues(t, 1, r.Registry.Stats().Pools[0].Hosts[0].Dials)
	})
}

func TestCommitTableIsMadeWhenAWriteNeedsIt(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx := t.Context()
		tx, err := v.Begin(ctx, true)
		require.NoError(t, err)
		require.NoError(t, tx.Commit())
		_, err = v.IDs(ctx, modelRead)
		require.NoError(t, err)
		assert.Nil(t, r.CommitRows())

		r.On("create table", dbmodel.Fail("42501"))
		require.ErrorContains(t, modelAdd(ctx, v.Caller, 1), "exactly_once needs the table")
		require.NoError(t, modelAdd(ctx, v.Caller, 1))
		r.AssertIdle()
		r.Exec("drop table standfast_commits")
		require.NoError(t, modelAdd(ctx, v.Caller, 2))
		r.Exec("drop table standfast_commits")
		require.NoError(t, v.InTx(ctx, func(tx modelpool.Caller) error { return modelAdd(ctx, tx, 3) }))
		assert.Equal(t, []int64{1, 2, 3}, r.Items())
	})
}

func TestMarkersGoOnceTheirCallersAreTold(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("commit", dbmodel.LoseReply())
		for id := range int64(128) {
			require.NoError(t, modelAdd(t.Context(), v.Caller, id))
		}
		r.AssertIdle()
		assert.Len(t, r.CommitRows(), 1)
	})
}

func TestSessionStateDoesNotReachTheCommitTable(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		_, err := v.Exec(t.Context(), "set search_path = tenant")
		require.NoError(t, err)
		before, _ := r.Sessions()
		r.On("create table", dbmodel.Fault{}.Then(func() {
			during, _ := r.Sessions()
			assert.Equal(t, before+1, during, "it is made on another connection")
		}))
		require.NoError(t, modelAdd(t.Context(), v.Caller, 1))
	})
}

func TestLostCommitThatHasNoMarker(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx := t.Context()
		for _, readOnly := range []bool{true, false} {
			tx, err := v.Begin(ctx, readOnly)
			require.NoError(t, err)
			_, err = tx.IDs(ctx, modelRead)
			require.NoError(t, err)
			r.On("commit", dbmodel.LoseRequest())
			assert.NoError(t, tx.Commit(), "it has only read")
			assert.Equal(t, readOnly, r.Ran(dbmodel.AskAboutTx) == 0)
		}
		r.On("commit", dbmodel.LoseReply())
		err := v.InTx(ctx, func(tx modelpool.Caller) error { _, err := tx.Exec(ctx, "drop table standfast_commits"); return err })
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Zero(t, r.Ran(dbmodel.Marker)+r.Ran(dbmodel.Tombstone))
	})
}

func TestEffectsThatTheTextHidesGetAMarker(t *testing.T) {
	for _, statement := range []string{"select add_item(1)", "notify jobs"} {
		modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			r.On("commit", dbmodel.LoseRequest())
			require.NoError(t, v.InTx(t.Context(), func(tx modelpool.Caller) error { _, err := tx.Exec(t.Context(), statement); return err }))
			assert.Equal(t, 2, r.Ran(statement))
		})
	}
}

func TestCallsThatAreNotMadeAgain(t *testing.T) {
	for _, c := range []struct{ alias, statement, at string }{
		{modelpool.Plain, "insert into items values (1)", modelInsert},
		{modelpool.Plain, modelRead, modelRead},
		{modelpool.Reads, "insert into items values (1)", modelInsert},
		{modelpool.Once, "insert into items values (1); insert into items values (2)", modelInsert},
		{modelpool.Once, "notify jobs", "notify"},
		{modelpool.Once, "set search_path = a", "set search_path"},
		{modelpool.Once, "select pg_advisory_lock(1)", "select pg_advisory_lock"},
	} {
		t.Run(c.alias+" "+c.statement, func(t *testing.T) {
			modelpool.Views(t, c.alias, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.On(c.at, dbmodel.LoseReply())
				_, err := v.Exec(t.Context(), c.statement)
				assert.ErrorIs(t, err, failover.ErrReconnected)
				assert.False(t, pool.SafeToRetry(err))
				assert.Zero(t, r.Stats(c.alias).Repeated)
				assert.Zero(t, r.Ran("begin"))
			})
		})
	}
}

func TestLossesWithoutExactlyOnce(t *testing.T) {
	modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx, runs := t.Context(), 0
		r.On(modelInsert, dbmodel.Fault{}, dbmodel.LoseReply())
		r.On("commit", dbmodel.LoseReply())
		err := v.InTx(ctx, func(tx modelpool.Caller) error { runs++; return cmp.Or(modelAdd(ctx, tx, 1), modelAdd(ctx, tx, 2)) })
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, 2, runs, "again after a loss before the commit, and not after a lost commit")
		assert.Equal(t, []int64{1, 2}, r.Items())
		assert.Nil(t, r.CommitRows())
	})
}

func TestLostReadIsRepeatedReadOnly(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Reads} {
		for _, fault := range []dbmodel.Fault{dbmodel.LoseRequest(), dbmodel.LoseReply(), dbmodel.HangUpAfter(0)} {
			modelpool.Views(t, name, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.Exec("insert into items select generate_series(1, 3)")
				ids, err := v.IDs(t.Context(), modelRead)
				require.NoError(t, err)
				require.Equal(t, []int64{1, 2, 3}, ids)
				assert.Empty(t, r.Log("begin"), "a healthy read costs nothing")

				r.On(modelRead, fault)
				ids, err = v.IDs(t.Context(), modelRead)
				require.NoError(t, err)
				assert.Equal(t, []int64{1, 2, 3}, ids)
				assert.Equal(t, []string{"begin read only"}, r.Log("begin"))
				assert.Equal(t, 1, r.Ran("commit"), "a function in it may have notified")
				assert.Nil(t, r.CommitRows())
			})
		}
	}
}

func TestReadThatIsLostAfterItsFirstRow(t *testing.T) {
	for _, earlier := range [][]dbmodel.Fault{nil, {dbmodel.LoseReply()}} {
		modelpool.Views(t, modelpool.Reads, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			r.Exec("insert into items select generate_series(1, 3)")
			r.On(modelRead, append(earlier, dbmodel.HangUpAfter(2))...)
			ids, err := v.IDs(t.Context(), modelRead)
			assert.ErrorIs(t, err, failover.ErrReconnected)
			assert.NotErrorIs(t, err, failover.ErrTxUnknown)
			assert.False(t, pool.SafeToRetry(err))
			assert.Equal(t, []int64{1, 2}, ids)
			assert.Equal(t, 1+len(earlier), r.Ran(modelRead))
		})
	}
}

func TestRepeatedReadThatFails(t *testing.T) {
	modelpool.Views(t, modelpool.Reads, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("select add_item", dbmodel.LoseReply())
		_, err := v.IDs(t.Context(), "select add_item($1)", 1)
		assert.ErrorIs(t, err, failover.ErrReconnected, "the first error")
		assert.False(t, pool.SafeToRetry(err))
		assert.Equal(t, []int64{1}, r.Items())

		r.On(modelRead, dbmodel.LoseReply(), dbmodel.Fail("22012"))
		_, err = v.IDs(t.Context(), modelRead)
		assert.Equal(t, "22012", modelCode(err))

		r.On(modelRead, dbmodel.LoseReply())
		r.On("commit", dbmodel.LoseRequest())
		ids, err := v.IDs(t.Context(), modelRead)
		assert.NoError(t, err, "the caller knows of no transaction")
		assert.Equal(t, []int64{1}, ids)
	})
}

func TestHeldWriteThatIsLostAmongItsRows(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On(modelInsert, dbmodel.HangUpAfter(2))
		ids, err := v.IDs(t.Context(), "insert into items select generate_series(1, 3) returning id")
		require.NoError(t, err)
		assert.Equal(t, []int64{1, 2, 3}, ids)
		assert.Equal(t, ids, r.Items())
	})
}

func TestWriteBeyondTheHoldLimit(t *testing.T) {
	for name, c := range map[string]struct {
		at           string
		fault        dbmodel.Fault
		rows, stored int
		want         error
	}{
		"lost within the limit": {modelInsert, dbmodel.HangUpAfter(2), 10, 10, nil},
		"lost beyond it":        {modelInsert, dbmodel.HangUpAfter(9), 9, 0, failover.ErrReconnected},
		"the reply to commit":   {"commit", dbmodel.LoseReply(), 10, 10, nil},
		"commit is lost":        {"commit", dbmodel.LoseRequest(), 10, 0, failover.ErrReconnected},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				r.On(c.at, c.fault)
				ids, err := v.IDs(t.Context(), modelLarge)
				assert.ErrorIs(t, err, c.want)
				assert.Equal(t, c.want != nil, pool.SafeToRetry(err))
				assert.Equal(t, []int64{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}[:c.rows], ids)
				assert.Len(t, r.Items(), c.stored)
			})
		})
	}
}

func TestWhenInTxRunsAgain(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Plain} {
		modelpool.Views(t, name, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			ctx := t.Context()
			runs := func(after func(modelpool.Caller, error) error) (n int, err error) {
				err = v.InTx(ctx, func(tx modelpool.Caller) error { n++; return after(tx, modelAdd(ctx, tx, 1)) })
				return n, err
			}
			pass := func(_ modelpool.Caller, err error) error { return err }

			n, err := runs(func(modelpool.Caller, error) error { return errModelCaller })
			assert.ErrorIs(t, err, errModelCaller)
			assert.Equal(t, 1, n)

			r.On(modelInsert, dbmodel.Fail("40001").Times(20)...)
			n, err = runs(pass)
			assert.Equal(t, "40001", modelCode(err))
			assert.Equal(t, 20, n)

			r.On(modelInsert, dbmodel.Fail("23505"))
			n, err = runs(func(modelpool.Caller, error) error { return nil })
			assert.Error(t, err, "a failed transaction does not commit")
			assert.Equal(t, 1, n)
			require.Empty(t, r.Items())

			r.On(modelInsert, dbmodel.Fail("40P01"))
			r.On(modelRead, dbmodel.LoseReply())
			r.On("commit", dbmodel.Fail("40001"))
			n, err = runs(func(tx modelpool.Caller, err error) error {
				if err == nil {
					_, err = tx.IDs(t.Context(), modelRead)
				}
				if errors.Is(err, failover.ErrTxUnknown) {
					return fmt.Errorf("its cause is dropped: %s", err.Error())
				}
				return err
			})
			require.NoError(t, err)
			assert.Equal(t, 4, n)
			require.Equal(t, []int64{1}, r.Items())
		})
	}
}

func TestInTxDoesNotRunAgainAfterACommitStatement(t *testing.T) {
	for _, fault := range []dbmodel.Fault{dbmodel.LoseRequest(), dbmodel.Fail("40001")} {
		modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			ctx := t.Context()
			r.On(modelInsert, dbmodel.Fault{}, fault)
			err := v.InTx(ctx, func(tx modelpool.Caller) error {
				require.NoError(t, modelAdd(ctx, tx, 1))
				_, err := tx.Exec(ctx, "commit; begin")
				return cmp.Or(err, modelAdd(ctx, tx, 2))
			})
			assert.ErrorContains(t, err, "may have committed")
			assert.NotErrorIs(t, err, failover.ErrRolledBack)
			assert.Equal(t, []int64{1}, r.Items())
		})
	}
}

func TestInTxEndsWithItsContext(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On(modelInsert, dbmodel.Delay(time.Hour))
		began := time.Now()
		err := v.InTx(modelWithin(t, time.Second), func(tx modelpool.Caller) error { return modelAdd(context.Background(), tx, 1) })
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, time.Second, time.Since(began))
		assert.Empty(t, r.Items())
	})
}

func TestTransactionThatIsOver(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx := t.Context()
		tx := modelBegin(t, v.Conn)
		r.On(modelRead, dbmodel.LoseRequest())
		_, err := tx.IDs(ctx, modelRead)
		require.ErrorIs(t, err, failover.ErrRolledBack, "it never moves to another connection")
		assert.ErrorIs(t, modelAdd(ctx, tx.Caller, 2), failover.ErrRolledBack)
		assert.NoError(t, tx.Rollback())

		tx = modelBegin(t, v.Conn)
		_, err = tx.Exec(ctx, "rollback")
		require.NoError(t, err)
		assert.ErrorContains(t, modelAdd(ctx, tx.Caller, 2), "the transaction is over")
		assert.Error(t, tx.Commit())
		assert.Error(t, modelAdd(ctx, tx.Caller, 2))
		assert.Equal(t, 2, r.Ran(modelInsert))
		assert.Empty(t, r.Items())
	})
}

func TestSavepointsByStatement(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx := t.Context()
		r.On("commit", dbmodel.LoseRequest(), dbmodel.LoseReply())
		require.NoError(t, v.InTx(ctx, func(tx modelpool.Caller) error {
			_, err := tx.Exec(ctx, "insert into items values (1); savepoint a; insert into items values (2)")
			require.NoError(t, err)
			r.On(modelInsert, dbmodel.Fail("23505"))
			require.Error(t, modelAdd(ctx, tx, 3))
			_, err = tx.Exec(ctx, "rollback to savepoint a")
			return cmp.Or(err, modelAdd(ctx, tx, 4))
		}))
		assert.Equal(t, []int64{1, 4}, r.Items())
	})
}

func TestPinnedConnectionReportsEachLoss(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx := t.Context()
		conn, release := v.Pin()
		defer release()
		r.On(modelInsert, dbmodel.LoseReply())
		err := modelAdd(ctx, conn.Caller, 1)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.False(t, pool.SafeToRetry(err))
		r.On(modelRead, dbmodel.LoseReply())
		_, err = conn.IDs(ctx, modelRead)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		require.NoError(t, modelAdd(ctx, conn.Caller, 2))
		assert.Zero(t, r.Ran("begin"))

		tx := modelBegin(t, conn)
		r.On("commit", dbmodel.LoseReply())
		require.NoError(t, tx.Commit())
		err = modelAdd(ctx, conn.Caller, 3)
		assert.ErrorIs(t, err, failover.ErrReconnected, "its session state is gone")
		assert.True(t, pool.SafeToRetry(err))

		tx = modelBegin(t, conn)
		r.On("commit", dbmodel.LoseRequest())
		require.ErrorIs(t, tx.Commit(), failover.ErrRolledBack)
		require.NoError(t, modelAdd(ctx, conn.Caller, 4), "it has been told")

		r.On(modelInsert, dbmodel.Delay(time.Hour))
		require.ErrorIs(t, modelAdd(modelWithin(t, time.Second), conn.Caller, 5), context.DeadlineExceeded)
		assert.ErrorIs(t, conn.Ping(ctx), failover.ErrReconnected, "a cancel has closed it")
		assert.NoError(t, conn.Ping(ctx))
		assert.Equal(t, []int64{1, 2, 1, 4}, r.Items())
	})
}

func TestTransactionBegunByAStatement(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx := t.Context()
		conn, release := v.Pin()
		defer release()
		send := func(statement string) error { _, err := conn.Exec(ctx, statement); return err }

		require.NoError(t, send("begin"))
		r.On(modelInsert, dbmodel.LoseReply())
		require.ErrorIs(t, modelAdd(ctx, conn.Caller, 1), failover.ErrRolledBack)
		assert.ErrorIs(t, modelAdd(ctx, conn.Caller, 2), failover.ErrRolledBack, "it would commit by itself")
		require.NoError(t, send("rollback"))
		assert.Zero(t, r.Ran("rollback"))

		require.NoError(t, cmp.Or(send("begin"), modelAdd(ctx, conn.Caller, 3)))
		r.On("commit", dbmodel.LoseReply())
		err := send("commit")
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)

		require.NoError(t, cmp.Or(send("begin"), modelAdd(ctx, conn.Caller, 4)))
		release()
		require.NoError(t, modelAdd(ctx, v.Caller, 5), "a connection that is returned in a transaction is closed")
		assert.Equal(t, []int64{3, 5}, r.Items())
		assert.Error(t, modelAdd(ctx, conn.Caller, 6))
	})
}

func TestPanicInInTx(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		assert.PanicsWithValue(t, "in the function", func() {
			_ = v.InTx(t.Context(), func(tx modelpool.Caller) error {
				require.NoError(t, modelAdd(t.Context(), tx, 1))
				panic("in the function")
			})
		})
		assert.PanicsWithValue(t, modelpool.PanicOfValuer, func() {
			_ = v.InTx(t.Context(), func(tx modelpool.Caller) error {
				require.NoError(t, modelAdd(t.Context(), tx, 2))
				_, err := tx.IDs(t.Context(), modelpool.Insert+" returning id", modelpool.PanickingValuer{})
				return err
			})
		})
		assert.PanicsWithValue(t, modelpool.PanicOfValuer, func() { _, _ = v.Exec(t.Context(), modelpool.Insert, modelpool.PanickingValuer{}) })
		require.NoError(t, modelAdd(t.Context(), v.Caller, 3))
		assert.Equal(t, []int64{3}, r.Items())
	})
}
