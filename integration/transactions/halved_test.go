package transactions

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// procedures are for MariaDB and MySQL, by name. Most end the transaction of their caller.
var procedures = map[string]string{
	"resignals":            "declare exit handler for sqlexception begin rollback; resignal; end; signal sqlstate '45000'",
	"rolls_back":           "rollback",
	"restarts":             "rollback; start transaction",
	"restarts_and_fails":   "rollback; start transaction; signal sqlstate '45000'",
	"reads_and_rolls_back": "select 1; rollback",
	"reads_and_fails":      "select 1; rollback; signal sqlstate '45000'",
	"hides_a_deadlock":     "declare continue handler for sqlexception begin end; " + raiseFirst + "; " + raiseSecond,
	"hides_and_commits":    "declare continue handler for sqlexception begin end; " + raiseFirst + "; " + raiseSecond + "; commit",
	"hides_and_goes_on":    "declare continue handler for sqlexception begin end; " + raiseFirst + "; " + raiseSecond + "; " + raiseFirst,
	"toggles_and_collides": "set autocommit = 0; set autocommit = 1; set autocommit = 0; " + raiseFirst + "; " + raiseSecond,
	"commits":              "commit",
	"commits_and_begins":   "commit; start transaction",
	"commits_and_collides": "commit; start transaction; " + raiseFirst + "; " + raiseSecond,
	"collides":             raiseFirst + "; " + raiseSecond,
	"selects":              "select 1",
	"fails":                "signal sqlstate '45000'",
}

func (r *rig) addProcedures(t *testing.T) {
	t.Helper()
	if r.postgres() {
		r.admin(t, "create procedure selects() language sql as 'select 1'")
		return
	}
	for name, body := range procedures {
		r.admin(t, "create procedure "+name+"() sql security invoker begin "+body+"; end")
	}
}

// call is one way to send a statement whose result does not matter.
type call struct {
	name string
	send func(s *scene, c h.Caller, statement string) error
}

var (
	byExec  = call{"exec", func(s *scene, c h.Caller, statement string) error { return c.Exec(s.ctx, statement) }}
	byQuery = call{"query", func(s *scene, c h.Caller, statement string) error {
		_, err := c.Int(s.ctx, statement)
		return err
	}}
)

// holders are the ways to hold a transaction. Each runs fn in one and commits.
var holders = map[string]func(s *scene, fn func(h.Caller)) error{
	"InTx": func(s *scene, fn func(h.Caller)) error {
		return s.InTx(s.ctx, func(tx h.Caller) error { fn(tx); return nil })
	},
	"Begin": func(s *scene, fn func(h.Caller)) error {
		tx, err := s.Begin(s.ctx)
		require.NoError(s.t, err)
		defer func() { _ = tx.Rollback() }()
		fn(tx.Caller)
		return tx.Commit()
	},
}

