package pgxview_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

func batchOf(statements ...string) *pgx.Batch {
	b := new(pgx.Batch)
	for _, statement := range statements {
		b.Queue(statement)
	}
	return b
}

const (
	add1 = "insert into items values (1) returning id"
	add2 = "insert into items values (2) returning id"
	add3 = "insert into items values (3) returning id"
)

func TestEachCutOfABatch(t *testing.T) {
	for _, at := range []string{"begin", "prepare " + add2, add1, add2, read, dbmodel.Marker, "commit"} {
		for _, fault := range []dbmodel.Fault{dbmodel.LoseRequest(), dbmodel.LoseReply()} {
			t.Run(at, func(t *testing.T) {
				modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
					var seen []any
					b := batchOf(add1, add2, add3, read)
					b.QueuedQueries[0].Exec(func(tag pgconn.CommandTag) error { seen = append(seen, tag.String()); return nil })
					b.QueuedQueries[1].QueryRow(func(row pgx.Row) error {
						var id int64
						err := row.Scan(&id)
						seen = append(seen, id)
						return err
					})
					b.QueuedQueries[3].Query(func(rows pgx.Rows) error {
						ids, err := pgx.CollectRows(rows, pgx.RowTo[int64])
						seen = append(seen, ids)
						return err
					})
					r.On(at, fault)
					require.NoError(t, r.Pgx(modelpool.Once).SendBatch(t.Context(), b).Close())
					assert.Equal(t, []any{"INSERT 0 1", int64(2), []int64{1, 2, 3}}, seen, "each callback runs once")
					assert.Equal(t, []int64{1, 2, 3}, r.Items())
				})
			})
		}
	}
}

func TestBatchThatIsReadByHand(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Plain} {
		for _, first := range []string{three + " returning id", large} {
			modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
				results := r.Pgx(name).SendBatch(t.Context(), batchOf(first, add1, add2, add3))
				rows, err := results.Query()
				require.NoError(t, err)
				require.True(t, rows.Next())
				rows.Close()
				tag, err := results.Exec()
				require.NoError(t, err)
				assert.Equal(t, "INSERT 0 1", tag.String())
				var id int64
				require.NoError(t, results.QueryRow().Scan(&id))
				assert.EqualValues(t, 2, id)
				assert.Nil(t, results.Tx())
				assert.Equal(t, 1, r.InUse())

				require.NoError(t, results.Close())
				assert.Zero(t, r.InUse())
				items := r.Items()
				assert.Equal(t, []int64{1, 2, 3}, items[len(items)-3:])
				assert.NoError(t, results.Close())
				_, err = results.Exec()
				assert.Error(t, err)
				_, err = results.Query()
				assert.Error(t, err)
			})
		}
	}
}

func TestErrorInTheMiddleOfABatch(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Plain} {
		for _, first := range []string{add1, large} {
			modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
				r.On(add2, dbmodel.Fail("23505"))
				results := r.Pgx(name).SendBatch(t.Context(), batchOf(first, add2, add3))
				_, err := results.Exec()
				require.NoError(t, err, "the results before it can be read")
				requireCode(t, "23505", results.QueryRow().Scan(nil))
				_, err = results.Exec()
				requireCode(t, "23505", err)
				requireCode(t, "23505", results.Close())
				requireCode(t, "23505", results.Close())
				assert.Empty(t, r.Items())
				assert.Zero(t, r.Ran(add3))
				assert.EqualValues(t, 1, r.Registry.Stats().Pools[0].Hosts[0].Dials)
			})
		}
	}
}

func TestBatchWhoseCommitFails(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		db := r.Pgx(modelpool.Once)
		r.On("commit", dbmodel.Fail("23505").Times(2)...)
		requireCode(t, "23505", db.SendBatch(t.Context(), batchOf(add1)).Close())
		requireCode(t, "23505", db.SendBatch(t.Context(), batchOf(large)).Close())
		assert.Empty(t, r.Items())

		r.On("commit", dbmodel.LoseReply().Then(func() { r.Exec("truncate standfast_commits") }))
		results := db.SendBatch(t.Context(), batchOf(add1))
		assert.Zero(t, r.InUse())
		_, err := results.Exec()
		assert.ErrorIs(t, err, failover.ErrTxUnknown, "results that may not stand are not shown")
		assert.ErrorIs(t, results.Close(), failover.ErrTxUnknown)
	})
}

func TestCallbackThatFailsOrPanics(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		db, later := r.Pgx(modelpool.Once), false
		b := batchOf(add1, add2)
		b.QueuedQueries[0].Exec(func(pgconn.CommandTag) error { return assert.AnError })
		b.QueuedQueries[1].Exec(func(pgconn.CommandTag) error { later = true; return nil })
		assert.ErrorIs(t, db.SendBatch(t.Context(), b).Close(), assert.AnError)
		assert.False(t, later)
		assert.Equal(t, []int64{1, 2}, r.Items(), "as with the plain driver")
	})
	for _, c := range []struct {
		alias, statement string
		stored           int
	}{{modelpool.Once, add1, 1}, {modelpool.Once, large, 0}, {modelpool.Plain, add1, 1}} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			b := batchOf(c.statement)
			b.QueuedQueries[0].QueryRow(func(pgx.Row) error { panic("in a callback") })
			results := r.Pgx(c.alias).SendBatch(t.Context(), b)
			assert.PanicsWithValue(t, "in a callback", func() { _ = results.Close() })
			assert.Zero(t, r.InUse())
			assert.Len(t, r.Items(), c.stored)
			assert.Equal(t, c.alias == modelpool.Once && c.stored == 1, results.Close() == nil, "only a held batch is known to have ended well")
		})
	}
}

