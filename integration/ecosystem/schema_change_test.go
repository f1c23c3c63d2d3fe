package ecosystem

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// codes is a table whose column another session changes between two calls.
type codes struct {
	*transcript
	admin *sql.DB
}

func (c codes) change(statements ...string) {
	for _, statement := range statements {
		_, err := c.admin.ExecContext(c.ctx, statement)
		require.NoError(c.t, err)
	}
}

func (c codes) makeVarchar() {
	c.change("delete from codes", c.Pick("alter table codes alter code type varchar(20)", "alter table codes modify code varchar(20)"))
}

func (c codes) stored() (all string) {
	query := c.Pick("select string_agg(code, ' ' order by code) from codes", "select group_concat(code order by code separator ' ') from codes")
	require.NoError(c.t, c.admin.QueryRowContext(c.ctx, query).Scan(&all))
	return all
}

// runOnce prepares a statement, runs it and closes it.
func (c codes) runOnce(on preparer, query string, arg any) {
	stmt, err := on.PrepareContext(c.ctx, c.sql(query))
	require.NoError(c.t, err)
	defer stmt.Close()
	c.ok(c.result(stmt.ExecContext(c.ctx, arg)))
}

func TestArgumentsAreNotConvertedThroughAColumnsFormerType(t *testing.T) {
	t.Parallel()
	const insert, remove = "insert into codes values (?)", "delete from codes where code = ?"
	h.Engines(t, func(t *testing.T, s h.Suite) {
		cluster := s.Start(t, testdb.Options{})
		scenario := func(name, columnType string, test func(*testing.T, codes, *sql.DB)) {
			t.Run(name, func(t *testing.T) {
				c := codes{newTranscript(t, s), cluster.Nodes[0].Admin()}
				c.change("drop table if exists codes", "create table codes (code "+columnType+")")
				test(t, c, s.Open(t, h.Config(alias.Pool{URL: cluster.URL(), MaxConns: 2})).DB("Slow").DB)
			})
		}

		scenario("a statement that is prepared for each call", "int", func(t *testing.T, c codes, db *sql.DB) {
			c.ok(c.exec(db, insert, "7"))
			c.runOnce(db, insert, "7")
			c.makeVarchar()
			c.runOnce(db, insert, "007")
			tx, err := db.BeginTx(c.ctx, nil)
			require.NoError(t, err)
			c.runOnce(tx, insert, "07")
			require.NoError(t, tx.Commit())
			assert.Equal(t, "007 07", c.stored())
		})
		scenario("a statement whose table is gone", "int", func(t *testing.T, c codes, db *sql.DB) {
			c.runOnce(db, insert, 7)
			c.change("drop table codes")
			_, err := db.PrepareContext(c.ctx, c.sql(insert))
			assert.ErrorContains(t, err, "exist")
		})
		if s.Engine == dsn.Postgres { // in the rest pgx itself keeps the former type
			return
		}

		scenario("a string", "int", func(t *testing.T, c codes, db *sql.DB) {
			c.ok(c.exec(db, remove, "7"))
			c.ok(c.exec(db, insert, "7"))
			c.makeVarchar()
			c.change("insert into codes values ('7'), ('07'), ('007')")
			c.ok(c.exec(db, remove, "007"))
			assert.Equal(t, "07 7", c.stored())
			c.ok(c.exec(db, insert, "007"))
			assert.Equal(t, "007 07 7", c.stored())
		})
		scenario("a number", "date", func(t *testing.T, c codes, db *sql.DB) {
			c.ok(c.exec(db, insert, 20240101))
			c.makeVarchar()
			c.ok(c.exec(db, insert, 20240102))
			assert.Equal(t, "20240102", c.stored())
		})
		scenario("a string for a statement that is kept", "int", func(t *testing.T, c codes, db *sql.DB) {
			stmt, err := db.PrepareContext(c.ctx, insert)
			require.NoError(t, err)
			defer stmt.Close()
			c.ok(c.result(stmt.ExecContext(c.ctx, "7")))
			c.makeVarchar()
			c.ok(c.result(stmt.ExecContext(c.ctx, "007")))
			assert.Equal(t, "007", c.stored())
		})
		scenario("a number for a statement that another connection has prepared", "date", func(t *testing.T, c codes, db *sql.DB) {
			tx, err := db.BeginTx(c.ctx, nil)
			require.NoError(t, err)
			c.runOnce(tx, insert, 20240101)
			require.NoError(t, tx.Commit())
			c.makeVarchar()

			tx, err = db.BeginTx(c.ctx, nil) // it takes the connection that has the old statement
			require.NoError(t, err)
			stmt, err := db.PrepareContext(c.ctx, insert)
			require.NoError(t, err)
			defer stmt.Close()
			c.ok(c.result(tx.StmtContext(c.ctx, stmt).ExecContext(c.ctx, 20240102)))
			require.NoError(t, tx.Commit())
			assert.Equal(t, "20240102", c.stored())
		})
	})
}