// A caller who ignores every error must not be left with only the writes that
// came after a rollback.
func TestRollbackUnderTheCaller(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		r.addProcedures(t)
		statements := append([]string{"rollback", "rollback and chain", "rollback; begin", "select 1; rollback"}, pick(r,
			[]string{"abort", "select 1/0"},
			append([]string{
				"call resignals()", "call rolls_back()", "call restarts()", "call restarts_and_fails()",
				"call reads_and_rolls_back()", "call reads_and_fails()",
				"/*!rollback*/", "rollback; begin; select * from missing",
			}, onlyMariaDB("execute immediate 'rollback'", "begin not atomic rollback; end")...))...)
		for _, statement := range statements {
			for name, hold := range holders {
				// PostgreSQL prepares a query, and so takes only one statement.
				for _, by := range pick(r, []call{byExec}, []call{byExec, byQuery}) {
					r.run(t, statement+"/"+name+"/"+by.name, func(t *testing.T, s *scene) {
						err := hold(s, func(tx h.Caller) {
							require.NoError(t, s.hit(tx, 1))
							_ = by.send(s, tx, statement)
							_ = s.hit(tx, 2)
						})
						assert.Error(t, err)
						assert.Empty(t, s.stored())
					})
				}
			}
		}

		r.run(t, "as the last statement", func(t *testing.T, s *scene) {
			_, err := s.count(func(tx h.Caller, _ int) error {
				return errors.Join(s.hit(tx, 1), tx.Exec(s.ctx, r.Pick("rollback", "call rolls_back()")))
			})
			assert.Error(t, err, "the write is lost")
			assert.Empty(t, s.stored())
		})

		// PostgreSQL answers the commit of a failed transaction with a rollback, and no error.
		for _, statement := range pick(r, []string{"commit", "commit and chain"}, nil) {
			r.run(t, statement+" after an error", func(t *testing.T, s *scene) {
				assert.Error(t, holders["InTx"](s, func(tx h.Caller) {
					require.NoError(t, s.hit(tx, 1))
					require.Error(t, tx.Exec(s.ctx, "select 1/0"))
					_ = tx.Exec(s.ctx, statement)
					_ = s.hit(tx, 2)
				}))
				assert.Empty(t, s.stored())
			})
		}

		if r.Native {
			for name, statements := range map[string][]string{"in a batch": {"rollback"}, "in a batch that begins anew": {"rollback", "begin"}} {
				r.run(t, name, func(t *testing.T, s *scene) {
					assert.Error(t, s.Pgx.InTx(s.ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
						_, _ = tx.Exec(s.ctx, "insert into hits values (1)")
						_ = tx.SendBatch(s.ctx, batch(statements...)).Close()
						_, _ = tx.Exec(s.ctx, "insert into hits values (2)")
						return nil
					}))
					assert.Empty(t, s.stored())
				})
			}
		}
	})
}

func batch(statements ...string) *pgx.Batch {
	var b pgx.Batch
	for _, statement := range statements {
		b.Queue(statement)
	}
	return &b
}

func TestStatementsThatLeaveTheTransactionWhole(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		r.addProcedures(t)
		for _, statements := range append([][]string{
			{"call selects()"},
			{"savepoint a", "insert into hits values (9)", "rollback to savepoint a"},
			{"savepoint b; insert into hits values (9); rollback to b"},
			{"savepoint c", "call selects()", "insert into hits values (9)", "rollback to c", "release savepoint c"},
			{"select 'a; rollback; commit'"},
			{"create table made (id int)", "alter table made add n int", "drop table made"},
			{"create temporary table scratch (id int)"},
			{"commit"},
			{"commit and chain"},
		}, pick(r, [][]string{{"do $$ begin perform 1; end $$"}}, [][]string{{"truncate table items"}, {"lock tables hits write", "unlock tables"}})...) {
			r.run(t, statements[0], func(t *testing.T, s *scene) {
				runs, err := s.count(func(tx h.Caller, _ int) error {
					err := s.hit(tx, 1)
					for _, statement := range statements {
						err = errors.Join(err, tx.Exec(s.ctx, statement))
					}
					return errors.Join(err, s.hit(tx, 2))
				})
				require.NoError(t, err)
				assert.Equal(t, 1, runs)
				assert.Equal(t, []int{1, 2}, s.stored())
			})
		}
		if r.postgres() {
			return
		}

		for _, statement := range []string{"call fails()", "call missing()", "insert into counters values (0, 0)", "not sql", "create table hits (id int)"} {
			r.run(t, "an ignored error of "+statement, func(t *testing.T, s *scene) {
				require.NoError(t, s.InTx(s.ctx, func(tx h.Caller) error {
					require.NoError(t, s.hit(tx, 1))
					require.Error(t, tx.Exec(s.ctx, statement))
					return s.hit(tx, 2)
				}))
				assert.Equal(t, []int{1, 2}, s.stored())
			})
		}

		r.run(t, "what a statement leaves for one with a semicolon in a string", func(t *testing.T, s *scene) {
			require.NoError(t, s.InTx(s.ctx, func(tx h.Caller) error {
				require.NoError(t, tx.Exec(s.ctx, "insert into hits values (1), (2), (3)"))
				added, err := tx.Int(s.ctx, `select row_count() from dual where ';' <> '\\'`)
				assert.EqualValues(t, 3, added)
				return err
			}))
		})

		r.run(t, "what a call leaves for the next statement", func(t *testing.T, s *scene) {
			r.admin(t, "create procedure adds() insert into hits values (1), (2), (3)")
			require.NoError(t, s.InTx(s.ctx, func(tx h.Caller) error {
				require.NoError(t, tx.Exec(s.ctx, "call adds()"))
				added, err := tx.Int(s.ctx, "select row_count()")
				assert.EqualValues(t, 3, added)
				return err
			}))
		})
	})
}