func TestCallbackSeesItsContextsError(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var seen error
		b := batchOf(add1)
		b.QueuedQueries[0].Fn = func(results pgx.BatchResults) error { _, seen = results.Exec(); return seen }
		r.On(add1, dbmodel.Delay(time.Hour))
		assert.ErrorIs(t, r.Pgx(modelpool.Plain).SendBatch(ctx, b).Close(), context.DeadlineExceeded)
		assert.ErrorIs(t, seen, context.DeadlineExceeded)
	})
}

func TestBatchesThatAreNotMadeAgain(t *testing.T) {
	for _, c := range []struct {
		alias, first, second string
		safe                 bool
	}{
		{modelpool.Plain, add1, add2, false},
		{modelpool.Reads, read, add2, false},
		{modelpool.Once, "set search_path = a", add2, false},
		{modelpool.Once, large, add2, true},
	} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			r.On(add2, dbmodel.HangUpAfter(0))
			results := r.Pgx(c.alias).SendBatch(t.Context(), batchOf(c.first, c.second))
			_, err := results.Exec()
			require.NoError(t, err, c.first)
			err = results.QueryRow().Scan(nil)
			assert.ErrorIs(t, err, failover.ErrReconnected, c.first)
			assert.Equal(t, c.safe, pool.SafeToRetry(err), c.first)
			assert.Zero(t, r.InUse(), "a loss ends the batch")
			_, execErr := results.Exec()
			_, queryErr := results.Query()
			assert.Equal(t, []error{err, err, err}, []error{execErr, queryErr, results.Close()})
			assert.Equal(t, 1, r.Ran(add2))
		})
	}
}

func TestBatchOfReadsIsRepeated(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.Exec(three)
		var seen [][]int64
		b := batchOf(read, read)
		for _, q := range b.QueuedQueries {
			q.Query(func(rows pgx.Rows) error {
				ids, err := pgx.CollectRows(rows, pgx.RowTo[int64])
				seen = append(seen, ids)
				return err
			})
		}
		r.On(read, dbmodel.LoseReply())
		require.NoError(t, r.Pgx(modelpool.Reads).SendBatch(t.Context(), b).Close())
		assert.Equal(t, [][]int64{{1, 2, 3}, {1, 2, 3}}, seen)
		assert.Equal(t, []string{"begin read only"}, r.Log("begin"))

		r.On(read, dbmodel.LoseReply())
		err := r.Pgx(modelpool.Reads).SendBatch(t.Context(), batchOf(read, "select add_item(4)")).Close()
		assert.ErrorIs(t, err, failover.ErrReconnected, "the repeat is refused, and the caller gets the first error")
		assert.Equal(t, []int64{1, 2, 3, 4}, r.Items())
	})
}

func beginning(statements ...string) *pgx.Batch {
	b := new(pgx.Batch)
	b.BeginTx(pgx.TxOptions{})
	for _, statement := range statements {
		b.Queue(statement)
	}
	return b
}

func TestBatchThatBeginsATransaction(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.Pgx(modelpool.Once)
		for _, c := range []struct {
			fault dbmodel.Fault
			want  error
		}{{dbmodel.LoseRequest(), failover.ErrRolledBack}, {dbmodel.LoseReply(), nil}} {
			results := db.SendBatch(ctx, beginning(add1))
			require.NoError(t, results.Close())
			assert.Equal(t, 1, r.InUse(), "the transaction has the connection")
			_, err := results.Tx().Exec(ctx, add2)
			require.NoError(t, err)
			r.On("commit", c.fault)
			assert.ErrorIs(t, results.Tx().Commit(ctx), c.want)
			assert.Zero(t, r.InUse())
		}
		assert.Equal(t, []int64{1, 2}, r.Items())

		r.On(add1, dbmodel.LoseReply())
		results := db.SendBatch(ctx, beginning(add1))
		assert.ErrorIs(t, results.Close(), failover.ErrRolledBack)
		_ = results.Tx().Rollback(ctx)
		assert.Zero(t, r.InUse())

		results = db.SendBatch(ctx, beginning(add3, "commit"))
		require.NoError(t, results.Close())
		assert.Zero(t, r.InUse(), "it has ended its transaction too")
		assert.ErrorIs(t, results.Tx().Commit(ctx), pgx.ErrTxClosed)
		assert.Equal(t, []int64{1, 2, 3}, r.Items())
	})
}

