package session_test

import (
	"cmp"
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

const insert = "insert into items values (1)"

func TestCallThatSentNothingMovesToAnotherConnection(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		began := time.Now()
		assert.NoError(t, r.exec(insert, deadBefore, deadBefore, ok))
		assert.Zero(t, time.Since(began), "it neither pauses nor waits for a probe")
		assert.Equal(t, 3, r.acquired)
		assert.Equal(t, 1, r.held)
	})
}

func TestCallThatWasSentWaitsForAHostAndIsNotRepeated(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		began := time.Now()
		err := r.exec(insert, replyLost, ok)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.False(t, session.SafeToRetry(err))
		assert.Equal(t, failoverTakes, time.Since(began))
		assert.Equal(t, 1, r.calls)
		assert.Zero(t, r.held)
		assert.NoError(t, r.exec(insert, ok))
	})
}

func TestStreamIsNotStartedTwice(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		err := r.run(r.ctx, engine.Op{Kind: engine.Copy}, deadBefore, ok)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.False(t, session.SafeToRetry(err))
		assert.Equal(t, 1, r.calls)
	})
}

func TestLostHarmlessCallIsSafeToRetry(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		err := r.run(r.ctx, engine.Op{Kind: engine.Ping}, replyLost)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.True(t, session.SafeToRetry(err))
	})
}

func TestOrdinaryErrorPassesThrough(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.demoted = true
		assert.Equal(t, assert.AnError, r.exec(insert, refuses(assert.AnError)))
		assert.Equal(t, errSyntax, r.exec("selct", fails(errSyntax)))
		assert.Equal(t, errSyntax, r.run(endedContext(), engine.Op{SQL: "selct"}, fails(errSyntax)), "even as the context ends")
		assert.Zero(t, r.broken)
		assert.NoError(t, r.exec(insert, ok))
		assert.Equal(t, 1, r.acquired)
	})
}

func TestPinnedSessionNeverMovesWithoutSayingSo(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.Pin(r.ctx))
		err := r.exec(insert, deadBefore, ok)
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.True(t, session.SafeToRetry(err))

		r.noHost = errors.New("all hosts are down")
		assert.ErrorIs(t, r.exec(insert, replyLost), failover.ErrFailed)
		calls := r.calls
		assert.ErrorIs(t, r.exec(insert, ok), failover.ErrReconnected)
		assert.Equal(t, calls, r.calls, "it sent nothing")
		assert.NoError(t, r.exec(insert, ok))
	})
}

func TestWaitForAHostEndsWithTheContext(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		began := time.Now()
		err := r.run(ctx, engine.Op{SQL: insert}, replyLost)
		assert.ErrorIs(t, err, failover.ErrFailed)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, time.Second, time.Since(began))
	})
}

func TestCallersDeadlineIsNoLoss(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		err := r.run(ctx, engine.Op{SQL: insert}, func(c *enginetest.Conn) error {
			<-ctx.Done()
			_ = replyLost(c)
			return ctx.Err()
		})
		assert.Equal(t, context.DeadlineExceeded, err)
		assert.Zero(t, r.losses)
		assert.Equal(t, 1, r.timeouts)
	})
}

func TestWithoutFailoverALossIsTheDriversErrorButALostCommitIsNot(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.failoverOff = true
		assert.EqualError(t, r.exec(insert, replyLost), "EOF")
		r.End()
		require.NoError(t, r.begin())
		assert.ErrorIs(t, r.commit(replyLost), failover.ErrTxUnknown)
	})
}

func TestReadOnlyErrorIsALossOnlyIfTheHostWasDemoted(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		assert.Equal(t, errReadOnly, r.exec(insert, fails(errReadOnly)))
		r.demoted = true
		for sql, safe := range map[string]bool{insert: true, "call transfer()": false, insert + "; " + insert: false} {
			err := r.exec(sql, fails(errReadOnly))
			assert.ErrorIs(t, err, failover.ErrReconnected)
			assert.ErrorIs(t, err, errReadOnly)
			assert.Equal(t, safe, session.SafeToRetry(err), sql)
		}
	})
}

func TestPanicInTheDriverFreesTheConnection(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		assert.PanicsWithValue(t, "boom", func() { _ = r.exec(insert, func(*enginetest.Conn) error { panic("boom") }) })
		assert.Zero(t, r.held)
		assert.True(t, r.Driver.Open()[0].Broken())
	})
}

