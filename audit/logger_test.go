package audit

import (
	"context"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

const allRetries = 3 * 5 * time.Second

func TestALoneCallerWaitsOnlyForItsCommit(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.set(func() { r.db.delay = time.Millisecond })
		require.Equal(r, time.Millisecond, r.write("a"))
		require.Equal(r, []string{"a"}, r.db.actions())
		require.Equal(r, Stats{Written: 1}, r.Stats())
	})
}

func TestCallersShareAnInsertAndABadEntryFailsAlone(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.db.set(func() { r.db.delay = time.Second })
		var waits []func() time.Duration
		for _, action := range []string{"a", "b", "bad", "c"} {
			waits = append(waits, r.start(r.Context(), "Security", action))
		}
		for _, wait := range waits {
			wait()
		}
		require.Len(r, r.db.attempts(), 2)
		require.ElementsMatch(r, []string{"a", "b", "c"}, r.db.actions())
		require.Equal(r, "check failed", r.records(spool.Failed)[0].Reason)
		require.Equal(r, Stats{Written: 3, Spooled: 1, Backlog: 1}, r.Stats())
	})
}

func TestLogFailsWhenTheDatabaseAndTheFileDo(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.set(func() { r.db.err = errDenied })
		require.NoError(r, os.Remove(r.cfg.FailedDir))
		require.NoError(r, os.WriteFile(r.cfg.FailedDir, nil, 0o600))
		err := r.loggers["Security"].Log(r.Context(), Entry{})
		require.ErrorIs(r, err, errDenied)
		require.ErrorContains(r, err, r.cfg.FailedDir)
		require.Equal(r, Stats{Failed: 1}, r.Stats())
	})
}

func TestAContextShortensEachWaitAndDropsNothing(t *testing.T) {
	for name, fault := range map[string]func(*fakeDB){
		"attempt": func(db *fakeDB) { db.delay = time.Hour },
		"pause":   func(db *fakeDB) { db.err = errLost },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, noReplay, func(r *rig) {
				r.db.set(func() { fault(r.db) })
				ctx, cancel := context.WithTimeout(r.Context(), time.Second)
				defer cancel()
				first, queued := r.start(ctx, "Security", "a"), r.start(ctx, "Security", "b")
				require.Equal(r, time.Second, first())
				require.Equal(r, time.Second, queued())
				require.Zero(r, r.start(ctx, "Security", "c")())
				require.Len(r, r.records(spool.Failed), 3)
				require.Zero(r, r.routes[0].queue.Len())
			})
		})
	}
}

func TestRetriesKeepTheIDAndEndInTheFile(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.db.set(func() { r.db.err = errLost })
		require.Equal(r, allRetries, r.write("a"))
		spooled := r.records(spool.Failed)[0]
		require.EqualValues(r, 7, uuid.MustParse(spooled.ID).Version())
		require.Equal(r, errLost.Error(), spooled.Reason)
		require.Len(r, r.db.attempts(), 4)
		for _, attempt := range r.db.attempts() {
			require.Equal(r, spooled.Entry, *attempt[0])
		}
	})
}

func TestWriteTimeoutBoundsEachAttempt(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.db.set(func() { r.db.delay = time.Hour })
		require.Equal(r, 4*5*time.Second+allRetries, r.write("a"))
		require.Contains(r, r.records(spool.Failed)[0].Reason, "write_timeout")
	})
}

func TestAnotherErrorGoesToTheFileAtOnce(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.db.set(func() { r.db.err = errDenied })
		require.Zero(r, r.write("a"))
		require.Len(r, r.db.attempts(), 1)
		require.Len(r, r.records(spool.Failed), 1)
	})
}

func TestAPauseEndsWhenTheDatabaseIsBack(t *testing.T) {
	for _, failFast := range []bool{true, false} {
		run(t, nil, func(r *rig) {
			r.db.set(func() { r.db.state.FailFast = failFast })
			r.db.down()
			wait := r.start(r.Context(), "Security", "a")
			elapse(time.Second)
			r.db.set(func() {}) // a change that brings nothing back
			elapse(time.Second)
			r.db.back()
			require.Equal(r, 2*time.Second, wait())
			require.Equal(r, Stats{Written: 1}, r.Stats())
		})
	}
}

