package stall

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

var (
	work     = engine.Wait{Kind: engine.ForWork}
	rowLock  = engine.Wait{Kind: engine.ForLock, What: "a row lock"}
	advisory = engine.Wait{Kind: engine.ForSessionLock, What: "an advisory lock"}
	standby  = engine.Wait{Kind: engine.ForStandby}
)

type alias struct {
	hostpool.Borrower
	name string
}

func (a alias) Name() string { return a.name }

// rig plays a pool and its server.
type rig struct {
	*Watcher
	mu sync.Mutex // guards the rest, which the test reads and writes between steps of the clock
	state
}

type state struct {
	calls        []hostpool.Hold
	stats        hostpool.Stats
	unresponsive bool
	waits        engine.Waits
	err          error

	questions []engine.WaitsQuery
	began     []Finding
	ended     []time.Duration
}

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{}
		r.stats.Limits.MaxConns = 10
		r.Watcher = NewWatcher(Config{
			Pool: r, After: time.Second,
			Began: func(f Finding) { r.set(func(s *state) { s.began = append(s.began, f) }) },
			Ended: func(d time.Duration) { r.set(func(s *state) { s.ended = append(s.ended, d) }) },
		})
		defer r.Close()
		test(t, r)
	})
}

func (r *rig) set(change func(*state)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.state)
}

// after lets time pass, and returns the state.
func (r *rig) after(d time.Duration) (s state) {
	time.Sleep(d)
	synctest.Wait()
	r.set(func(now *state) { s = *now })
	return s
}

// hang starts a call of Orders that waits for w on the server. Without w the server is idle.
func (r *rig) hang(session uint32, w ...engine.Wait) {
	r.hangAs("Orders", engine.Running, session, w...)
}

func (r *rig) hangAs(name string, activity engine.Activity, session uint32, waits ...engine.Wait) {
	r.set(func(s *state) {
		call := hostpool.Call{Conn: new(hostpool.Conn)}
		s.calls = append(s.calls, hostpool.Hold{Call: call, Holder: alias{name: name}, Since: time.Now(), Session: session, Activity: activity})
		for _, w := range waits {
			w.Session = session
			s.waits.Sessions = append(s.waits.Sessions, w)
		}
	})
	r.Notice()
}

func (r *rig) answerAll() { r.set(func(s *state) { s.calls, s.waits.Sessions = nil, nil }) }

func (r *rig) Holds() []hostpool.Hold {
	r.mu.Lock()
	defer r.mu.Unlock()
	holds := slices.Clone(r.calls)
	for i := range holds {
		holds[i].Waited = time.Since(holds[i].Since)
	}
	return holds
}

func (r *rig) Stats() (stats hostpool.Stats) {
	r.set(func(s *state) { stats = s.stats })
	return stats
}

func (r *rig) Unresponsive() (is bool) {
	r.set(func(s *state) { is = s.unresponsive })
	return is
}

func (r *rig) AskWaits(_ context.Context, _ *hostpool.Conn, q engine.WaitsQuery) (waits engine.Waits, err error) {
	r.set(func(s *state) { s.questions, waits, err = append(s.questions, q), s.waits, s.err })
	if err != nil {
		return engine.Waits{}, err
	}
	waits.Sessions = slices.DeleteFunc(slices.Clone(waits.Sessions), func(w engine.Wait) bool {
		return len(q.Sessions) > 0 && !slices.Contains(q.Sessions, w.Session)
	})
	return waits, err
}

func TestAStallIsToldOnceAndAskedAboutRarely(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		began := time.Now()
		for session := range uint32(1000) {
			r.hang(session+1, rowLock)
		}
		assert.Empty(t, r.after(MinAfter-time.Millisecond).questions)
		s := r.after(time.Minute)
		assert.Equal(t, []Finding{{Cause: Lock, Since: began, Text: "calls of Orders wait for a row lock; the server does not say who holds it"}}, s.began)
		assert.Equal(t, &s.began[0], r.Finding())
		assert.Len(t, s.questions, 3, "after 2, 12 and 32 s")
		assert.Len(t, s.questions[0].Sessions, engine.MaxWaits)

		r.answerAll()
		assert.Equal(t, []time.Duration{61500 * time.Millisecond}, r.after(MinAfter+comeBack).ended)
		assert.Nil(t, r.Finding())
		assert.Len(t, r.after(time.Minute).questions, 3)
		assert.False(t, r.running, "its goroutine has ended")
	})
}