func TestIgnoredDeadlock(t *testing.T) {
	t.Parallel()
	r := start(t, mariadb, testdb.Options{})
	r.addProcedures(t)
	for _, c := range []struct {
		by        call
		statement string
	}{
		{byExec, raiseSecond},
		{byExec, "call collides()"},
		{byExec, "call hides_a_deadlock()"},
		{byExec, "call hides_and_commits()"},
		{byExec, "call hides_and_goes_on()"},
		{byExec, "select 1; " + raiseSecond},
		{byQuery, "select 1; " + raiseSecond},
		{byQuery, "select n from counters order by id for update"},
	} {
		collide := func(s *scene, tx h.Caller) {
			s.rival()
			require.NoError(s.t, tx.Exec(s.ctx, raiseFirst))
			_ = c.by.send(s, tx, c.statement)
		}
		name := c.statement + "/" + c.by.name

		r.run(t, name+"/InTx", func(t *testing.T, s *scene) {
			_, err := s.count(func(tx h.Caller, run int) error {
				require.NoError(t, s.hit(tx, 1))
				if run == 1 {
					collide(s, tx)
				}
				_ = s.hit(tx, 2)
				return nil
			})
			if err != nil {
				assert.Empty(t, s.stored(), "%v", err)
			} else {
				assert.Equal(t, []int{1, 2}, s.stored())
			}
		})

		for _, opening := range []string{"begin", "set autocommit = 0"} {
			for _, end := range []string{"rollback", "commit"} {
				r.run(t, name+"/"+opening+" and "+end, func(t *testing.T, s *scene) {
					conn := s.pin()
					require.NoError(t, conn.Exec(s.ctx, opening))
					require.NoError(t, s.hit(conn.Caller, 1))
					collide(s, conn.Caller)
					_ = s.hit(conn.Caller, 2)
					err := conn.Exec(s.ctx, end)
					assert.Equal(t, end == "commit", err != nil, "%v", err)
					assert.Empty(t, s.stored())

					require.NoError(t, s.hit(conn.Caller, 3), "the connection is usable again")
					require.NoError(t, conn.Exec(s.ctx, "commit"))
					assert.Contains(t, s.stored(), 3)
				})
			}
		}
	}
}

func TestIgnoredLockTimeout(t *testing.T) {
	t.Parallel()
	for setting, want := range map[string][]int{"ON": nil, "OFF": {1, 2}} {
		t.Run("innodb_rollback_on_timeout="+setting, func(t *testing.T) {
			r := start(t, mariadb, testdb.Options{Settings: map[string]string{"innodb_rollback_on_timeout": setting}})
			r.addProcedures(t)
			for _, statement := range []string{raiseSecond, "call collides()"} {
				t.Run(statement, func(t *testing.T) {
					s := r.open(t, alias.Pool{URL: "innodb_lock_wait_timeout=0"})
					s.holdSecond()
					err := holders["Begin"](s, func(tx h.Caller) {
						require.NoError(t, s.hit(tx, 1))
						require.ErrorContains(t, tx.Exec(s.ctx, statement), "1205")
						_ = s.hit(tx, 2)
					})
					assert.Equal(t, want == nil, err != nil, "%v", err)
					assert.Equal(t, want, s.stored())
				})
			}
		})
	}
}
