package ecosystem

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"iter"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/seed"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

var programs = flag.Uint64("programs", 20, "how many random programs run on each engine")

// TestRandomPrograms runs each program on the plain driver, and on each kind of alias.
// Results, errors and what another session finds stored must be the same.
func TestRandomPrograms(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		// This session is older than any program's defaults.
		admin, err := c.Nodes[0].Admin().Conn(t.Context())
		require.NoError(t, err)
		defer admin.Close()
		_, err = admin.ExecContext(h.Context(t), s.Pick("set lock_timeout = '10s'", "set lock_wait_timeout = 10"))
		require.NoError(t, err)

		for n := range *programs {
			t.Run(fmt.Sprint(n), func(t *testing.T) {
				p := generator{s, seed.Rand(t, n)}.program()
				t.Logf("options %s, and defaults:\n%s", p.options, strings.Join(p.defaults, "\n"))
				for _, statement := range p.defaults {
					_, err := admin.ExecContext(h.Context(t), statement)
					require.NoError(t, err, statement)
				}
				reference := openReference(t, s, withOptions(c.Nodes[0].DriverDSN(), p.options))
				want := p.run(runner{transcript: newTranscript(t, s), db: reference, admin: admin, preparesEachRun: true})
				for name, a := range map[string]alias.Alias{
					"default": {Pool: "main"}, "exactly_once": {Pool: "main", ExactlyOnce: true}, "transaction_replay": {Pool: "main", TransactionReplay: true},
				} {
					t.Run(name, func(t *testing.T) {
						svc := s.Open(t, alias.Config{
							Pools:   map[string]alias.Pool{"main": {URL: c.URL() + "?" + p.options, MaxConns: 1}},
							Aliases: map[string]alias.Alias{"Codes": a},
						})
						sameLines(t, want, p.run(runner{transcript: newTranscript(t, s), db: svc.DB("Codes").DB, admin: admin}))
						assert.Zero(t, svc.Alias("Codes").Lost, "no error was taken for a lost connection")
					})
				}
			})
		}
	})
}

// openReference opens the plain driver, on one connection. On MySQL and MariaDB it undoes the
// defaults under which the driver loses acknowledged writes, as its user would have to.
func openReference(t *testing.T, s h.Suite, source string) *sql.DB {
	db, err := sql.Open(s.Pick("pgx", "mysql"), source)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	db.SetMaxOpenConns(1)
	if s.Engine == dsn.MySQL {
		for _, statement := range []string{"set autocommit = 1, completion_type = 0", "commit"} {
			_, err := db.ExecContext(h.Context(t), statement)
			require.NoError(t, err)
		}
	}
	return db
}

// runner is one side of the comparison.
type runner struct {
	*transcript
	db    *sql.DB
	admin *sql.Conn
	// preparesEachRun is for the plain driver, whose statement on MySQL converts an argument to
	// the type of the one before.
	preparesEachRun bool
}

func (p program) run(r runner) []string {
	for _, s := range p.steps {
		for _, ddl := range s.ddl {
			_, err := r.admin.ExecContext(r.ctx, ddl)
			r.note(ddl, err == nil) // the text of its error may name a temporary table
		}
		if s.ending == noTransaction {
			r.makeCalls(r.db, s.calls)
		} else {
			r.transact(s)
		}
		_ = r.rows(r.admin.QueryContext(r.ctx, r.Pick("select codes::text from codes order by id", "select id, hex(concat(code)) from codes order by id")))
	}
	return r.lines
}

func (r runner) transact(s step) {
	tx, err := r.db.BeginTx(r.ctx, nil)
	r.ok(err)
	r.makeCalls(tx, s.calls)
	if s.ending == commit {
		r.note("commit", tx.Commit())
	} else {
		r.note("rollback", tx.Rollback())
	}
}

type preparer interface {
	querier
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

// makeCalls leaves each error in the transcript. It goes on, unless that has spoilt the transaction.
func (r runner) makeCalls(on preparer, calls []call) {
	_, inTx := on.(*sql.Tx)
	for _, c := range calls {
		for err := range r.runs(on, c) {
			if err != nil && inTx && r.Engine == dsn.Postgres {
				return
			}
		}
	}
}

// runs makes a call with each of its arguments, and yields the errors.
func (r runner) runs(on preparer, c call) iter.Seq[error] {
	return func(yield func(error) bool) {
		var stmt *sql.Stmt
		for _, arg := range c.args {
			if c.prepared && (stmt == nil || r.preparesEachRun && r.OnMySQL()) {
				var err error
				stmt, err = on.PrepareContext(r.ctx, r.sql(c.text))
				r.ok(err)
				defer stmt.Close()
			}
			r.note(c.text, c.prepared, fmt.Sprintf("with %#v", arg))
			if !yield(r.runOnce(on, stmt, c, arg)) {
				return
			}
		}
	}
}

// runOnce uses stmt if that is not nil.
func (r runner) runOnce(on preparer, stmt *sql.Stmt, c call, arg any) error {
	switch {
	case stmt != nil && c.returnsRows:
		return r.rowsOrError(stmt.QueryContext(r.ctx, arg))
	case stmt != nil:
		return r.result(stmt.ExecContext(r.ctx, arg))
	case c.returnsRows:
		return r.rowsOrError(on.QueryContext(r.ctx, r.sql(c.text), arg))
	}
	return r.result(on.ExecContext(r.ctx, r.sql(c.text), arg))
}

// rowsOrError notes only the error of a query that fails. Under exactly_once that of a write
// comes from Query, and not from Next.
func (r runner) rowsOrError(rows *sql.Rows, err error) error {
	before := len(r.lines)
	if err = r.rows(rows, err); err != nil {
		r.lines = r.lines[:before]
		r.note(err)
	}
	return err
}
