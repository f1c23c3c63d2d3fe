package session_test

import (
	"io"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
)

var query = engine.Op{Kind: engine.Query, SQL: selectOne}

func batchOf(sql string) engine.Op {
	op := engine.Op{Kind: engine.Batch, Batch: new(pgx.Batch)}
	op.Batch.Queue(sql)
	return op
}

func TestWhichErrorsCloseResults(t *testing.T) {
	for name, c := range map[string]struct {
		op        engine.Op
		err, want error
		closes    bool
	}{
		"any, for rows":                    {query, errSyntax, errSyntax, true},
		"not that of a batch's statement":  {batchOf(insert), errSyntax, errSyntax, false},
		"a demoted primary's, for a batch": {batchOf(insert), errReadOnly, failover.ErrReconnected, true},
	} {
		withSession(t, func(t *testing.T, r *rig) {
			r.demoted = true
			results, err := r.open(c.op, ok)
			require.NoError(t, err)
			assert.ErrorIs(t, results.Check(c.err), c.want, name)
			assert.Equal(t, c.closes, results.Closed(), name)
		})
	}
}

func TestQueryBesideOpenRowsGetsTheDriversAnswer(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		_, err := r.open(query, ok)
		require.NoError(t, err)
		_, err = r.open(query, refuses(assert.AnError))
		assert.Equal(t, assert.AnError, err)
	})
}

func TestRowsOfALostTransactionHaveItsErrorWithoutASecondWait(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		rows, err := r.open(query, ok)
		require.NoError(t, err)
		require.Error(t, r.exec(insert, replyLost))
		assert.ErrorIs(t, rows.Check(io.ErrUnexpectedEOF), failover.ErrTxUnknown)
		assert.Equal(t, 1, r.losses)
	})
}

func TestCallbackThatLosesTheConnectionOfItsBatch(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.onClose = func() error { return r.exec(insert, replyLost) }
		results, err := r.open(batchOf(insert), ok)
		require.NoError(t, err)
		err = results.Close()
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.False(t, session.SafeToRetry(err))
		assert.Zero(t, r.held)
	})
}

func TestRepeatedReadCommitsUnlessTheServerHasFailedIt(t *testing.T) {
	for failure, end := range map[error]engine.Kind{nil: engine.Commit, assert.AnError: engine.Commit, errSyntax: engine.Rollback} {
		withSession(t, func(t *testing.T, r *rig) {
			r.policy.RetryReads, r.onClose = true, func() error { return failure }
			rows, err := r.open(query, replyLost, ok)
			require.NoError(t, err)
			assert.Equal(t, failure, rows.Close())
			assert.Equal(t, []engine.Kind{engine.Query, engine.Begin, engine.Query, end}, r.given)
		})
	}
}
