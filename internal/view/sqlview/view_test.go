package sqlview_test

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

const (
	insert = "insert into items"
	// large has results beyond what is held in memory.
	large = "insert into items select generate_series(1, 10) returning id, big"
)

func requireCode(t *testing.T, code string, err error) {
	t.Helper()
	var server *pgconn.PgError
	require.ErrorAs(t, err, &server)
	require.Equal(t, code, server.Code)
}

// describe returns all that a caller can learn from rows, and closes them.
func describe(t *testing.T, rows *sql.Rows) (seen []any) {
	defer rows.Close()
	types, err := rows.ColumnTypes()
	require.NoError(t, err)
	for _, c := range types {
		seen = append(seen, c.Name(), c.DatabaseTypeName(), c.ScanType(), fmt.Sprint(c.Length()), fmt.Sprint(c.Nullable()), fmt.Sprint(c.DecimalSize()))
	}
	for rows.Next() {
		values, dest := make([]any, len(types)), make([]any, len(types))
		for i := range dest {
			dest[i] = &values[i]
		}
		require.NoError(t, rows.Scan(dest...))
		seen = append(seen, values)
	}
	assert.False(t, rows.NextResultSet())
	require.NoError(t, rows.Err())
	return seen
}

func TestResultsAreThoseOfThePlainDriver(t *testing.T) {
	const columns = " returning id, name, price, data, doc, note, mood"
	for _, query := range []string{
		"insert into items select generate_series(1, 3)" + columns,
		"insert into items select generate_series(1, 0)" + columns,
		"insert into items select generate_series(1, 9)" + columns + ", big",
		"insert into items values (1)",
	} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			plain := stdlib.OpenDB(*r.PlainConfig())
			defer plain.Close()
			rows, err := plain.QueryContext(t.Context(), query)
			require.NoError(t, err)
			want := describe(t, rows)
			for _, name := range []string{modelpool.Once, modelpool.Plain} {
				rows, err = r.DB(name).QueryContext(t.Context(), query)
				require.NoError(t, err)
				assert.True(t, assert.ObjectsAreEqual(want, describe(t, rows)), "%s: %s", name, query)
			}
		})
	}
}

func TestHeldRowsHaveCommittedAndKeepTheirBytes(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		// So many rows pass through the driver's buffer several times.
		const count = 2000
		rows, err := r.DB(modelpool.Once).QueryContext(t.Context(), fmt.Sprintf("insert into items select generate_series(1, %d) returning data, doc", count))
		require.NoError(t, err)
		defer rows.Close()
		assert.Len(t, r.Items(), count)
		r.Down()
		id := 0
		for rows.Next() {
			id++
			var data, doc sql.RawBytes
			require.NoError(t, rows.Scan(&data, &doc))
			require.Equal(t, bytes.Repeat([]byte{byte(id)}, 4), []byte(data))
			require.Equal(t, fmt.Sprintf(`{"id":%d}`, id), string(doc))
		}
		assert.NoError(t, rows.Err(), "they need no connection")
		assert.Equal(t, count, id)
	})
}

func TestClosingEarlyStillCommits(t *testing.T) {
	for query, storedBefore := range map[string]int{"insert into items select generate_series(1, 10) returning id, data": 10, large: 0} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			rows, err := r.DB(modelpool.Once).QueryContext(t.Context(), query)
			require.NoError(t, err)
			require.True(t, rows.Next())
			assert.Len(t, r.Items(), storedBefore)
			r.On("commit", dbmodel.LoseReply().Times(1-storedBefore/10)...)
			assert.Error(t, rows.Scan(new(int), new(int)), "an error of the caller's own")
			require.NoError(t, rows.Close())
			assert.Len(t, r.Items(), 10)
		})
	}
}

func TestErrorOfTheCommitAfterALargeResult(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		db := r.DB(modelpool.Once)
		r.On("commit", dbmodel.Fail("23505").Times(2)...)
		requireCode(t, "23505", db.QueryRowContext(t.Context(), large).Scan(new(int), new([]byte)))

		rows, err := db.QueryContext(t.Context(), large)
		require.NoError(t, err)
		for rows.Next() {
			require.Empty(t, r.Items())
		}
		requireCode(t, "23505", rows.Err())
		assert.Empty(t, r.Items())
	})
}

