package session_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

const selectOne = "select 1"

// endedWith has the server end the connection after the statement has run for a time.
func endedWith(words error, after time.Duration) reply {
	return func(c *enginetest.Conn) error {
		c.Send()
		time.Sleep(after)
		return c.EndWith(words)
	}
}

func TestHowOftenAFailingCallRuns(t *testing.T) {
	kill, limit := enginetest.LastWords(engine.Killed), enginetest.LastWords(engine.TimedOut)
	for name, c := range map[string]struct {
		how        reply
		fate       session.Fate
		read, inTx int
		says       string
	}{
		"the network":        {replyLost, session.Unchanged, 11, 20, "EOF"},
		"a quick hang-up":    {endedWith(io.EOF, 0), session.Unchanged, 11, 20, "EOF"},
		"a quick kill":       {endedWith(kill, 0), session.Unchanged, 11, 20, kill.Error()},
		"a kill":             {endedWith(kill, 2*time.Second), session.Unchanged, 1, 1, "as it was killed"},
		"a silent kill":      {endedWith(io.EOF, 2*time.Second), session.Unchanged, 2, 2, "killed twice"},
		"a time limit":       {endedWith(limit, 0), session.Unchanged, 1, 1, limit.Error()},
		"its own crash":      {endedWith(io.EOF, 0), session.Recovering, 1, 1, "crashed the server"},
		"one server by one":  {endedWith(io.EOF, 0), session.Gone, 2, 2, "crashed under it twice"},
		"crashed while idle": {func(c *enginetest.Conn) error { return c.EndWith(io.EOF) }, session.Recovering, 0, 20, "EOF"},
		"expired while idle": {func(c *enginetest.Conn) error { return c.EndWith(limit) }, session.Unchanged, 0, 1, limit.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				r.fate, r.policy.RetryReads = c.fate, true
				if c.read > 0 {
					err := r.exec(selectOne, c.how)
					assert.ErrorIs(t, err, failover.ErrReconnected)
					assert.ErrorContains(t, err, c.says)
					assert.False(t, session.SafeToRetry(err))
					assert.Equal(t, []int{c.read, c.read - 1}, []int{r.calls, r.repeats})
					r.End()
				}
				runs, err := r.inTx(ends(ok), func(int) error { return r.exec(insert, c.how) })
				assert.ErrorContains(t, err, c.says)
				assert.Equal(t, c.inTx, runs)
			})
		})
	}
}

func TestAServerIsNotAskedAboutACallThatNobodyWouldRepeat(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.Error(t, r.exec(insert, endedWith(io.EOF, 0)))
		assert.Zero(t, r.inquiries)
		r.End()
		r.policy.RetryReads = true
		require.NoError(t, r.exec(selectOne, replyLost, ok))
		assert.Zero(t, r.inquiries, "nor about a loss that the network explains")
	})
}

func TestAPingCannotHaveCrashedAServer(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.fate, r.policy.RetryReads = session.Recovering, true
		assert.NoError(t, r.run(r.ctx, engine.Op{Kind: engine.Ping}, endedWith(io.EOF, 0), ok))
		assert.NoError(t, r.exec(selectOne, replyLost, ok), "and has tied the caller to no connection")
	})
}

func TestOneBudgetThroughAllLayers(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.policy.RetryReads = true
		funcs := session.TxFuncs[*rig]{Begin: func(ctx context.Context) (*rig, error) {
			defer r.End()
			return r, r.run(ctx, engine.Op{Kind: engine.Begin}, replyLost)
		}}
		err := session.Retry(r.ctx, func(ctx context.Context) error { return session.InTx(ctx, funcs, nil) })
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.Equal(t, 20, r.calls)
	})
}

func TestCallsSideBySidePayOnceForAFailover(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		runs := 0
		err := session.Retry(r.ctx, func(ctx context.Context) error {
			runs++
			var wg sync.WaitGroup
			for range 30 {
				other := newRig(ctx, dsn.MySQL)
				other.fate, other.policy.RetryReads = session.Gone, true
				wg.Go(func() { assert.NoError(t, other.exec(selectOne, endedWith(io.EOF, 0), ok)) })
			}
			wg.Wait()
			r.ctx, r.fate = ctx, session.Gone
			_, err := r.inTx(nil, func(int) error { return r.exec(insert, endedWith(io.EOF, 0)) })
			return err
		})
		assert.ErrorContains(t, err, "crashed under it twice", "but once they do")
		assert.Equal(t, []int{1, 2}, []int{runs, r.calls}, "one begin and one insert")
	})
}

