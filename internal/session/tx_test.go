package session_test

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

func TestLostTransactionFailsUntilItIsEnded(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		assert.ErrorIs(t, r.exec(insert, deadBefore), failover.ErrTxUnknown)
		calls := r.calls
		assert.ErrorIs(t, r.exec(insert, ok), failover.ErrTxUnknown)
		assert.NoError(t, r.rollback())
		assert.Equal(t, calls, r.calls)
		assert.NoError(t, r.exec(insert, ok))
		assert.Equal(t, 2, r.acquired)
	})
}

func TestLostCommitSaysWhetherItMayHaveCommitted(t *testing.T) {
	for text, how := range map[string]reply{"may have committed": replyLost, "start the transaction again": deadBefore} {
		withSession(t, func(t *testing.T, r *rig) {
			require.NoError(t, r.begin())
			err := r.commit(how)
			assert.ErrorIs(t, err, failover.ErrTxUnknown)
			assert.ErrorContains(t, err, text)
		})
	}
}

func TestLostTransactionThatAStatementBeganIsEndedByAStatement(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.exec("begin", opens(ok)))
		assert.ErrorIs(t, r.exec(insert, replyLost), failover.ErrTxUnknown)
		assert.ErrorIs(t, r.exec(insert, ok), failover.ErrTxUnknown)
		assert.ErrorIs(t, r.exec("commit", ok), failover.ErrTxUnknown)
		assert.NoError(t, r.exec(insert, ok))

		require.NoError(t, r.exec("begin", opens(ok)))
		require.Error(t, r.exec(insert, replyLost))
		r.noHost = errSyntax
		acquired := r.acquired
		assert.NoError(t, r.exec("rollback", ok))
		assert.Equal(t, acquired, r.acquired, "it needs no host")
		assert.NoError(t, r.exec(insert, ok))
	})
}

func TestTransactionThatTheServerRolledBackTakesNoMoreStatements(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		require.Equal(t, errDeadlock, r.exec(insert, ends(fails(errDeadlock))))
		assert.ErrorIs(t, r.exec(insert, ok), errDeadlock)
		assert.ErrorIs(t, r.commit(ok), errDeadlock)
		assert.Contains(t, r.given, engine.Rollback, "the driver must forget the transaction")
		assert.NoError(t, r.exec(insert, ok))
		assert.Equal(t, 1, r.acquired)
	})
}

func TestBeginInsideATransactionIsRefused(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		assert.ErrorContains(t, r.begin(), "already open")
		assert.NoError(t, r.commit(ends(ok)))
	})
}

func TestRollbackDoesNotOutlastTheContextOfItsBegin(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		began := time.Now()
		require.NoError(t, r.run(ctx, engine.Op{Kind: engine.Begin, Native: true}, opens(ok)))
		assert.ErrorIs(t, r.run(context.Background(), engine.Op{Kind: engine.Rollback}, replyLost), failover.ErrFailed)
		assert.Equal(t, time.Second, time.Since(began))
	})
}

func TestInTxRepeatsOnlyWhatCannotHaveCommitted(t *testing.T) {
	for name, c := range map[string]struct {
		first  func(*rig) error
		commit reply
		runs   int
		err    error
	}{
		"loss":           {func(r *rig) error { return r.exec(insert, replyLost) }, ends(ok), 2, nil},
		"ignored loss":   {func(r *rig) error { _ = r.exec(insert, replyLost); return nil }, ends(ok), 2, nil},
		"deadlock":       {func(r *rig) error { return r.exec(insert, ends(fails(errDeadlock))) }, ends(ok), 2, nil},
		"ordinary error": {func(r *rig) error { return r.exec(insert, fails(errSyntax)) }, ends(ok), 1, errSyntax},
		"lost commit":    {func(r *rig) error { return r.exec(insert, ok) }, replyLost, 1, failover.ErrTxUnknown},
		"loss after DDL": {func(r *rig) error {
			return errors.Join(r.exec("create table t (id int)", ends(ok)), r.exec(insert, replyLost))
		}, ends(ok), 1, failover.ErrTxUnknown},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				runs, err := r.inTx(c.commit, func(run int) error {
					if run == 1 {
						return c.first(r)
					}
					return r.exec(insert, ok)
				})
				assert.Equal(t, c.runs, runs)
				assert.ErrorIs(t, err, c.err)
			})
		})
	}
}

