package session_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

// expects is ok, and notes what the session has allowed for the call.
func expects(got *engine.OnInterrupt) reply {
	return func(c *enginetest.Conn) error { *got = c.Expected; return ok(c) }
}

func TestWhatMayBeDoneToAnInterruptedCall(t *testing.T) {
	for name, tc := range map[string]struct {
		before func(*rig)
		sql    string
		want   engine.OnInterrupt
	}{
		"a statement":    {sql: "update t set n = 1", want: engine.OnInterrupt{Recover: true}},
		"a commit":       {sql: "/* done */ COMMIT", want: engine.OnInterrupt{Recover: true, LetFinish: true}},
		"session state":  {sql: "select get_lock('a', 10)"},
		"after state":    {sql: "select 1", before: func(r *rig) { _ = r.exec("set @a = 1", ok) }},
		"pinned":         {sql: "select 1", before: func(r *rig) { _ = r.Pin(r.ctx) }},
		"after a pinned": {sql: "select 1", before: func(r *rig) { _ = r.Pin(r.ctx); r.End() }, want: engine.OnInterrupt{Recover: true}},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				if tc.before != nil {
					tc.before(r)
				}
				var got engine.OnInterrupt
				require.NoError(t, r.exec(tc.sql, expects(&got)))
				assert.Equal(t, tc.want, got)
				assert.False(t, r.Conn().(*enginetest.Conn).Expected.LetFinish, "once the call is over")
			})
		})
	}
}

func TestInterruptedTransactionIsLeftToThePool(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		ctx, cancel := context.WithCancel(t.Context())
		err := r.run(ctx, engine.Op{SQL: "update t set n = 1"}, func(c *enginetest.Conn) error {
			c.Send()
			cancel()
			c.Interrupt()
			return errSyntax // as the answer that is made up for pgx
		})
		assert.Equal(t, context.Canceled, err)
		assert.Equal(t, 1, r.stops, "the statement is stopped at once")
		assert.Equal(t, 1, r.held)
		assert.NoError(t, r.run(t.Context(), engine.Op{Kind: engine.Rollback}, func(*enginetest.Conn) error {
			t.Error("the driver would close the connection")
			return nil
		}))
		assert.Zero(t, r.losses)
	})
}

func TestInterruptedStatementThatCommitsIsUnknownOnceItIsSent(t *testing.T) {
	for _, sent := range []bool{true, false} {
		withSession(t, func(t *testing.T, r *rig) {
			require.NoError(t, r.begin())
			ctx := modelWithin(t, time.Second)
			err := r.run(ctx, engine.Op{SQL: ddl}, func(c *enginetest.Conn) error {
				if sent {
					c.Send()
				}
				<-ctx.Done()
				c.Interrupt()
				return ctx.Err()
			})
			assert.ErrorIs(t, err, context.DeadlineExceeded)
			assert.Equal(t, sent, errors.Is(err, failover.ErrTxUnknown))
		})
	}
}

func TestDriverRollsBackAnInterruptedTransactionOnlyWhereThePoolWillNot(t *testing.T) {
	for _, pinned := range []bool{true, false} {
		withSession(t, func(t *testing.T, r *rig) {
			if pinned {
				require.NoError(t, r.Pin(r.ctx))
			}
			require.NoError(t, r.begin())
			require.Error(t, r.exec(insert, func(c *enginetest.Conn) error { c.Send(); c.Interrupt(); return errSyntax }))
			require.NoError(t, r.rollback())
			assert.Equal(t, pinned, slices.Contains(r.given, engine.Rollback))
		})
	}
}

func TestEndLeavesInterruptedRowsToRecover(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		_, err := r.open(query, ok)
		require.NoError(t, err)
		conn := r.conn()
		conn.Interrupt()
		r.End()
		assert.NoError(t, conn.Interruption().Recover(r.ctx))
	})
}

func TestBatchThatStreamsToCallbacksDoesNotRecover(t *testing.T) {
	for _, hasCallback := range []bool{true, false} {
		withSession(t, func(t *testing.T, r *rig) {
			r.policy.RetryReads = true
			op := batchOf(selectOne)
			if hasCallback {
				op.Batch.QueuedQueries[0].Fn = func(pgx.BatchResults) error { return nil }
			}
			_, err := r.open(op, ok)
			require.NoError(t, err)
			assert.Equal(t, !hasCallback, r.conn().Expected.Recover)
		})
	}
}