func TestRetryDoesNotSayRolledBackIfAnEarlierWriteStands(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		err := session.Retry(r.ctx, func(ctx context.Context) error {
			return cmp.Or(r.run(ctx, engine.Op{SQL: insert}, ok), failover.ErrRolledBack)
		})
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.NotErrorIs(t, err, failover.ErrRolledBack)
	})
}

func TestWhichRepeatsPassTheQueue(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.policy.RetryReads = true
		require.NoError(t, r.exec(selectOne, deadBefore, replyLost, ok))
		r.End()
		_, err := r.inTx(ends(ok), func(run int) error { return map[int]error{1: errDeadlock}[run] })
		require.NoError(t, err)
		runs := 0
		require.NoError(t, session.Retry(r.ctx, func(ctx context.Context) error {
			defer r.End()
			runs++
			return cmp.Or(r.run(ctx, engine.Op{SQL: selectOne}, ok), map[int]error{1: errDeadlock}[runs])
		}))
		assert.Equal(t, []bool{false, true, true, false, true, false, false}, r.ahead)
	})
}

func TestAPanicAtTheEndOfATransactionFreesTheConnection(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		for _, kind := range []engine.Kind{engine.Commit, engine.Rollback} {
			require.NoError(t, r.begin())
			assert.Panics(t, func() { _ = r.run(r.ctx, engine.Op{Kind: kind}, func(*enginetest.Conn) error { panic("in a tracer") }) })
			assert.Zero(t, r.held)
			r.End()
		}
	})
}

func TestAContextThatOutlivesItsRetryHasItsOwnBudget(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.policy.RetryReads = true
		require.Error(t, session.Retry(r.ctx, func(ctx context.Context) error { r.ctx = ctx; return errDeadlock }))
		assert.NoError(t, r.exec(selectOne, replyLost, ok))
	})
}

func TestRepeatsEndWithTheContext(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(r.ctx, 100*time.Millisecond)
		defer cancel()
		began, runs := time.Now(), 0
		err := session.Retry(ctx, func(context.Context) error { runs++; return errDeadlock })
		assert.ErrorIs(t, err, errDeadlock)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, 100*time.Millisecond, time.Since(began))
		assert.Less(t, runs, 10, "they pause")
	})
}

func TestRetryWithOnlyAnErrorToGoBy(t *testing.T) {
	for first, want := range map[error]int{
		errDeadlock: 2, &pgconn.PgError{Code: "40001"}: 2, fmt.Errorf("saving: %w", failover.ErrRolledBack): 2,
		errSyntax: 1, io.EOF: 1, waitqueue.ErrBusy: 1, failover.ErrReconnected: 1, failover.ErrTxUnknown: 1,
		errors.Join(failover.ErrTxUnknown, errDeadlock): 1, errors.Join(failover.ErrRolledBack, failover.ErrFailed): 1,
	} {
		withSession(t, func(t *testing.T, r *rig) {
			runs := 0
			err := session.Retry(r.ctx, func(context.Context) error { runs++; return map[int]error{1: first}[runs] })
			assert.Equal(t, want, runs, first)
			assert.Equal(t, map[int]error{1: first}[runs], err)
		})
	}
}

