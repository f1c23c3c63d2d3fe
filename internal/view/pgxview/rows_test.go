package pgxview_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

const (
	insert   = "insert into items"
	insertID = modelpool.Insert + " returning id"
	read     = "select id from items"
	three    = "insert into items select generate_series(1, 3)"
	// large has results beyond what is held in memory.
	large = "insert into items select generate_series(1, 10) returning id, big"
)

func requireCode(t *testing.T, code string, err error) {
	t.Helper()
	var server *pgconn.PgError
	require.ErrorAs(t, err, &server)
	require.Equal(t, code, server.Code)
}

func plainConn(t *testing.T, r *modelpool.Rig) *pgx.Conn {
	conn, err := pgx.ConnectConfig(t.Context(), r.PlainConfig())
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// describe returns all that a caller can learn from rows, and closes them.
func describe(t *testing.T, rows pgx.Rows) (seen []any) {
	for rows.Next() {
		values, err := rows.Values()
		require.NoError(t, err)
		var id int64
		dest := make([]any, len(values))
		dest[0] = &id
		require.NoError(t, rows.Scan(dest...))
		seen = append(seen, slices.Clone(rows.FieldDescriptions()), values, id)
		for _, raw := range rows.RawValues() {
			seen = append(seen, slices.Clone(raw))
		}
	}
	require.NoError(t, rows.Err())
	return append(seen, rows.CommandTag(), len(rows.FieldDescriptions()))
}

func TestResultsAreThoseOfThePlainDriver(t *testing.T) {
	const columns = "id, name, price, data, doc, note, mood, no_mood"
	binary := pgx.QueryResultFormats{pgx.BinaryFormatCode}
	for _, c := range []struct {
		query string
		args  []any
	}{
		{three + " returning " + columns, nil},
		{three + " returning id, name, data, note, mood", []any{binary}},
		{"insert into items select generate_series(1, 0) returning " + columns, nil},
		{"insert into items select generate_series(1, 2000) returning id, name", nil}, // more than the driver's buffer
		{"insert into items select generate_series(1, 9) returning id, big", nil},
		{three, nil},
		{"select " + columns + " from items", nil},
	} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			r.Exec(three)
			rows, err := plainConn(t, r).Query(t.Context(), c.query, c.args...)
			require.NoError(t, err)
			want := describe(t, rows)
			for _, name := range []string{modelpool.Once, modelpool.Plain} {
				rows, err = r.Pgx(name).Query(t.Context(), c.query, c.args...)
				require.NoError(t, err)
				assert.True(t, assert.ObjectsAreEqual(want, describe(t, rows)), "%s: %s", name, c.query)
				assert.Zero(t, r.InUse(), "the last row gives the connection back")
			}
		})
	}
}

func TestEachQueryModeWritesOnce(t *testing.T) {
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		modelpool.RunWith(t, alias.Pool{URL: "&default_query_exec_mode=" + mode, MaxConns: 1}, func(t *testing.T, r *modelpool.Rig) {
			r.On(insert, dbmodel.LoseReply())
			r.On("commit", dbmodel.LoseRequest(), dbmodel.LoseReply())
			var id int64
			require.NoError(t, r.Pgx(modelpool.Once).QueryRow(t.Context(), insertID, 7).Scan(&id), mode)
			assert.EqualValues(t, 7, id, mode)
			assert.Equal(t, []int64{7}, r.Items(), mode)
		})
	}
}

func TestHeldRowsNeedNoConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On("commit", dbmodel.LoseReply())
		rows, err := r.Pgx(modelpool.Once).Query(t.Context(), three+" returning id, name")
		require.NoError(t, err)
		assert.Len(t, r.Items(), 3, "it has committed")
		_, err = r.Pgx(modelpool.Once).Exec(t.Context(), "select price, data, doc from items")
		require.NoError(t, err)
		type item struct {
			ID   int64
			Name string
		}
		items, err := pgx.CollectRows(rows, pgx.RowToStructByName[item])
		require.NoError(t, err)
		assert.Equal(t, []item{{1, "item 1"}, {2, "item 2"}, {3, "item 3"}}, items)
	})
}

// wholeRow is a pgx.RowScanner.
type wholeRow struct {
	values []any
	err    error
}

func (w *wholeRow) ScanRow(rows pgx.Rows) error {
	w.values, _ = rows.Values()
	return w.err
}

