package session_test

import (
	"cmp"
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

// These tests play MySQL, where DDL commits and a procedure can end a transaction unseen.

const procedure, ddl = "call p()", "drop table t"

// What an error says of the transaction.
const (
	startAgain       = "start the transaction again"
	mayHaveCommitted = "may have committed"
	noTransaction    = "the statement may have run"
	isOver           = "the transaction is over: "
	isOverInDoubt    = "the transaction is over, and a part of it may have committed"
)

// changes is r with what the server will say has become of the transaction.
func changes(change engine.TxChange, r reply) reply {
	return func(c *enginetest.Conn) error { c.Change = change; return r(c) }
}

func TestWhatAStatementLeavesOfItsTransaction(t *testing.T) {
	committed, rolledBack, undone := engine.TxChange{Committed: true}, engine.TxChange{RolledBack: true}, engine.TxChange{Undone: true}
	for name, c := range map[string]struct {
		sql string
		how reply
		// says is in the first error of two further writes, of which the second is lost. byStatement
		// takes its place, if set, in a transaction that a statement has begun.
		says, byStatement string
	}{
		"a procedure":                    {procedure, ok, startAgain, ""},
		"one that fails":                 {procedure, fails(errSyntax), startAgain, ""},
		"one that commits":               {procedure, changes(committed, ends(ok)), mayHaveCommitted, noTransaction},
		"one that commits and begins":    {procedure, changes(committed, ok), mayHaveCommitted, ""},
		"one that rolls back":            {procedure, changes(rolledBack, ends(ok)), isOver, ""},
		"one that rolls back and begins": {procedure, changes(rolledBack, ok), isOver, ""},
		"one that does both":             {procedure, changes(engine.TxChange{Committed: true, RolledBack: true}, ends(ok)), isOverInDoubt, ""},
		"one with a deadlock":            {procedure, changes(undone, ends(fails(errDeadlock))), isOver, ""},
		"one that hides a deadlock":      {procedure, changes(undone, ok), isOverInDoubt, ""},
		"one whose handler rolls back":   {procedure, changes(engine.TxChange{Undone: true, RolledBack: true}, ends(ok)), isOver, ""},
		"one that ends it unexplained":   {procedure, ends(ok), isOverInDoubt, ""},
		"a write that ends it":           {insert, ends(ok), isOverInDoubt, noTransaction},
		"DDL":                            {ddl, ends(ok), mayHaveCommitted, noTransaction},
		"DDL that fails":                 {ddl, ends(fails(errSyntax)), mayHaveCommitted, noTransaction},
		"DDL with a deadlock":            {ddl, ends(fails(errDeadlock)), isOverInDoubt, ""},
		"DDL that is not sent":           {ddl, refuses(assert.AnError), startAgain, ""},
		"a rollback":                     {"rollback", ends(ok), isOver, noTransaction},
	} {
		t.Run(name, func(t *testing.T) {
			for _, byStatement := range []bool{false, true} {
				withSession(t, func(t *testing.T, r *rig) {
					says := c.says
					if byStatement {
						says = cmp.Or(c.byStatement, says)
						require.NoError(t, r.exec("begin", opens(ok)))
					} else {
						require.NoError(t, r.begin())
					}
					conn := r.conn()
					conn.OneStatement = true
					_ = r.exec(c.sql, c.how) // the later calls tell what it has done
					calls, err := r.calls, r.exec(insert, ok)
					if says != isOver && says != isOverInDoubt {
						require.NoError(t, err)
						assert.ErrorContains(t, r.exec(insert, replyLost), says)
						return
					}
					assert.ErrorContains(t, err, says)
					assert.Equal(t, calls, r.calls, "the write would commit by itself")
					assert.False(t, byStatement && conn.Tx, "the next BEGIN would commit what is open")
				})
			}
		})
	}
}

func TestWhenTheServerIsAskedAboutAProcedure(t *testing.T) {
	for sql, asks := range map[string]bool{insert: true, "commit": true, "show warnings": false, "select @@warning_count": false} {
		withSession(t, func(t *testing.T, r *rig) {
			require.NoError(t, cmp.Or(r.begin(), r.exec(procedure, ok)))
			before := r.conn().Pings
			require.NoError(t, r.exec(sql, ok))
			assert.Equal(t, asks, r.conn().Pings > before, sql)
		})
	}
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, cmp.Or(r.begin(), r.exec(ddl, ends(ok)), r.exec(procedure, ok), r.exec(insert, ok)))
		assert.Zero(t, r.conn().Pings, "the server has no transaction to ask about")
	})
}