func TestRetryRunsAgainOnlyIfNothingStands(t *testing.T) {
	// Each step is a call in a session of its own, as a pool makes them.
	single := func(sql string, how reply) func(*rig) error {
		return func(r *rig) error { defer r.End(); return r.exec(sql, how) }
	}
	tx := func(sql string, how, commit reply) func(*rig) error {
		return func(r *rig) error {
			defer r.End()
			if err := errors.Join(r.begin(), r.exec(sql, how)); err != nil {
				return errors.Join(err, r.rollback())
			}
			return r.commit(commit)
		}
	}
	unseen := func(step func(*rig) error) func(*rig) error {
		return func(r *rig) error { r.ctx = context.Background(); return step(r) }
	}
	afterDDL := func(rest func(*rig) error) func(*rig) error {
		return func(r *rig) error {
			defer r.End()
			return cmp.Or(r.begin(), r.exec("drop table t", ends(ok)), rest(r))
		}
	}
	lostTx, deadlock := tx(insert, replyLost, nil), ends(fails(errDeadlock))
	busy := func(*rig) error { return waitqueue.ErrBusy }
	for name, c := range map[string]struct {
		steps []func(*rig) error // only the last one's error is returned
		runs  int
	}{
		"a lost transaction":             {[]func(*rig) error{lostTx}, 2},
		"after a read":                   {[]func(*rig) error{single(selectOne, ok), lostTx}, 2},
		"after a transaction that read":  {[]func(*rig) error{tx(selectOne, ok, ends(ok)), lostTx}, 2},
		"after a rejected write":         {[]func(*rig) error{single(insert, fails(errSyntax)), lostTx}, 2},
		"after a write":                  {[]func(*rig) error{single(insert, ok), lostTx}, 1},
		"after a lost write":             {[]func(*rig) error{single(insert, replyLost), lostTx}, 1},
		"after a transaction that wrote": {[]func(*rig) error{tx(insert, ok, ends(ok)), tx(insert, deadlock, nil)}, 1},
		"a write, and then no room":      {[]func(*rig) error{single(insert, ok), busy}, 1},
		"a loss that fn has got over":    {[]func(*rig) error{lostTx, tx(insert, fails(errSyntax), nil)}, 1},
		"a single write's conflict":      {[]func(*rig) error{single(insert, fails(errDeadlock))}, 2},
		"a lost commit":                  {[]func(*rig) error{tx(insert, ok, replyLost)}, 1},
		"an unseen loss":                 {[]func(*rig) error{unseen(lostTx)}, 2},
		"an unseen lost commit":          {[]func(*rig) error{unseen(tx(insert, ok, replyLost))}, 1},
		"an unseen time limit":           {[]func(*rig) error{unseen(tx(insert, endedWith(enginetest.LastWords(engine.TimedOut), 0), nil))}, 1},
		"the loss of somebody else's":    {[]func(*rig) error{tx(selectOne, ok, ends(ok)), unseen(lostTx)}, 1},
		"after an open transaction":      {[]func(*rig) error{func(r *rig) error { defer r.End(); return r.begin() }, lostTx}, 1},
		"after a write in flight": {[]func(*rig) error{func(r *rig) error {
			other, done := newRig(r.ctx, dsn.MySQL), r.ctx.Done()
			go func() { _ = other.exec(insert, func(*enginetest.Conn) error { <-done; return errSyntax }) }()
			synctest.Wait()
			return nil
		}, lostTx}, 1},
		"after a read that may have written": {[]func(*rig) error{func(r *rig) error {
			defer r.End()
			r.policy.RetryReads = true
			return r.exec("select place_order(1)", replyLost, fails(errReadOnly))
		}, lostTx}, 1},
		"a loss, and an unseen lost commit":    {[]func(*rig) error{lostTx, unseen(tx(insert, ok, replyLost))}, 1},
		"a transaction, and a mock's rollback": {[]func(*rig) error{tx(selectOne, ok, ends(ok)), func(*rig) error { return failover.ErrRolledBack }}, 1},
		"a lost read whose cause is dropped":   {[]func(*rig) error{single(selectOne, replyLost), func(*rig) error { return assert.AnError }}, 1},
		"after a write, a transaction that is rolled back and then lost": {[]func(*rig) error{single(insert, ok), func(r *rig) error {
			r.demoted = true
			return tx(procedure, changes(engine.TxChange{RolledBack: true}, fails(errReadOnly)), nil)(r)
		}}, 1},
		"after a commit query of the caller's": {[]func(*rig) error{func(r *rig) error {
			defer r.End()
			begin := engine.Op{Kind: engine.Begin, PgxTxOptions: &pgx.TxOptions{CommitQuery: insert + "; commit"}}
			return cmp.Or(r.run(r.ctx, begin, opens(ok)), r.commit(ends(ok)))
		}, lostTx}, 1},
		"after a transaction with large objects": {[]func(*rig) error{func(r *rig) error {
			defer r.End()
			err := r.begin()
			r.CloseIfInterrupted()
			return cmp.Or(err, r.commit(ends(ok)))
		}, lostTx}, 1},
		"a loss, and a mock's":         {[]func(*rig) error{lostTx, func(*rig) error { return failover.ErrTxUnknown }}, 1},
		"an unseen conflict after DDL": {[]func(*rig) error{unseen(afterDDL(func(r *rig) error { return r.exec(insert, deadlock) }))}, 1},
		"the next call after that": {[]func(*rig) error{unseen(afterDDL(func(r *rig) error {
			_ = r.exec(insert, opens(ok))
			_ = r.exec(insert, deadlock)
			return r.exec(insert, ok)
		}))}, 1},
		"an unseen InTx that gives up": {[]func(*rig) error{unseen(func(r *rig) error {
			_, err := r.inTx(nil, func(int) error { return r.exec(insert, deadlock) })
			return err
		})}, 1},
		"a write under a context that has outlived an inner Retry": {[]func(*rig) error{func(r *rig) error {
			_ = session.Retry(r.ctx, func(ctx context.Context) error { r.ctx = ctx; return nil })
			return single(insert, ok)(r)
		}, lostTx}, 1},
		"a write in an inner Retry": {[]func(*rig) error{func(r *rig) error {
			return session.Retry(r.ctx, func(ctx context.Context) error {
				defer r.End()
				return r.run(ctx, engine.Op{SQL: insert}, ok)
			})
		}, lostTx}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				runs := 0
				err := session.Retry(r.ctx, func(ctx context.Context) (err error) {
					if runs++; runs == 1 {
						for _, step := range c.steps {
							r.ctx = ctx
							err = step(r)
						}
					}
					return err
				})
				assert.Equal(t, c.runs, runs)
				assert.Equal(t, runs == 2, err == nil, err)
				assert.False(t, session.SafeToRetry(err))
			})
		})
	}
}