func TestInTxGivesUpAfterTwentyRuns(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		runs, err := r.inTx(ends(ok), func(int) error { return r.exec(insert, ends(fails(errDeadlock))) })
		assert.Equal(t, 20, runs)
		assert.ErrorContains(t, err, "failed 20 times")
		assert.ErrorIs(t, err, errDeadlock)
	})
}

func TestCallEndsWithTheContextOfItsTransaction(t *testing.T) {
	for name, how := range map[string]reply{
		"waiting for a host": replyLost,
		"on a silent host":   func(c *enginetest.Conn) error { c.Silent = true; return c.Ping(context.Background()) },
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				ctx, cancel := context.WithTimeout(r.ctx, time.Second)
				defer cancel()
				began := time.Now()
				require.NoError(t, r.beginWith(ctx))
				assert.ErrorIs(t, r.exec(insert, how), context.DeadlineExceeded)
				assert.Equal(t, time.Second, time.Since(began))
			})
		})
	}
}

func TestEndedTransactionsContextLeavesTheConnectionAlone(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithCancel(context.Background())
		require.NoError(t, r.beginWith(ctx))
		require.NoError(t, r.exec(insert, ok))
		require.NoError(t, r.commit(ends(ok)))
		cancel()
		synctest.Wait()
		assert.NoError(t, r.exec(insert, ok))
	})
}

func TestInTxRepeatsAProcedureThatIsKnownNotToHaveCommitted(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		runs, err := r.inTx(ends(ok), func(run int) error {
			return r.exec("call p()", map[int]reply{1: ends(fails(errDeadlock)), 2: ok}[run])
		})
		assert.NoError(t, err)
		assert.Equal(t, 2, runs)
	})
}

func TestFailedTransactionThatAStatementBeganKeepsItsConnection(t *testing.T) {
	for _, next := range []string{"rollback", "begin", "rollback; select 1"} {
		withSession(t, func(t *testing.T, r *rig) {
			require.NoError(t, r.exec("begin", opens(ok)))
			require.Error(t, r.exec(insert, ends(fails(errDeadlock))))
			assert.NoError(t, r.exec(next, ok), next)
			assert.NoError(t, r.exec(insert, ok), next)
			assert.Equal(t, 1, r.acquired, next)
		})
	}
}

func TestConnectionThatCannotRollBackWhatAProcedureBeganIsClosed(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, cmp.Or(r.exec("begin", opens(ok)), r.exec(procedure, changes(engine.TxChange{RolledBack: true}, ok))))
		conn := r.conn()
		conn.ExecErr = errSyntax
		require.ErrorContains(t, r.exec(insert, ok), isOver)
		assert.True(t, conn.Broken())
	})
}

func TestFailedTransactionGivesItsErrorToEveryCallAndKeepsItsConnection(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithCancel(r.ctx)
		require.NoError(t, cmp.Or(r.Pin(r.ctx), r.beginWith(ctx)))
		require.Error(t, r.run(ctx, engine.Op{SQL: insert}, ends(fails(errDeadlock))))
		cancel()
		assert.ErrorIs(t, r.begin(), errDeadlock)
		assert.ErrorIs(t, r.run(ctx, engine.Op{Kind: engine.Commit}, ends(ok)), errDeadlock)
		assert.NoError(t, r.exec(insert, ok))
	})
}