func TestQueryRow(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Plain} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			ctx, db := t.Context(), r.Pgx(name)
			assert.ErrorIs(t, db.QueryRow(ctx, read).Scan(new(int)), pgx.ErrNoRows)
			assert.ErrorIs(t, db.QueryRow(ctx, modelpool.Insert, 1).Scan(), pgx.ErrNoRows)
			var row wholeRow
			require.NoError(t, db.QueryRow(ctx, insertID+", name", 2).Scan(&row))
			assert.Equal(t, []any{int64(2), "item 2"}, row.values)
			assert.ErrorIs(t, db.QueryRow(ctx, insertID, 3).Scan(&wholeRow{err: assert.AnError}), assert.AnError)
			assert.ErrorContains(t, db.QueryRow(ctx, "select data from items").Scan(new(pgtype.DriverBytes)), "DriverBytes")
			r.On(insert, dbmodel.Fail("23505"))
			requireCode(t, "23505", db.QueryRow(ctx, insertID, 4).Scan(new(int)))
			assert.Panics(t, func() { _ = db.QueryRow(ctx, insertID, 5).Scan(panickingScanner{}) })
			assert.Equal(t, []int64{1, 2, 3, 5}, r.Items())
		})
	}
}

type panickingScanner struct{}

func (panickingScanner) Scan(any) error { panic("in a Scanner") }

func TestCallersErrorEndsTheRowsAndNotTheWrite(t *testing.T) {
	for name, misuse := range map[string]func(pgx.Rows) error{
		"Scan":   func(rows pgx.Rows) error { return rows.Scan(new(bool), nil, nil) },
		"Values": func(rows pgx.Rows) error { _, err := rows.Values(); return err },
	} {
		for _, c := range []struct {
			last string
			skip int
		}{{"data", 0}, {"big", 0}, {"big", 9}} {
			t.Run(fmt.Sprint(name, c), func(t *testing.T) {
				modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
					rows, err := r.Pgx(modelpool.Once).Query(t.Context(), "insert into items select generate_series(1, 10) returning id, broken, "+c.last)
					require.NoError(t, err)
					for range c.skip + 1 {
						require.True(t, rows.Next())
					}
					err = misuse(rows)
					require.Error(t, err)
					assert.Zero(t, r.InUse())
					assert.Len(t, r.Items(), 10)
					assert.False(t, rows.Next())
					assert.Equal(t, err, rows.Err())
					assert.Equal(t, err, misuse(rows))
				})
			})
		}
	}
}

func TestLargeWriteCommitsWhenItsRowsAreClosed(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.Pgx(modelpool.Once)
		r.On("commit", dbmodel.Fail("23505"), dbmodel.LoseReply())
		requireCode(t, "23505", db.QueryRow(ctx, large).Scan(nil, nil))

		rows, err := db.Query(ctx, large)
		require.NoError(t, err)
		require.True(t, rows.Next())
		assert.Empty(t, r.Items())
		rows.Close()
		rows.Close()
		assert.NoError(t, rows.Err())
		assert.False(t, rows.Next())
		assert.Len(t, r.Items(), 10)
	})
}

func TestLargeWriteWhoseCallerLeavesAmongItsRows(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		rows, err := r.Pgx(modelpool.Once).Query(ctx, large)
		require.NoError(t, err)
		cancel()
		synctest.Wait()
		rows.Close()
		assert.ErrorIs(t, rows.Err(), context.Canceled)
		assert.Empty(t, r.Items())
	})
}

func TestRowsOfAFailedQueryCarryItsError(t *testing.T) {
	for _, name := range []string{modelpool.Once, modelpool.Plain} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			r.On("prepare "+insert, dbmodel.Fail("42601"))
			rows, err := r.Pgx(name).Query(t.Context(), insertID, 1)
			requireCode(t, "42601", err)
			assert.Zero(t, r.InUse())
			assert.False(t, rows.Next())
			assert.Equal(t, err, rows.Err())
			assert.Equal(t, err, rows.Scan(new(int)))
			_, valuesErr := rows.Values()
			assert.Equal(t, err, valuesErr)
			rows.Close()
		})
	}
}

func TestCopyFromIsNotMadeAgain(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), r.Pgx(modelpool.Once)
		r.On("copy", dbmodel.LoseReply())
		_, err := db.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{1}}))
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.False(t, pool.SafeToRetry(err))

		r.On("commit", dbmodel.LoseRequest())
		require.NoError(t, db.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
			n, err := tx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{2}, {3}}))
			assert.EqualValues(t, 2, n)
			return err
		}))
		assert.Equal(t, []int64{1, 2, 3}, r.Items())
	})
}

func TestErrLeavesHealthyRowsOpen(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.Exec(three)
		rows, err := r.Pgx(modelpool.Plain).Query(t.Context(), read)
		require.NoError(t, err)
		for id := range int64(3) {
			require.NoError(t, rows.Err())
			require.True(t, rows.Next())
			assert.Len(t, rows.RawValues(), 1, id)
		}
		rows.Close()
		assert.Zero(t, r.InUse())
	})
}
