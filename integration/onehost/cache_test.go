package onehost

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestStatementCache(t *testing.T) {
	t.Parallel()
	s := h.Suite{Engine: dsn.MySQL}
	ctx, c := h.Context(t), s.Start(t, testdb.Options{Nodes: 2})
	node := c.Nodes[0]
	admin := func(t *testing.T, statements ...string) {
		t.Helper()
		for _, statement := range statements {
			_, err := node.Admin().ExecContext(ctx, statement)
			require.NoError(t, err)
		}
	}
	status := func(t *testing.T, name string) (n int) {
		t.Helper()
		require.NoError(t, node.Admin().QueryRowContext(ctx, "show global status like '"+name+"'").Scan(new(string), &n))
		return n
	}
	open := func(t *testing.T, p alias.Pool, query string) h.View {
		h.Eventually(t, "earlier statements are gone", func() bool { return status(t, "Prepared_stmt_count") == 0 })
		p.URL, p.MaxConns = c.URL()+query, max(p.MaxConns, 1)
		return s.Open(t, h.Config(p)).View("Slow")
	}
	ask := func(t *testing.T, c h.Caller, query string, args ...any) int64 {
		t.Helper()
		n, err := c.Int(ctx, query, args...)
		require.NoError(t, err)
		return n
	}

	// MySQL 8 caches only the statements that the caller has prepared.
	onlyPrepared := s.OnMySQL() && !testdb.MySQLVersion().Before(8, 0, 0)
	askCached := func(t *testing.T, conn *sql.Conn, query string, arg int) (n int) {
		t.Helper()
		if !onlyPrepared {
			require.NoError(t, conn.QueryRowContext(ctx, query, arg).Scan(&n))
			return n
		}
		stmt, err := conn.PrepareContext(ctx, query)
		require.NoError(t, err)
		defer stmt.Close()
		require.NoError(t, stmt.QueryRowContext(ctx, arg).Scan(&n))
		return n
	}
	connect := func(t *testing.T, v h.View) *sql.Conn {
		conn, err := v.DB.Conn(ctx)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, conn.Close()) })
		return conn
	}

	for size, prepares := range map[int]int{32: 1, 0: 10} {
		if onlyPrepared {
			prepares = 10
		}
		t.Run(fmt.Sprint("size ", size), func(t *testing.T) {
			v := open(t, alias.Pool{StatementCache: &size}, "")
			before := status(t, "Com_stmt_prepare")
			for i := range 10 {
				require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
					assert.EqualValues(t, i+1, ask(t, tx, "-- name: Next :one\nselect ? + 1", i))
					return nil
				}))
			}
			assert.Equal(t, prepares, status(t, "Com_stmt_prepare")-before)
		})
	}

	// MySQL 8 would turn a string into the type that an earlier call has passed.
	t.Run("an argument changes its type", func(t *testing.T) {
		admin(t, "create table codes (code varchar(9))", "insert into codes values ('1'), ('a'), ('b')")
		v := open(t, alias.Pool{}, "")
		const matches = "select count(*) from codes where code = ?"
		for _, other := range []any{1, uint64(1), 1.0, true} {
			assert.EqualValues(t, 1, ask(t, v.Caller, matches, other))
			assert.EqualValues(t, 1, ask(t, v.Caller, matches, "a"), "after %T", other)

			var echo string
			require.NoError(t, v.DB.QueryRowContext(ctx, "select ?", other).Scan(&echo))
			require.NoError(t, v.DB.QueryRowContext(ctx, "select ?", "007").Scan(&echo))
			assert.Equal(t, "007", echo, "after %T", other)
		}

		stmt, err := v.DB.PrepareContext(ctx, "select ?")
		require.NoError(t, err)
		defer stmt.Close()
		for _, arg := range []any{0.5, int64(1<<53 + 1), "007", 0.5} {
			var echo string
			require.NoError(t, stmt.QueryRowContext(ctx, arg).Scan(&echo))
			assert.Equal(t, fmt.Sprint(arg), echo)
		}
	})

	t.Run("it is bounded", func(t *testing.T) {
		conn := connect(t, open(t, alias.Pool{StatementCache: new(3)}, ""))
		for i := range 20 {
			assert.EqualValues(t, i+1, askCached(t, conn, fmt.Sprint("select ? + ", i), 1))
		}
		assert.Equal(t, 3, status(t, "Prepared_stmt_count"))
	})

	t.Run("another session changes the schema", func(t *testing.T) {
		v := open(t, alias.Pool{}, "")
		read := func() (shape string, err error) {
			rows, err := v.DB.QueryContext(ctx, "select * from shapes where a = ?", 1)
			if err != nil {
				return "", err
			}
			defer rows.Close()
			types, _ := rows.ColumnTypes()
			require.True(t, rows.Next())
			values := make([]any, len(types))
			for i := range values {
				values[i] = new(sql.NullString)
			}
			require.NoError(t, rows.Scan(values...))
			for i, column := range types {
				shape += fmt.Sprintf("%s %s=%s;", column.Name(), column.DatabaseTypeName(), values[i].(*sql.NullString).String)
			}
			return shape, nil
		}
		for _, step := range [][2]string{
			{"create table shapes (a int); insert into shapes values (1)", "a INT=1;"},
			{"alter table shapes add b int default 7", "a INT=1;b INT=7;"},
			{"alter table shapes modify b varchar(9)", "a INT=1;b VARCHAR=7;"},
			{"alter table shapes change b c varchar(9)", "a INT=1;c VARCHAR=7;"},
			{"drop table shapes", ""},
			{"create table shapes (z varchar(1), a int); insert into shapes values ('x', 1)", "z VARCHAR=x;a INT=1;"},
		} {
			admin(t, strings.Split(step[0], ";")...)
			for range 2 {
				shape, err := read()
				assert.Equal(t, step[1] == "", err != nil, "%s: %v", step[0], err)
				assert.Equal(t, step[1], shape, step[0])
			}
		}
	})

	t.Run("USE and SET", func(t *testing.T) {
		admin(t, "create database annex", "grant all on annex.* to app@'%'",
			"create table annex.marks (n int)", "insert into annex.marks values (2)", "create table marks (n int)", "insert into marks values (1)")
		conn := pin(t, open(t, alias.Pool{}, "?multiStatements=true"), 1)[0]
		const query = "select n from marks where n > ?"
		for _, step := range []struct {
			statement string
			want      int64
		}{{"do 0", 1}, {"USE annex", 2}, {"/* back */ use shop", 1}, {"select 1; use annex", 2}, {"/*! use shop */", 1}} {
			require.NoError(t, conn.Exec(ctx, step.statement))
			assert.Equal(t, step.want, ask(t, conn.Caller, query, 0), step.statement)
		}
		assert.EqualValues(t, 1, ask(t, conn.Caller, "select ? || 2", 1))
		require.NoError(t, conn.Exec(ctx, "set sql_mode = 'PIPES_AS_CONCAT'"))
		assert.EqualValues(t, 12, ask(t, conn.Caller, "select ? || 2", 1))
	})

	t.Run("the server's limit", func(t *testing.T) {
		v := open(t, alias.Pool{MaxConns: 3}, "")
		admin(t, "set global max_prepared_stmt_count = 4")
		defer admin(t, "set global max_prepared_stmt_count = default")
		conns := []*sql.Conn{connect(t, v), connect(t, v), connect(t, v)}
		for i := range 4 {
			askCached(t, conns[i%2], fmt.Sprint("select ? + ", i), 1)
		}
		require.Equal(t, 4, status(t, "Prepared_stmt_count"), "two other connections hold them all")
		for i := range 30 {
			assert.EqualValues(t, i+2, askCached(t, conns[(i+2)%3], fmt.Sprint("select ? + ", i), 2))
		}
		h.Eventually(t, "other clients have the room again", func() bool { return status(t, "Prepared_stmt_count") == 0 })

		admin(t, "set global max_prepared_stmt_count = 0")
		_, err := conns[0].ExecContext(ctx, "select ?", 1)
		assert.ErrorContains(t, err, "1461")
	})

	t.Run("a failover", func(t *testing.T) {
		v := open(t, alias.Pool{}, "")
		stmt, err := v.DB.PrepareContext(ctx, "insert into items values (?)")
		require.NoError(t, err)
		defer stmt.Close()
		insert := func(ctx context.Context, id int) {
			_, err := stmt.ExecContext(ctx, id)
			require.NoError(t, err)
			require.NoError(t, v.Insert(ctx, int64(-id)))
		}
		insert(ctx, 1)
		require.NoError(t, c.WaitReplicated(ctx))
		node.Kill()
		require.NoError(t, c.Nodes[1].Promote(ctx))
		insert(ctx, 2)
		assert.Equal(t, 4, h.Count(t, c.Nodes[1]))
	})
}
