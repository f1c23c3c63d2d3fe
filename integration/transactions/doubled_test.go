package transactions

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// committers returns statements that commit the open transaction.
func (r *rig) committers() []string {
	return append([]string{"commit", "commit and chain", "commit; begin", "select 1; commit", "update counters set n = 0; commit"}, pick(r,
		[]string{"end", "select 1; end; begin"},
		append([]string{
			"call commits()", "call commits_and_begins()", "start transaction", "truncate table items", "analyze table items", "/*!commit*/",
			h.Flavour("create or replace table made (id int)", "create table if not exists made (id int)"),
			h.Flavour("execute immediate 'commit'", "prepare ending from 'commit'; execute ending"),
		}, onlyMariaDB("begin not atomic commit; start transaction; end", "set statement max_statement_time = 60 for truncate table items")...))...)
}

// conflict fails as a transaction does that should be run again.
func (r *rig) conflict() string {
	return r.Pick("do $$ begin raise serialization_failure; end $$", "signal sqlstate '40001' set mysql_errno = 1213")
}

// mayHaveCommitted checks that err leaves the outcome open, and that the one row is stored once.
func (s *scene) mayHaveCommitted(err error) {
	s.t.Helper()
	assert.ErrorIs(s.t, err, failover.ErrTxUnknown)
	assert.ErrorContains(s.t, err, "may have committed")
	assert.False(s.t, pool.SafeToRetry(err))
	assert.Equal(s.t, []int{1}, s.stored())
}

func TestInTxThatHasCommittedIsNotRunAgain(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		r.addProcedures(t)
		once := func(name string, fail func(s *scene, tx h.Caller) error) {
			r.run(t, name, func(t *testing.T, s *scene) {
				runs, err := s.count(func(tx h.Caller, run int) error {
					if err := s.hit(tx, 1); err != nil || run > 1 {
						return err
					}
					return fail(s, tx)
				})
				require.Error(t, err)
				assert.NotContains(t, err.Error(), "start the transaction again")
				assert.Equal(t, 1, runs)
				assert.Equal(t, []int{1}, s.stored())
			})
		}
		for _, statement := range r.committers() {
			once(statement+"/then a conflict", func(s *scene, tx h.Caller) error {
				require.NoError(s.t, tx.Exec(s.ctx, statement))
				return tx.Exec(s.ctx, r.conflict())
			})
			once(statement+"/then a loss", func(s *scene, tx h.Caller) error {
				require.NoError(s.t, tx.Exec(s.ctx, statement))
				s.proxy.CutAll()
				return tx.Exec(s.ctx, "select 1")
			})
		}
		once("a commit and a conflict in one call", func(s *scene, tx h.Caller) error {
			return tx.Exec(s.ctx, "commit; begin; "+r.conflict())
		})
		if !r.postgres() {
			once("a procedure that commits and then deadlocks", func(s *scene, tx h.Caller) error {
				s.rival()
				return tx.Exec(s.ctx, "call commits_and_collides()")
			})
			once("a procedure that commits by setting autocommit and then deadlocks", func(s *scene, tx h.Caller) error {
				s.rival()
				return tx.Exec(s.ctx, "call toggles_and_collides()")
			})
			once("DDL that fails, and then a loss", func(s *scene, tx h.Caller) error {
				require.Error(s.t, tx.Exec(s.ctx, "create table hits (id int)"))
				s.proxy.CutAll()
				return tx.Exec(s.ctx, "select 1")
			})
		}
	})
}