func TestEndCutsOffUnreadResults(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		var rows session.Results
		r.kind, r.replies = engine.Query, []reply{ok}
		require.NoError(t, r.Open(r.ctx, engine.Op{Kind: engine.Query, SQL: "select 1"}, &rows))
		r.End()
		assert.ErrorIs(t, rows.Err(), session.ErrReleased)
		assert.True(t, r.Driver.Open()[0].Broken())
	})
}

func TestOnlyACallThatMaySetStateMakesTheConnectionPrivate(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.exec(insert, ok))
		assert.Zero(t, r.private)
		require.NoError(t, r.exec("set foreign_key_checks = 0", ok))
		require.NoError(t, r.run(r.ctx, engine.Op{Kind: engine.Raw}, ok))
		assert.Equal(t, 2, r.private)
	})
}

func TestDiscardRetiresTheConnection(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.Pin(r.ctx))
		r.Discard()
		assert.Equal(t, []int{1, 0}, []int{r.retired, r.held})
	})
}

func TestCallerWhoHasMadeACallDoesNotMoveUnawares(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.exec(insert, ok))
		assert.ErrorIs(t, r.exec(insert, deadBefore, ok), failover.ErrReconnected)
		r.End()
		require.Error(t, r.run(r.ctx, engine.Op{Kind: engine.Prepare}, fails(errSyntax)))
		assert.ErrorIs(t, r.exec(insert, deadBefore, ok), failover.ErrReconnected)
	})
}

func TestStreamMovesOffAConnectionThatIsKnownToBeBroken(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.run(r.ctx, engine.Op{Kind: engine.Ping}, ok))
		_ = r.conn().Break()
		assert.NoError(t, r.run(r.ctx, engine.Op{Kind: engine.Copy}, ok))
		assert.Equal(t, 2, r.acquired)
	})
}

func TestCallThatGetsNoConnectionSaysWhy(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.refusal = assert.AnError
		assert.Equal(t, assert.AnError, r.exec(insert, ok))
		assert.Empty(t, r.given)
	})
}

func TestWithoutFailoverOnlyAHarmlessCallOutsideATransactionIsSafeToRetry(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.failoverOff = true
		safe := func(op engine.Op) bool { defer r.End(); return session.SafeToRetry(r.run(r.ctx, op, replyLost)) }
		assert.True(t, safe(engine.Op{Kind: engine.Ping}))
		assert.False(t, safe(engine.Op{SQL: insert}))
		require.NoError(t, r.begin())
		assert.False(t, safe(engine.Op{Kind: engine.Ping}))
	})
}

func TestPinnedSessionWorksAgainAfterALostCommitThatFoundNoHost(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.noHost = errors.New("all hosts are down")
		require.NoError(t, cmp.Or(r.Pin(r.ctx), r.begin()))
		require.ErrorIs(t, r.commit(replyLost), failover.ErrTxUnknown)
		assert.NoError(t, r.exec(insert, ok))
	})
}

func TestReconnectTakesAConnectionOnlyAfterALossThatIsOverWith(t *testing.T) {
	for name, c := range map[string]struct {
		before   func(*rig) error
		acquired int
	}{
		"no loss":              {func(r *rig) error { return r.exec(insert, fails(errSyntax)) }, 1},
		"a loss":               {func(r *rig) error { return r.exec(insert, replyLost) }, 2},
		"a loss with no host":  {func(r *rig) error { r.noHost = errSyntax; return r.exec(insert, replyLost) }, 1},
		"a failed transaction": {func(r *rig) error { return cmp.Or(r.exec("begin", opens(ok)), r.exec(insert, replyLost)) }, 1},
	} {
		withSession(t, func(t *testing.T, r *rig) {
			require.NoError(t, r.Pin(r.ctx))
			require.Error(t, c.before(r))
			r.Reconnect(r.ctx)
			assert.Equal(t, c.acquired, r.acquired, name)
		})
	}
}

func TestHealthyCallAllocatesNothing(t *testing.T) {
	r := newRig(t.Context(), dsn.Postgres)
	r.OnRun = func(*enginetest.Conn, engine.Op) (engine.Result, error) { return engine.Result{}, nil }
	defer r.End()
	assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = r.Run(r.ctx, engine.Op{Kind: engine.Ping}) }))
}
