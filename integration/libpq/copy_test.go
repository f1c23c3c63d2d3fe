package libpq

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
)

// filler makes a few thousand rows outgrow every buffer on their way.
var filler = strings.Repeat("x", 4000)

func prepare(t *testing.T, db caller, query string) *sql.Stmt {
	t.Helper()
	ctx, cancel := context.WithCancel(h.Context(t))
	defer cancel() // it is for the preparation alone
	stmt, err := db.PrepareContext(ctx, query)
	require.NoError(t, err)
	return stmt
}

func copyInto(name string) string {
	return pq.CopyIn(name, "id", "a") //nolint:staticcheck // programs still use it
}

// addRows adds those with the ids from first to last, and stops at an error.
func addRows(ctx context.Context, stmt *sql.Stmt, first, last int) (err error) {
	for id := first; id <= last && err == nil; id++ {
		_, err = stmt.ExecContext(ctx, id, filler)
	}
	return err
}

func count(t *testing.T, db caller, name string) int {
	t.Helper()
	return ask[int](t, db, "select count(*) from "+name)
}

func TestCopy(t *testing.T) {
	onEach(t, func(t *testing.T, db *sql.DB) {
		ctx := h.Context(t)
		newTable := func(t *testing.T) string { return table(t, db, "id int primary key, a text") }

		t.Run("is one statement, however many rows and notices it has", func(t *testing.T) {
			name, log := newTable(t), table(t, db, "id int")
			exec(t, db, strings.NewReplacer("NAME", name, "LOG", log).Replace(`
				create function NAME_row() returns trigger language plpgsql as $$ begin raise notice '%', new.a; return new; end $$;
				create function NAME_all() returns trigger language plpgsql as $$ begin insert into LOG values (1); return null; end $$;
				create trigger a before insert on NAME for each row execute function NAME_row();
				create trigger b after insert on NAME execute function NAME_all()`))
			tx := begin(t, db)
			stmt := prepare(t, tx, pq.CopyInSchema("public", name, "id", "a")) //nolint:staticcheck // programs still use it
			require.NoError(t, addRows(ctx, stmt, 1, 5000))
			result, err := stmt.ExecContext(ctx)
			require.NoError(t, err)
			copied, err := result.RowsAffected()
			require.NoError(t, err)
			assert.EqualValues(t, 5000, copied)
			require.Error(t, addRows(ctx, stmt, 0, 0))
			require.NoError(t, stmt.Close())
			assert.Zero(t, count(t, db, name))
			require.NoError(t, tx.Commit())
			assert.Equal(t, 5000, ask[int](t, db, "select count(*) from "+name+" where a = $1", filler))
			assert.Equal(t, 1, count(t, db, log))
		})

		t.Run("is completed by Close, with no rows too", func(t *testing.T) {
			name, tx := newTable(t), begin(t, db)
			for _, rows := range []int{0, 2} {
				stmt := prepare(t, tx, "/* by hand */ copy "+name+" from stdin")
				require.NoError(t, addRows(ctx, stmt, 1, rows))
				require.NoError(t, stmt.Close())
			}
			require.NoError(t, tx.Commit())
			assert.Equal(t, 2, count(t, db, name))
		})

		t.Run("is refused at Prepare", func(t *testing.T) {
			name := newTable(t)
			_, err := db.PrepareContext(ctx, copyInto(name))
			require.ErrorContains(t, err, "transaction")
			_, err = begin(t, db).PrepareContext(ctx, copyInto("none"))
			assert.Equal(t, "42P01", code(t, err))
			_, err = begin(t, db).PrepareContext(ctx, "copy "+name+" from stdin (format binary)")
			require.ErrorContains(t, err, "text")
			_, err = begin(t, db).PrepareContext(ctx, "copy "+name+" to stdout")
			require.ErrorContains(t, err, "not supported")
		})

		t.Run("does not hang if it is not prepared", func(t *testing.T) {
			for _, query := range []string{copyInto(newTable(t)), "select 1; " + copyInto(newTable(t))} {
				_, err := db.ExecContext(ctx, query)
				require.Error(t, err)
				require.NoError(t, ctx.Err())
			}
		})

		t.Run("reports a bad row while more are added", func(t *testing.T) {
			name, tx := newTable(t), begin(t, db)
			stmt := prepare(t, tx, copyInto(name))
			_, err := stmt.ExecContext(ctx, "one", "")
			require.NoError(t, err)
			assert.Equal(t, "22P02", code(t, addRows(ctx, stmt, 1, 1<<30)))
			_ = stmt.Close() // lib/pq repeats the error
			assert.Same(t, pq.ErrInFailedTransaction, tx.Commit())
			assert.Zero(t, count(t, db, name))
		})

		t.Run("fails as a whole, and a savepoint outlives that", func(t *testing.T) {
			name, tx := newTable(t), begin(t, db)
			exec(t, tx, "insert into "+name+" values (3); savepoint s")
			stmt := prepare(t, tx, copyInto(name))
			require.NoError(t, addRows(ctx, stmt, 1, 4))
			_, err := stmt.ExecContext(ctx)
			assert.Equal(t, "23505", code(t, err))
			exec(t, tx, "rollback to s")
			require.NoError(t, tx.Commit())
			assert.Equal(t, 1, count(t, db, name))
		})
	})
}