func TestRollbackOnABrokenConnectionSucceedsAtOnce(t *testing.T) {
	for _, how := range []reply{ok, ends(fails(errDeadlock))} {
		withSession(t, func(t *testing.T, r *rig) {
			began := time.Now()
			require.NoError(t, cmp.Or(r.Pin(r.ctx), r.begin()))
			_, _ = r.exec(insert, how), r.conn().Break()
			assert.NoError(t, r.rollback())
			assert.Zero(t, time.Since(began))
			assert.Zero(t, r.held)
			assert.ErrorIs(t, r.exec(insert, ok), failover.ErrReconnected, "the caller has yet to hear of the loss")
		})
	}
}

func TestCommitThatTheDriverRefusesForOpenRowsHasNotCommitted(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		r.conn().Unread = true
		assert.ErrorContains(t, r.commit(replyLost), startAgain, "the driver has sent only its goodbye")
	})
}

func TestOnlyCleanUpWaitsUnderTheContextOfAPgxBegin(t *testing.T) {
	// With rows open a commit can only roll back.
	for kind, waits := range map[engine.Kind]time.Duration{engine.Exec: failoverTakes, engine.RollbackTo: time.Second, engine.Commit: time.Second} {
		withSession(t, func(t *testing.T, r *rig) {
			began := time.Now()
			require.NoError(t, session.Retry(modelWithin(t, time.Second), func(ctx context.Context) error {
				return r.run(ctx, engine.Op{Kind: engine.Begin, Native: true}, opens(ok))
			}))
			r.conn().Unread = true
			require.Error(t, r.run(r.ctx, engine.Op{Kind: kind}, replyLost))
			assert.Equal(t, waits, time.Since(began), "kind %d", kind)
		})
	}
}

func TestNothingIsSentOnceTheContextOfATransactionHasEnded(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.beginWith(modelWithin(t, time.Second)))
		time.Sleep(2 * time.Second)
		assert.Equal(t, context.DeadlineExceeded, r.exec(insert, ok))
		assert.Equal(t, []engine.Kind{engine.Begin}, r.given)
		assert.Zero(t, r.losses)
	})
}

func TestCallsOwnContextExplainsItsEndBeforeThatOfItsTransaction(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.beginWith(modelWithin(t, time.Second)))
		time.Sleep(2 * time.Second)
		assert.Equal(t, context.Canceled, r.run(endedContext(), engine.Op{SQL: insert}, ok))
	})
}

func TestLossOnTheDriversOwnConnectionMayHaveCommittedOnlyIfItSent(t *testing.T) {
	for says, how := range map[string]reply{mayHaveCommitted: replyLost, startAgain: deadBefore} {
		withSession(t, func(t *testing.T, r *rig) {
			require.NoError(t, r.begin())
			r.Expose()
			require.Error(t, how(r.conn()))
			assert.ErrorContains(t, r.exec(insert, ok), says)
		})
	}
}

func TestReadOnlyErrorInAReadOnlyTransactionIsNoLoss(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.demoted = true
		require.NoError(t, r.run(r.ctx, engine.Op{Kind: engine.Begin, TxOptions: driver.TxOptions{ReadOnly: true}}, opens(ok)))
		assert.Equal(t, errReadOnly, r.exec(insert, fails(errReadOnly)))
	})
}

func TestOnlyALostTransactionThatMayBeOpenLeavesAnOrphan(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.BootID, r.demoted, r.policy.ExactlyOnce, r.policy.RetryReads = "first run", true, true, true
		require.NoError(t, r.exec(selectOne, replyLost, replyLost, ok))
		assert.Equal(t, []engine.Orphan{{Session: engine.Session{BootID: "first run"}}}, r.orphans, "that of the first repeat")

		require.NoError(t, r.exec("begin", opens(ok)))
		require.ErrorIs(t, r.exec(procedure, changes(engine.TxChange{RolledBack: true}, fails(errReadOnly))), failover.ErrRolledBack)
		assert.Len(t, r.orphans, 1)
	})
}