func TestOnlyAGraverCauseIsToldAgain(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		var shown []Cause
		for _, w := range []engine.Wait{work, rowLock, work, rowLock, standby} {
			r.answerAll()
			r.hang(1, work)
			r.hang(2, w)
			r.after(2 * askEvery)
			shown = append(shown, r.Finding().Cause)
		}
		assert.Equal(t, []Cause{Slow, Lock, Slow, Lock, Standby}, shown)
		assert.Len(t, r.after(0).began, 3)
		r.Close()
		assert.Len(t, r.after(0).ended, 1)
	})
}

func TestSlowWorkIsNewsOnceItHurtsOrLasts(t *testing.T) {
	for waiting, toldAfter := range []time.Duration{3 * MinAfter, MinAfter} {
		withRig(t, func(t *testing.T, r *rig) {
			r.set(func(s *state) { s.stats.Waiting = waiting })
			r.hang(1, work)
			assert.Empty(t, r.after(toldAfter-time.Millisecond).began)
			assert.Nil(t, r.Finding())
			assert.Len(t, r.after(time.Millisecond).began, 1)
		})
	}
}

func TestAWaitByDesignIsAskedAboutOnceAndNeverBlamed(t *testing.T) {
	for name, wait := range map[string]func(*rig){
		"for a notification":   func(r *rig) { r.hangAs("Worker", engine.InDriver, 1) },
		"to become the leader": func(r *rig) { r.hangAs("Worker", engine.Running, 1, advisory) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				wait(r)
				r.set(func(s *state) { s.stats.Waiting = 1 })
				s := r.after(time.Hour)
				assert.Len(t, s.questions, 1)
				assert.Empty(t, s.began)

				began := time.Now()
				r.hang(2, work)
				assert.Equal(t, []Finding{{Slow, began, "calls of Orders are slow, and wait for no lock or standby"}}, r.after(MinAfter).began)
			})
		})
	}
}

func TestAListenerIsNoStallOnAServerThatCannotBeAsked(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.set(func(s *state) { s.err = errors.New("too many connections") })
		r.hangAs("Worker", engine.InDriver, 1)
		s := r.after(time.Hour)
		assert.Len(t, s.questions, 1)
		assert.Empty(t, s.began)
	})
}

func TestASessionLockIsAStallOnceHalfOfThePoolWaitsForIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for session := range uint32(5) {
			assert.Empty(t, r.after(time.Minute).began)
			r.hang(session+1, advisory)
		}
		assert.Len(t, r.after(time.Hour).began, 1)
		assert.NotNil(t, r.Finding())
	})
}

func TestACallThatTheServerIsNotRunning(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.hang(1)
		s := r.after(3 * MinAfter)
		require.Len(t, s.began, 1)
		assert.Equal(t, Unknown, s.began[0].Cause)
		assert.Contains(t, s.began[0].Text, "the server is not running them")
	})
}

func TestAStallLastsThroughClientsThatGiveUpAndComeBack(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for range 10 {
			r.hang(1, rowLock)
			r.after(5 * time.Second)
			r.answerAll()
			r.after(time.Second)
		}
		assert.Len(t, r.after(0).began, 1)
		assert.Empty(t, r.after(0).ended)
	})
}

func TestAHostThatDoesNotAnswerIsLeftToTheMonitors(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.set(func(s *state) { s.unresponsive = true })
		r.hang(1, rowLock)
		s := r.after(time.Minute)
		assert.Empty(t, s.questions)
		assert.Empty(t, s.began)
	})
}