func TestLostReplyToAStatementThatCommits(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		r.addProcedures(t)
		for _, statement := range r.committers() {
			r.run(t, statement+"/InTx", func(t *testing.T, s *scene) {
				runs, err := s.count(func(tx h.Caller, run int) error {
					if err := s.hit(tx, 1); err != nil || run > 1 {
						return err
					}
					s.proxy.LoseReply(statement)
					return tx.Exec(s.ctx, statement)
				})
				s.mayHaveCommitted(err)
				assert.Equal(t, 1, runs)
			})
		}

		if r.OnMySQL() { // or the session would be in no transaction after XA PREPARE
			r.admin(t, "/*!80029 set global xa_detach_on_prepare = off */")
		}
		const insert = "insert into hits values (1)"
		for _, statements := range append([][]string{
			{"begin", insert + "; commit"},
			{"begin", insert, "commit and chain"},
		}, pick(r, nil, [][]string{
			{"xa start 'a'", insert, "xa end 'a'", "xa prepare 'a'", "xa commit 'a'"},
			{"xa start 'b'", insert, "xa end 'b'", "xa commit 'b' one phase"},
			{"set autocommit = 0", insert, "set autocommit = 1"},
			{"begin", insert, "call commits()"},
		})...) {
			last := statements[len(statements)-1]
			r.run(t, last+"/pinned", func(t *testing.T, s *scene) {
				conn := s.pin()
				for _, statement := range statements[:len(statements)-1] {
					require.NoError(t, conn.Exec(s.ctx, statement))
				}
				s.proxy.LoseReply(last)
				s.mayHaveCommitted(conn.Exec(s.ctx, last))
			})
		}
	})
}

func TestBatchesAndTheCommit(t *testing.T) {
	t.Parallel()
	r := start(t, pgxView, testdb.Options{})
	// run gives fn the first run of a transaction that has added one row.
	run := func(name string, fn func(*scene, pgx.Tx) error, check func(s *scene, runs int, err error)) {
		t.Run(name, func(t *testing.T) {
			s, runs := r.open(t, alias.Pool{URL: "default_query_exec_mode=exec"}), 0 // one round trip for a batch
			err := s.Pgx.InTx(s.ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
				runs++
				if _, err := tx.Exec(s.ctx, "insert into hits values (1)"); err != nil || runs > 1 {
					return err
				}
				return fn(s, tx)
			})
			check(s, runs, err)
		})
	}
	unknown := func(s *scene, runs int, err error) {
		s.mayHaveCommitted(err)
		assert.Equal(s.t, 1, runs)
	}
	failsOnce := func(want ...int) func(*scene, int, error) {
		return func(s *scene, runs int, err error) {
			assert.Error(s.t, err)
			assert.Equal(s.t, 1, runs)
			assert.Equal(s.t, want, s.stored())
		}
	}

	run("an empty batch is left open, and the commit's reply is lost", func(s *scene, tx pgx.Tx) error {
		tx.SendBatch(s.ctx, batch())
		s.proxy.LoseReply("commit")
		return nil
	}, unknown)
	run("a batch is left open", func(s *scene, tx pgx.Tx) error {
		tx.SendBatch(s.ctx, batch("select 1"))
		return nil
	}, failsOnce())
	for name, statements := range map[string][]string{"commits": {"select 1", "commit"}, "commits and begins": {"commit", "begin"}} {
		run("the reply is lost to a batch that "+name, func(s *scene, tx pgx.Tx) error {
			s.proxy.LoseReply("commit")
			return tx.SendBatch(s.ctx, batch(statements...)).Close()
		}, unknown)
	}
	run("a batch commits and meets a conflict", func(s *scene, tx pgx.Tx) error {
		return tx.SendBatch(s.ctx, batch("commit", "begin", r.conflict())).Close()
	}, failsOnce(1))
	run("fn commits and meets a conflict elsewhere", func(s *scene, tx pgx.Tx) error {
		return errors.Join(tx.Commit(s.ctx), s.Exec(s.ctx, r.conflict()))
	}, failsOnce(1))
	run("the reply is lost to a commit that was prepared under a name", func(s *scene, tx pgx.Tx) error {
		require.NoError(s.t, errorOf(tx.Prepare(s.ctx, "finish", "commit")))
		s.proxy.LoseReply("finish")
		return errorOf(tx.Exec(s.ctx, "finish"))
	}, unknown)
	run("the driver's connection commits, and its reply is lost", func(s *scene, tx pgx.Tx) error {
		s.proxy.LoseReply("commit")
		_, _ = tx.Conn().Exec(s.ctx, "commit")
		return nil
	}, failsOnce(1))
}