// lib/pq is left out: in these cases two of its goroutines race for the server's answer.
func TestAnOpenCopy(t *testing.T) {
	_, db := pair(t, "max_conns=1")
	ctx, name := h.Context(t), table(t, db, "id int primary key, a text")
	start := func(t *testing.T, in caller) *sql.Stmt {
		stmt := prepare(t, in, copyInto(name))
		require.NoError(t, addRows(ctx, stmt, 1, 100))
		t.Cleanup(func() { // which needs the pool's one connection
			var rows int
			assert.NoError(t, db.QueryRowContext(ctx, "select count(*) from "+name).Scan(&rows))
			assert.Zero(t, rows)
		})
		return stmt
	}

	t.Run("is not committed", func(t *testing.T) {
		tx := begin(t, db)
		start(t, tx)
		require.ErrorContains(t, tx.Commit(), "COPY was still open")
	})

	t.Run("refuses other calls, and is rolled back", func(t *testing.T) {
		tx := begin(t, db)
		start(t, tx)
		_, err := tx.ExecContext(ctx, "select 1")
		require.ErrorContains(t, err, "a COPY is open")
		require.NoError(t, tx.Rollback())
	})

	t.Run("ends with its transaction's context", func(t *testing.T) {
		txCtx, cancel := context.WithCancel(ctx)
		tx, err := db.BeginTx(txCtx, nil)
		require.NoError(t, err)
		start(t, tx)
		cancel()
		require.Error(t, tx.Commit())
	})

	t.Run("ends with its Conn", func(t *testing.T) {
		conn, err := db.Conn(ctx)
		require.NoError(t, err)
		exec(t, conn, "begin")
		start(t, conn)
		require.ErrorContains(t, conn.PingContext(ctx), "a COPY is open")
		require.NoError(t, conn.Close())
	})

	t.Run("cannot bring a commit of its own", func(t *testing.T) {
		_, err := begin(t, db).PrepareContext(ctx, copyInto(name)+"; commit")
		require.ErrorContains(t, err, "by itself")
	})

	for what, leave := range map[string]func(*testing.T, *sql.Stmt){
		"a Rollback": func(*testing.T, *sql.Stmt) {},
		"the deadline of a row": func(t *testing.T, stmt *sql.Stmt) {
			require.ErrorIs(t, addRows(h.Within(t, time.Second), stmt, 101, 1<<30), context.DeadlineExceeded)
		},
		"the deadline of its last Exec": func(t *testing.T, stmt *sql.Stmt) {
			_, err := stmt.ExecContext(h.Within(t, 200*time.Millisecond))
			require.ErrorIs(t, err, context.DeadlineExceeded)
		},
	} {
		t.Run("that waits for a lock ends with "+what, func(t *testing.T) {
			awaitWaiters := func(n int) {
				h.Eventually(t, fmt.Sprint(n, " wait for a lock"), func() bool {
					return count(t, server(t).Observer(), "pg_stat_activity where wait_event_type = 'Lock'") == n
				})
			}
			blocker := begin(t, server(t).Admin())
			exec(t, blocker, "insert into "+name+" values (1)")
			tx := begin(t, db)
			stmt := prepare(t, tx, copyInto(name))
			require.NoError(t, addRows(ctx, stmt, 1, 20))
			awaitWaiters(1)
			leave(t, stmt)
			require.NoError(t, tx.Rollback())
			awaitWaiters(0)
			require.NoError(t, blocker.Rollback())
			assert.Zero(t, count(t, db, name))
		})
	}
}