func TestOnlyTheFirstEntryOfEachOutageKeepsItsRetries(t *testing.T) {
	run(t, nil, func(r *rig) {
		for range 2 {
			r.db.down()
			sent := len(r.db.attempts())
			first := r.start(r.Context(), "Security", "first")
			require.Zero(r, r.write("during"))
			require.Zero(r, r.start(r.Context(), "Other", "during")())
			require.Equal(r, allRetries, first())
			require.Zero(r, r.write("after"))
			require.Len(r, r.db.attempts(), sent)
			r.db.back()
		}
		require.Len(r, r.db.actions(), 8)
	})
}

func TestATripReleasesAllButTheOldestWaitingEntry(t *testing.T) {
	for name, fault := range map[string]func(*fakeDB){
		"frozen":  func(db *fakeDB) { db.delay = time.Hour },
		"pausing": func(db *fakeDB) { db.err = errLost },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, noReplay, func(r *rig) {
				r.db.set(func() { fault(r.db) })
				var waits []func() time.Duration
				for range 20 {
					waits = append(waits, r.start(r.Context(), "Security", "a"))
				}
				elapse(time.Second)
				r.db.down()
				for _, wait := range waits[1:] {
					require.Equal(r, time.Second, wait())
				}
				require.GreaterOrEqual(r, waits[0](), allRetries)
			})
		})
	}
}

func TestATripReleasesALoneCallerWhoIsNotTheFirst(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.db.set(func() { r.db.err = errLost })
		first := r.start(r.Context(), "Security", "pausing")
		r.db.set(func() { r.db.delay = time.Hour })
		second := r.start(r.Context(), "Security", "sent")
		elapse(time.Second)
		r.db.down()
		require.Equal(r, time.Second, second())
		require.Equal(r, allRetries, first())
	})
}

func TestWithoutFailFastEveryEntryKeepsItsRetries(t *testing.T) {
	run(t, func(cfg *alias.Audit) { cfg.FailFastLoggers = []string{"security", "Remote"} }, func(r *rig) {
		r.remote.set(func() { r.remote.state.FailFast = false })
		r.remote.down()
		r.db.down()
		require.Equal(r, allRetries, r.write("first"))
		require.Zero(r, r.write("second"))
		for _, logger := range []string{"Other", "Other", "Remote", "Remote"} {
			require.Equal(r, allRetries, r.start(r.Context(), logger, "a")(), logger)
		}
	})
}

func TestCloseStoresWhatIsUnderWay(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.db.set(func() { r.db.err = errLost })
		r.remote.set(func() { r.remote.delay = time.Hour })
		pausing, sent := r.start(r.Context(), "Security", "a"), r.start(r.Context(), "Remote", "b")
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		require.NoError(r, r.Close(ctx))
		require.Zero(r, pausing())
		require.Equal(r, time.Second, sent())
		require.Len(r, r.records(spool.Failed), 2)
		require.ErrorIs(r, r.loggers["Security"].Log(r.Context(), Entry{}), ErrClosed)
		require.ErrorIs(r, r.Replay(r.Context(), nil), ErrClosed)
	})
}

func TestASecondCloseWaitsOnlyUntilItsContextEnds(t *testing.T) {
	run(t, func(cfg *alias.Audit) { cfg.WriteTimeout = 3 * time.Second }, func(r *rig) {
		r.db.set(func() { r.db.delay = time.Hour })
		defer r.start(r.Context(), "Security", "a")()
		first := make(chan error, 1)
		go func() { first <- r.Close(r.Context()) }()
		synctest.Wait()
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		require.ErrorIs(r, r.Close(ctx), context.DeadlineExceeded)
		require.NoError(r, <-first)
		require.NoError(r, r.Close(ctx))
	})
}

func TestLoggerNames(t *testing.T) {
	run(t, nil, func(r *rig) {
		log, err := r.Logger("SECURITY")
		require.NoError(r, err)
		require.Equal(r, "Security", log.name)
		_, err = r.Logger("Securty")
		require.ErrorContains(r, err, `"Securty"; audit.loggers has ["Other" "Remote" "Security"]`)
	})
}