func TestStatementWorksAcrossLosses(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		r.On("prepare "+insert, dbmodel.LoseRequest())
		stmt, err := r.DB(modelpool.Once).PrepareContext(ctx, modelpool.Insert+" returning id")
		require.NoError(t, err)
		defer stmt.Close()
		var want []int64
		for id, fault := range []dbmodel.Fault{dbmodel.LoseRequest(), dbmodel.LoseReply(), dbmodel.LoseReply().Then(r.FailOver)} {
			r.On("commit", fault, dbmodel.Fault{})
			var got int64
			require.NoError(t, stmt.QueryRowContext(ctx, id).Scan(&got))
			assert.EqualValues(t, id, got)
			_, err = stmt.ExecContext(ctx, id)
			require.NoError(t, err)
			want = append(want, got, got)
		}
		assert.Equal(t, want, r.Items())
	})
}

func TestWhenAStatementIsCheckedWithTheServer(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.DB(modelpool.Plain)
		prepares := func() int { return r.Ran("prepare " + insert) }
		stmt, err := db.PrepareContext(ctx, modelpool.Insert)
		require.NoError(t, err)
		defer stmt.Close()
		_, err = stmt.ExecContext(ctx, 1)
		require.NoError(t, err)
		before := prepares()
		_, err = stmt.ExecContext(ctx, 2)
		require.NoError(t, err)
		assert.Equal(t, before, prepares(), "a call costs no further round trip")
		_, err = stmt.ExecContext(ctx, 1, 2)
		assert.ErrorContains(t, err, "expected 1 arguments")

		r.On("prepare "+insert, dbmodel.Fail("42P01"), dbmodel.Fail("42P01"), dbmodel.LoseReply())
		_, err = db.PrepareContext(ctx, modelpool.Insert)
		requireCode(t, "42P01", err)
		_, err = stmt.ExecContext(ctx, 3)
		requireCode(t, "42P01", err)
		_, err = db.PrepareContext(ctx, modelpool.Insert)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.True(t, pool.SafeToRetry(err))
		assert.Equal(t, []int64{1, 2}, r.Items())
	})
}

func TestLostCallIsNotOneThatDatabaseSQLWouldRepeat(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On(insert, dbmodel.LoseReply())
		_, err := r.DB(modelpool.Plain).ExecContext(t.Context(), modelpool.Insert, 1)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.NotErrorIs(t, err, driver.ErrBadConn)
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestEveryCallReportsThatItGotNoConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.DB(modelpool.Once)
		stmt, err := db.PrepareContext(ctx, modelpool.Insert)
		require.NoError(t, err)
		defer stmt.Close()
		for name, call := range map[string]func() error{
			"exec":    func() error { _, err := db.ExecContext(ctx, modelpool.Insert, 1); return err },
			"query":   func() error { return db.QueryRowContext(ctx, "select id from items").Err() },
			"prepare": func() error { _, err := db.PrepareContext(ctx, modelpool.Insert); return err },
			"stmt":    func() error { _, err := stmt.ExecContext(ctx, 1); return err },
			"begin":   func() error { _, err := db.BeginTx(ctx, nil); return err },
			"conn":    func() error { _, err := db.Conn(ctx); return err },
			"ping":    func() error { return db.PingContext(ctx) },
		} {
			require.NoError(t, db.PingContext(ctx)) // database/sql then has one of its connections to reuse
			holder, err := r.Pgx(modelpool.Plain).Acquire(ctx)
			require.NoError(t, err)
			before := r.Stats(modelpool.Once).Timeouts
			err = call()
			holder.Release()
			assert.ErrorIs(t, err, pool.ErrBusy, name)
			assert.True(t, pool.SafeToRetry(err), name)
			assert.Equal(t, before+1, r.Stats(modelpool.Once).Timeouts, "%s waits once", name)
		}
	})
}

func TestRawConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.DB(modelpool.Once)
		conn, err := db.Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		r.On(insert, dbmodel.LoseReply())
		err = pool.Raw(ctx, conn, func(raw driver.Conn) error {
			_, err := raw.(*stdlib.Conn).Conn().Exec(ctx, modelpool.Insert, 1)
			return err
		})
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.Equal(t, []int64{1}, r.Items())

		assert.ErrorIs(t, pool.Raw(ctx, conn, func(driver.Conn) error { return driver.ErrBadConn }), driver.ErrBadConn)
		assert.ErrorIs(t, conn.PingContext(ctx), sql.ErrConnDone)
		logins := r.Ran("login")
		require.NoError(t, db.PingContext(ctx))
		assert.Equal(t, logins+1, r.Ran("login"), "the rejected connection was closed")
	})
}

func TestRowsOfATransactionThatIsLost(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		tx, err := r.DB(modelpool.Once).BeginTx(ctx, nil)
		require.NoError(t, err)
		r.On(insert, dbmodel.HangUpAfter(2))
		rows, err := tx.QueryContext(ctx, "insert into items select generate_series(1, 3) returning id")
		require.NoError(t, err)
		count := 0
		for rows.Next() {
			count++
		}
		assert.Equal(t, 2, count)
		assert.ErrorIs(t, rows.Err(), failover.ErrRolledBack)
		assert.ErrorIs(t, tx.Commit(), failover.ErrRolledBack)
		assert.ErrorIs(t, tx.Rollback(), sql.ErrTxDone)
	})
}

func TestSecondTransactionOnAConnectionIsRefused(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		conn, err := r.DB(modelpool.Once).Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		tx, err := conn.BeginTx(ctx, nil)
		require.NoError(t, err)
		_, err = conn.BeginTx(ctx, nil)
		assert.ErrorContains(t, err, "already open")
		_, err = tx.ExecContext(ctx, modelpool.Insert, 1)
		require.NoError(t, err)
		require.NoError(t, tx.Commit())
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestValuerThatPanicsInAQuery(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.DB(modelpool.Once)
		query := modelpool.Insert + " returning id"
		assert.PanicsWithValue(t, modelpool.PanicOfValuer, func() { db.QueryRowContext(ctx, query, modelpool.PanickingValuer{}) })
		var queryErr error
		assert.PanicsWithValue(t, modelpool.PanicOfValuer, func() {
			_ = db.InTx(ctx, nil, func(tx *sql.Tx) error {
				queryErr = tx.QueryRowContext(ctx, query, modelpool.PanickingValuer{}).Err()
				return nil
			})
		})
		assert.Error(t, queryErr, "InTx raises the panic when the function has returned")
		assert.Empty(t, r.Items())
	})
}

func TestErrorsOfARawCall(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx := t.Context()
		conn, err := r.DB(modelpool.Plain).Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		insertOn := func(raw driver.Conn) error {
			_, err := raw.(*stdlib.Conn).Conn().Exec(ctx, modelpool.Insert, 1)
			return err
		}
		r.On(insert, dbmodel.LoseReply())
		err = pool.Raw(ctx, conn, func(raw driver.Conn) error {
			require.Error(t, insertOn(raw))
			return driver.ErrBadConn
		})
		assert.ErrorIs(t, err, failover.ErrReconnected, "the driver's word for a loss is no rejection")

		require.NoError(t, conn.PingContext(ctx))
		r.Promote()
		assert.ErrorIs(t, pool.Raw(ctx, conn, insertOn), failover.ErrReconnected, "a demoted primary has rejected it")
	})
}

func TestKnownStatementsAreBounded(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.DB(modelpool.Plain)
		stmt, err := db.PrepareContext(ctx, modelpool.Insert)
		require.NoError(t, err)
		defer stmt.Close()
		for i := range 1024 {
			other, err := db.PrepareContext(ctx, fmt.Sprint("notify c", i))
			require.NoError(t, err)
			require.NoError(t, other.Close())
		}
		r.On("prepare "+insert, dbmodel.Fail("42P01"))
		_, err = stmt.ExecContext(ctx, 1, 2) // database/sql would refuse the arguments of a known one
		requireCode(t, "42P01", err)
	})
}
