package servers

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func padded(query string, bytes int) string { return query + " -- " + strings.Repeat("x", bytes) }

func TestPreparedStatements(t *testing.T) {
	t.Parallel()
	ctx, c := h.Context(t), mariadb.Start(t, testdb.Options{})
	node := c.Nodes[0]
	open := func(t *testing.T) *pool.DB {
		h.Eventually(t, "earlier statements are gone", func() bool { return counter(t, node, "Prepared_stmt_count") == 0 })
		return mariadb.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1})).DB("Slow")
	}
	prepare := func(t *testing.T, db *pool.DB, query string) *sql.Stmt {
		t.Helper()
		stmt, err := db.PrepareContext(ctx, query)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, stmt.Close()) })
		return stmt
	}
	ask := func(t *testing.T, stmt *sql.Stmt, arg int) (answer int) {
		t.Helper()
		require.NoError(t, stmt.QueryRowContext(ctx, arg).Scan(&answer))
		return answer
	}
	// The first counter includes those that the server makes by itself, to suit the arguments' types.
	prepares := func(t *testing.T) int {
		return counter(t, node, "Com_stmt_prepare") - counter(t, node, "Com_stmt_reprepare")
	}
	admin(t, node, "create procedure echo(n int) select n")

	for name, query := range map[string]string{
		"CALL": "call echo(?)", "SET": "set @n = ?", "DO": "do ?", "a long text": padded("select ?", 100<<10), "a very long text": padded("select ?", 2<<20),
	} {
		t.Run(name+" is prepared once", func(t *testing.T) {
			db := open(t)
			before := prepares(t)
			stmt := prepare(t, db, query)
			for i := range 3 {
				_, err := stmt.ExecContext(ctx, i)
				require.NoError(t, err)
				require.NoError(t, db.InTx(ctx, nil, func(tx *sql.Tx) error {
					rows, err := tx.StmtContext(ctx, stmt).QueryContext(ctx, i)
					if err != nil {
						return err
					}
					return rows.Close()
				}))
			}
			assert.Equal(t, 1, prepares(t)-before)
		})
	}

	t.Run("long texts do not pile up", func(t *testing.T) {
		db := open(t)
		ask(t, prepare(t, db, "select ?"), 1)
		for i := range 8 {
			assert.Equal(t, i, ask(t, prepare(t, db, padded(fmt.Sprint("select ? + ", i), 400<<10)), 0))
		}
		_, err := db.ExecContext(ctx, padded("select ?, 'not prepared by the caller'", 100<<10), 1)
		require.NoError(t, err)
		require.NoError(t, db.PingContext(ctx)) // the server does not acknowledge a close
		assert.Equal(t, 1+3, counter(t, node, "Prepared_stmt_count"), "the short one, the latest, and two that fit in 1 MiB")
	})

	t.Run("a procedure is replaced", func(t *testing.T) {
		admin(t, node, "create procedure scale(n int) select n * 2")
		stmt := prepare(t, open(t), "call scale(?)")
		assert.Equal(t, 2, ask(t, stmt, 1))
		admin(t, node, "drop procedure scale", "create procedure scale(n int) select cast(n * 3 as char)")
		assert.Equal(t, 3, ask(t, stmt, 1))
	})

	t.Run("a procedure changes the database", func(t *testing.T) {
		mariadb.SkipOnMySQL(t, "no procedure can run USE")
		admin(t, node, "create database annex", "grant all on annex.* to "+testdb.User,
			"create table annex.marks as select 2 as n", "create table marks as select 1 as n",
			"create procedure enter(name text) execute immediate concat('use ', name)")
		db := open(t)
		mark := prepare(t, db, "select n from marks where n > ?")
		assert.Equal(t, 1, ask(t, mark, 0))
		_, err := prepare(t, db, "call enter(?)").ExecContext(ctx, "annex")
		require.NoError(t, err)
		assert.Equal(t, 2, ask(t, mark, 0))
	})

	t.Run("a procedure that meets a stale statement is not run again", func(t *testing.T) {
		admin(t, node, "create table runs (n int)",
			"create procedure halfway(n int) begin insert into runs values (n); execute never_prepared; end")
		_, err := prepare(t, open(t), "call halfway(?)").ExecContext(ctx, 1)
		require.ErrorIs(t, err, &gomysql.MySQLError{Number: 1243})
		var runs int
		require.NoError(t, node.Admin().QueryRowContext(ctx, "select count(*) from runs").Scan(&runs))
		assert.Equal(t, 1, runs)
	})
}