func TestOnlyTheFirstRepeatAfterALossHasNoPause(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		paused := func(replies ...reply) bool {
			began, losses := time.Now(), r.losses
			_, err := r.inTx(ends(ok), func(run int) error { return r.exec(insert, replies[run-1]) })
			require.NoError(t, err)
			return time.Since(began) > time.Duration(r.losses-losses)*failoverTakes
		}
		assert.False(t, paused(replyLost, ok))
		assert.True(t, paused(replyLost, replyLost, ok))
		assert.True(t, paused(ends(fails(errDeadlock)), ok))
	})
}

func TestCallsUnderOneRetryShareWhatTheyHaveBeenThrough(t *testing.T) {
	for says, fate := range map[string]session.Fate{"killed twice": session.Unchanged, "crashed under it twice": session.Gone} {
		withSession(t, func(t *testing.T, r *rig) {
			hangUp := endedWith(io.EOF, 2*time.Second)
			err := session.Retry(r.ctx, func(ctx context.Context) error {
				read := func(replies ...reply) error {
					own := newRig(ctx, dsn.MySQL)
					own.fate, own.policy.RetryReads = fate, true
					return own.exec(selectOne, replies...)
				}
				// The outer read begins before the first hang-up, ends after it, and knows nothing of it.
				require.NoError(t, read(replyLost, func(c *enginetest.Conn) error { return cmp.Or(read(hangUp, ok), ok(c)) }))
				return read(hangUp, ok)
			})
			assert.ErrorContains(t, err, says)
		})
	}
}

func TestRetryEndsWhenItsFunctionHasGotOverALoss(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		runs := 0
		assert.NoError(t, session.Retry(r.ctx, func(ctx context.Context) error {
			runs++
			require.NoError(t, r.beginWith(ctx))
			require.Error(t, r.exec(insert, replyLost))
			return r.rollback()
		}))
		assert.Equal(t, 1, runs)
	})
}

func TestInTxSaysOnceThatItMayHaveCommitted(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		_, err := r.inTx(replyLost, func(int) error { return r.exec(insert, ok) })
		require.Error(t, err)
		assert.Equal(t, 1, strings.Count(err.Error(), mayHaveCommitted), err)
	})
}

func TestPanicIsNotHeldForARetryThatHasReturned(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, session.Retry(r.ctx, r.beginWith))
		assert.PanicsWithValue(t, "in a Valuer", func() {
			defer r.HoldPanic(new(error))
			panic("in a Valuer")
		})
	})
}

func TestReadWhoseAliasTripsBeforeItsRepeatReturnsItsLoss(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.policy.RetryReads = true
		err := r.exec(selectOne, func(c *enginetest.Conn) error { r.refusal = failfast.ErrTripped; return replyLost(c) })
		assert.ErrorIs(t, err, failover.ErrReconnected)
		assert.NotErrorIs(t, err, failfast.ErrTripped, "it was sent")
	})
}
