package libpq

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"os"
	osexec "os/exec"
	"testing"
	"time"

	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// These are the differences that docs/migrating.md lists. Those of a lost connection are in
// faults_test.go, and the options that are refused are tested in package stdlib/pq.
func TestWhatDiffers(t *testing.T) {
	plain, ours := pair(t, "")
	ctx := h.Context(t)

	t.Run("a cancelled call has its context's error", func(t *testing.T) {
		cancelled := func(db *sql.DB) error {
			ctx, cancel := context.WithCancel(ctx)
			sleepers := func() int { return count(t, server(t).Observer(), "pg_stat_activity where wait_event = 'PgSleep'") }
			wait := h.Go(t, func() error { return db.QueryRowContext(ctx, "select pg_sleep($1)", 600).Scan(new(any)) })
			h.Eventually(t, "it runs", func() bool { return sleepers() == 1 })
			cancel()
			h.Eventually(t, "it has been stopped", func() bool { return sleepers() == 0 })
			return wait()
		}
		assert.Equal(t, "57014", code(t, cancelled(plain)))
		err := cancelled(ours)
		require.ErrorIs(t, err, context.Canceled)
		assert.Nil(t, pq.As(err))
	})

	t.Run("an error's text has no place in the query", func(t *testing.T) {
		_, err := plain.ExecContext(ctx, "select none_such")
		require.EqualError(t, err, `pq: column "none_such" does not exist at column 8 (42703)`)
		_, err = ours.ExecContext(ctx, "select none_such")
		require.EqualError(t, err, `pq: column "none_such" does not exist (42703)`)
	})

	t.Run("the server counts the arguments", func(t *testing.T) {
		for db, wantCommit := range map[*sql.DB]error{plain: nil, ours: pq.ErrInFailedTransaction} {
			tx := begin(t, db)
			_, err := tx.ExecContext(ctx, "select $1::int, $2::int", 1)
			require.Error(t, err)
			assert.Equal(t, db == ours, pq.As(err, "08P01") != nil)
			assert.Equal(t, wantCommit, tx.Commit())
		}
		_, err := ours.ExecContext(ctx, "select $1::text", "", `\`)
		require.ErrorContains(t, err, "takes 1 arguments, and got 2")
	})

	t.Run("a prepared statement is not kept on the server", func(t *testing.T) {
		for db, want := range map[*sql.DB]int{plain: 1, ours: 0} {
			var kept int
			stmt := prepare(t, begin(t, db), "select count(*) from pg_prepared_statements")
			require.NoError(t, stmt.QueryRowContext(ctx).Scan(&kept))
			assert.Equal(t, want, kept)
		}
	})

	t.Run("RowsAffected counts a MERGE, and is 0 for an empty text", func(t *testing.T) {
		merge := "merge into " + table(t, plain, "id int") + " using (select 1) s on false when not matched then insert values (1)"
		for db, want := range map[*sql.DB]int64{plain: 0, ours: 1} {
			merged, err := exec(t, db, merge).RowsAffected()
			require.NoError(t, err)
			assert.Equal(t, want, merged)
			_, err = exec(t, db, "").RowsAffected()
			assert.Equal(t, db == ours, err == nil)
		}
	})

	t.Run("a transaction follows default_transaction_read_only", func(t *testing.T) {
		plain, ours := pair(t, "default_transaction_read_only=on")
		assert.Equal(t, "off", ask[string](t, begin(t, plain), "show transaction_read_only"))
		assert.Equal(t, "on", ask[string](t, begin(t, ours), "show transaction_read_only"))
	})

	t.Run("PGTZ applies", func(t *testing.T) {
		t.Setenv("PGTZ", "Asia/Kathmandu")
		plain, ours := pair(t, "")
		assert.NotEqual(t, "Asia/Kathmandu", ask[string](t, plain, "show timezone"))
		assert.Equal(t, "Asia/Kathmandu", ask[string](t, ours, "show timezone"))
	})

	t.Run("Raw gives neither lib/pq's connection nor pgx's", func(t *testing.T) {
		conn, err := ours.Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		require.NoError(t, conn.Raw(func(raw any) error {
			assert.Panics(t, func() { pq.SetNoticeHandler(raw.(driver.Conn), nil) })
			return nil
		}))
		require.Error(t, pool.Raw(ctx, conn, func(driver.Conn) error { return nil }))
	})
}

// pq.EnableInfinityTs cannot be undone, so this test runs itself in a process of its own.
func TestEnableInfinityTsHasNoEffect(t *testing.T) {
	const variable = "STANDFAST_TEST_LIBPQ_SERVER"
	name := os.Getenv(variable)
	if name == "" {
		child := osexec.CommandContext(h.Context(t), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+at(server(t).Addr))
		out, err := child.CombinedOutput()
		require.NoError(t, err, "%s", out)
		assert.Contains(t, string(out), "--- PASS: "+t.Name())
		return
	}
	first, last := time.Date(1000, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(3000, 1, 1, 0, 0, 0, 0, time.UTC)
	pq.EnableInfinityTs(first, last)
	plain, ours := open(t, plainDriver, name), open(t, ourDriver, name)
	assert.Equal(t, last, ask[any](t, plain, "select 'infinity'::timestamp"))
	assert.Equal(t, []byte("infinity"), ask[any](t, ours, "select 'infinity'::timestamp"))
	assert.False(t, ask[bool](t, plain, "select isfinite($1::timestamp)", last))
	assert.True(t, ask[bool](t, ours, "select isfinite($1::timestamp)", last))
}
