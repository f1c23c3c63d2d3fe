package session_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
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