func TestAFailedQuestionDoesNotUndoAnAnswer(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		fail := func(err error) Cause {
			r.set(func(s *state) { s.err = err })
			r.after(longestPause)
			return r.Finding().Cause
		}
		r.hang(1, rowLock)
		full := errors.New("too many connections")
		assert.Equal(t, []Cause{Unknown, Lock, Lock}, []Cause{fail(full), fail(nil), fail(full)})
	})
}

func TestBehindAPoolerTheQuestionNamesNoSession(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.hang(0, rowLock)
		assert.Equal(t, []engine.WaitsQuery{{AtLeast: time.Second}}, r.after(MinAfter).questions)
	})
}

func TestAStallForAStandbyOutlastsItsCalls(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.set(func(s *state) { s.waits.NoStandby = true })
		r.hangAs("Orders", engine.Stopping, 1, standby) // its caller has left, so it need not wait for MinAfter
		r.after(lookEvery)
		r.answerAll()
		assert.Empty(t, r.after(time.Hour).ended)
		r.set(func(s *state) { s.waits.NoStandby = false })
		s := r.after(askEvery)
		assert.Len(t, s.began, 1)
		assert.Len(t, s.ended, 1)
	})
}

// cutOff lets d pass, and ends the calls. They count for so much time, and others for answered.
func (r *rig) cutOff(d, counted, answered time.Duration) {
	r.after(d)
	r.answerAll()
	r.set(func(s *state) {
		u := &s.stats.Usage
		u.Cuts, u.CutOff, u.Held = u.Cuts+max(int64(counted/d), 1), u.CutOff+counted, u.Held+counted+answered
	})
}

func TestCallsThatKeepBeingCutOff(t *testing.T) {
	const step = lookEvery // the worst case, as each look then comes at the same point of a call
	for name, tc := range map[string]struct {
		steps            int
		cutOff, answered time.Duration // the connections' time in each step
		stalls           bool
	}{
		"all":              {20, step, 0, true},
		"a few among many": {20, step, 2 * step, false},
		"in one burst":     {1, 100 * step, 0, false},
		"brief ones":       {20, step / 10, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				r.Notice()
				r.after(step - time.Millisecond)
				for range tc.steps {
					r.hang(1, work)
					r.cutOff(step, tc.cutOff, tc.answered)
				}
				s := r.after(4 * MinAfter)
				assert.Equal(t, tc.stalls, len(s.began) == 1)
				assert.Equal(t, tc.stalls, len(s.questions) > 0)
				assert.Len(t, s.ended, len(s.began))
			})
		})
	}
}

func TestAHealthyCommitAmongCallsThatAreCutOffIsNoCause(t *testing.T) {
	const ms = time.Millisecond
	for name, traffic := range map[string]func(*rig){
		"a young one": func(r *rig) {
			r.hang(1, work)
			r.after(240 * ms)
			r.hang(2, standby)
			r.cutOff(260*ms, 500*ms, 0)
		},
		"one among more": func(r *rig) {
			r.hang(1, work)
			r.hang(2, work)
			r.hang(3, standby)
			r.cutOff(500*ms, time.Second, 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				r.Notice()
				r.after(250 * ms) // so that each look comes in the middle of the calls
				for range 40 {
					traffic(r)
				}
				s := r.after(0)
				require.Len(t, s.began, 1)
				assert.Equal(t, Slow, s.began[0].Cause)
			})
		})
	}
}

func TestTheHolderOfALock(t *testing.T) {
	own := []hostpool.Hold{{Holder: alias{name: "Reports"}, Session: 7, Activity: engine.IdleInTx}}
	for want, blocker := range map[string]*engine.Blocker{
		`, held by process 9 (user "bob", application "a\nb")`:                         {Session: 9, User: "bob", Application: "a\nb"},
		", held by process 7 (this service's alias Reports, its transaction 1m0s old)": {Session: 7, User: "app", TxAge: time.Minute},
		", held by a prepared transaction":                                             {},

		"; the server does not say who holds it, but this service's alias Reports is idle in a transaction, as process 7": nil,
	} {
		assert.Equal(t, want, heldBy(blocker, own))
	}
}