func TestCallbackThatRollsBackTheTransactionOfItsBatch(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		var results pgx.BatchResults
		b := beginning()
		b.Queue(add1).Exec(func(pgconn.CommandTag) error { return results.Tx().Rollback(t.Context()) })
		results = r.Pgx(modelpool.Plain).SendBatch(t.Context(), b)
		assert.Error(t, results.Close(), "the connection is busy")
		assert.Empty(t, r.Items())
	})
}

func TestBatchThatCannotBegin(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.Pgx(modelpool.Once)
		r.On("create table", dbmodel.Fail("42501"))
		assert.ErrorContains(t, db.SendBatch(ctx, beginning(add1)).Close(), "exactly_once needs the table")
		require.NoError(t, db.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
			assert.ErrorContains(t, tx.SendBatch(ctx, beginning(add1)).Close(), "already open")
			return tx.SendBatch(ctx, batchOf(add2)).Close()
		}))
		assert.Equal(t, []int64{2}, r.Items())
	})
}

func TestCallbackCannotSayThatACommittedBatchHadNoEffect(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		var batch pgx.Batch
		batch.Queue(modelpool.Insert, 1).Exec(func(pgconn.CommandTag) error { return pool.ErrBusy })
		err := r.Pgx(modelpool.Once).SendBatch(t.Context(), &batch).Close()
		assert.ErrorIs(t, err, pool.ErrBusy)
		assert.False(t, pool.SafeToRetry(err))
		assert.Len(t, r.Items(), 1)
	})
}

func TestRowsOfAReleasedConnectionShowNothingOfIt(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.Exec("insert into items values (1)")
		conn, err := r.Pgx(modelpool.Plain).Acquire(t.Context())
		require.NoError(t, err)
		var batch pgx.Batch
		batch.Queue("select id from items")
		rows, err := conn.SendBatch(t.Context(), &batch).Query()
		require.NoError(t, err)
		require.True(t, rows.Next())
		conn.Release()
		assert.Nil(t, rows.RawValues())
		assert.Nil(t, rows.FieldDescriptions())
		assert.ErrorContains(t, rows.Err(), "released")
	})
}

func TestBatchThatWasNotSentHasItsErrorEverywhere(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		conn, err := r.Pgx(modelpool.Plain).Acquire(t.Context())
		require.NoError(t, err)
		conn.Release()
		results := conn.SendBatch(t.Context(), beginning(add1))
		require.NotNil(t, results.Tx(), "as with the plain driver")
		assert.Error(t, results.Tx().Commit(t.Context()))
		_, err = results.Exec()
		assert.ErrorContains(t, err, "released")
	})
}

func TestHeldBatchNeedsNoConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On("commit", dbmodel.LoseReply())
		results := r.Pgx(modelpool.Once).SendBatch(t.Context(), batchOf(add1, add2))
		assert.Error(t, results.QueryRow().Scan(new(bool)))
		_, err := results.Exec()
		assert.Error(t, err, "the first error ends the batch, as in pgx")
		assert.Error(t, results.Close())
		assert.Equal(t, []int64{1, 2}, r.Items())
	})
}

func TestErrorInAHeldResultEndsThoseThatStream(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		results := r.Pgx(modelpool.Once).SendBatch(t.Context(), batchOf(add1, large, add2))
		scanErr := results.QueryRow().Scan(new(bool))
		require.Error(t, scanErr)
		for range 2 {
			_, err := results.Exec()
			assert.Equal(t, scanErr, err)
		}
		assert.Equal(t, scanErr, results.Close())
	})
}

func TestRowsOfABatchKeepTheirColumnsAndTheirOutcome(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Plain} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			r.On(add2, dbmodel.Fail("23505"))
			results := r.Pgx(name).SendBatch(t.Context(), batchOf(add1, "select name from items", add2))
			rows, err := results.Query()
			require.NoError(t, err)
			items, err := pgx.CollectRows(rows, pgx.RowToMap)
			require.NoError(t, err)
			assert.Equal(t, []map[string]any{{"id": int64(1)}}, items)
			requireCode(t, "23505", results.Close())
			assert.NoError(t, rows.Err())
		})
	}
}

func TestCallbacksErrorIsNotHiddenByALaterStatements(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		b := batchOf(large, add2)
		b.QueuedQueries[0].Fn = func(pgx.BatchResults) error { return assert.AnError }
		r.On(add2, dbmodel.Fail("23505"))
		assert.ErrorIs(t, r.Pgx(modelpool.Once).SendBatch(t.Context(), b).Close(), assert.AnError)
		assert.Empty(t, r.Items())
	})
}

func TestLargeBatchThatIsLostAfterItsLastResultFails(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		results := r.Pgx(modelpool.Once).SendBatch(t.Context(), batchOf(large, add2))
		for range 2 {
			_, err := results.Exec()
			require.NoError(t, err)
		}
		r.FailOver()
		time.Sleep(time.Minute) // the pool finds the new writer, and aborts the connection
		assert.ErrorIs(t, results.Close(), failover.ErrReconnected)
		assert.Empty(t, r.Items())
	})
}