func TestRawCallIsTreatedAsAProcedure(t *testing.T) {
	raw, rollsBack := engine.Op{Kind: engine.Raw}, changes(engine.TxChange{RolledBack: true}, ok)
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, cmp.Or(r.begin(), r.run(r.ctx, raw, rollsBack)))
		assert.ErrorContains(t, r.run(r.ctx, raw, ok), isOver)
	})
}

func TestProcedureThatTheServerDoesNotExplain(t *testing.T) {
	for name, test := range map[string]func(*testing.T, *rig){
		"keeps the commit from being sent": func(t *testing.T, r *rig) {
			require.NoError(t, r.exec(insert, ok))
			assert.ErrorContains(t, r.commit(ends(ok)), "did not say")
		},
		"and a statement that commits": func(t *testing.T, r *rig) {
			assert.ErrorContains(t, r.exec(ddl, ends(ok)), "did not say")
		},
		"is asked about after the next one": func(t *testing.T, r *rig) {
			r.conn().Change.RolledBack = true
			require.NoError(t, r.exec(procedure, ok))
			r.conn().CheckErr = nil
			assert.ErrorContains(t, r.commit(ends(ok)), isOver)
		},
		"is asked about once the rows are closed": func(t *testing.T, r *rig) {
			r.conn().Unread = true
			require.Equal(t, assert.AnError, r.exec("commit", refuses(assert.AnError)))
			r.conn().Unread, r.conn().CheckErr = false, nil
			assert.NoError(t, r.commit(ends(ok)))
		},
		"is a loss if the connection is gone": func(t *testing.T, r *rig) {
			_ = r.conn().Break()
			err := r.commit(ends(ok))
			assert.ErrorIs(t, err, failover.ErrTxUnknown)
			assert.ErrorContains(t, err, mayHaveCommitted)
		},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				require.NoError(t, cmp.Or(r.begin(), r.exec(procedure, ok)))
				r.conn().CheckErr = errSyntax
				test(t, r)
			})
		})
	}
}

func TestCallThatIsNotSentChangesNoVerdictOnAProcedure(t *testing.T) {
	for name, c := range map[string]struct {
		how       reply
		sql, says string
	}{
		"it has done nothing":      {ok, "commit", startAgain},
		"it has committed":         {changes(engine.TxChange{Committed: true}, ends(ok)), insert, "; the transaction " + mayHaveCommitted},
		"it has hidden a deadlock": {changes(engine.TxChange{Undone: true}, ok), insert, isOverInDoubt},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				require.NoError(t, cmp.Or(r.begin(), r.exec(procedure, c.how)))
				require.Equal(t, context.Canceled, r.run(endedContext(), engine.Op{SQL: c.sql}, refuses(context.Canceled)))
				assert.ErrorContains(t, r.exec(insert, replyLost), c.says)
			})
		})
	}
}

func TestLaterProcedureDoesNotVouchForOneThatCouldNotBeMarked(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		r.conn().MarkErr = errors.ErrUnsupported
		require.NoError(t, r.exec(procedure, ok))
		r.conn().MarkErr = nil
		require.NoError(t, r.exec(procedure, ok))
		assert.ErrorContains(t, r.exec(insert, replyLost), mayHaveCommitted)
	})
}

func TestInTxRepeatsAProcedureWhoseConflictLeavesTheTransactionOpen(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		runs, err := r.inTx(ends(ok), func(run int) error {
			return r.exec(procedure, map[int]reply{1: fails(errDeadlock), 2: ok}[run])
		})
		assert.NoError(t, err)
		assert.Equal(t, 2, runs)
	})
}

func TestOrdinaryErrorAfterDDLPassesThrough(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, cmp.Or(r.begin(), r.exec(ddl, ends(ok))))
		assert.Equal(t, errSyntax, r.exec(insert, fails(errSyntax)))
		assert.NoError(t, r.commit(ok))
	})
}

func TestRollbackEndsWhatAProcedureHasBegun(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, cmp.Or(r.begin(), r.exec(procedure, changes(engine.TxChange{RolledBack: true}, ok))))
		require.ErrorContains(t, r.exec(insert, ok), isOver)
		require.NoError(t, r.rollback())
		assert.Equal(t, []engine.Kind{engine.Begin, engine.Exec, engine.Rollback}, r.given)
	})
}
