package audit

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

func TestAnOutageLeavesOneFileThatIsReplayedAtOnce(t *testing.T) {
	run(t, noRetries, func(r *rig) {
		r.db.down()
		for range 10 {
			r.write("a")
			elapse(time.Minute + time.Millisecond)
		}
		require.Len(r, r.files(""), 1)
		r.db.back()
		require.Equal(r, Stats{Spooled: 10, Replayed: 10}, r.Stats())
		require.Empty(r, r.files(""))
	})
}

func TestReplayWaitsForAPrivilege(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.set(func() { r.db.err = errDenied })
		for range 10 {
			r.write("a")
			elapse(time.Minute)
		}
		require.Equal(r, Stats{Spooled: 10, Backlog: 10}, r.Stats())
		require.Len(r, r.files(""), 2)
		r.db.set(func() { r.db.err = nil })
		elapse(10 * time.Second)
		require.Len(r, r.db.actions(), 10)
	})
}

func TestReplayByHand(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.spoolEntries("Security", slices.Repeat([]string{"a"}, batchEntries+1)...)
		elapse(time.Hour)
		require.Empty(r, r.db.actions())

		r.db.set(func() { r.db.err = errDenied })
		require.ErrorIs(r, r.Replay(r.Context(), nil), errDenied)
		r.db.back()
		var seen []int64
		require.NoError(r, r.Replay(r.Context(), func(s Stats) { seen = append(seen, s.Replayed) }))
		require.Equal(r, []int64{batchEntries, batchEntries + 1}, seen)
		require.Empty(r, r.files(""))
	})
}

// rewrite closes the trail, edits the lines of its one file, and opens it again.
func (r *rig) rewrite(edit func(lines [][]byte) [][]byte) {
	require.NoError(r, r.Close(r.Context()))
	path := r.files(spool.Failed)[0]
	data, err := os.ReadFile(path)
	require.NoError(r, err)
	require.NoError(r, os.WriteFile(path, bytes.Join(edit(slices.Collect(bytes.Lines(data))), nil), 0o600))
	r.open()
}

func TestBadLinesAndRejectedEntriesBlockNothing(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.spoolEntries("Security", "a", "damaged", "bad", "b", "torn")
		var damaged []byte
		r.rewrite(func(lines [][]byte) [][]byte {
			damaged = bytes.Replace(lines[1], []byte("damaged"), []byte("dam\xffged"), 1)
			lines[1], lines[4] = damaged, lines[4][:50]
			return lines
		})
		require.ElementsMatch(r, []string{"a", "b"}, r.db.actions())
		require.Equal(r, Stats{Replayed: 2, SetAside: 2}, r.Stats())
		require.Empty(r, r.files(spool.Failed))
		rejected := r.records(spool.Rejected)
		require.Len(r, rejected, 1)
		require.Equal(r, []string{"bad", "check failed"}, []string{rejected[0].Action, rejected[0].Reason})
		kept, err := os.ReadFile(r.files(spool.Damaged)[0])
		require.NoError(r, err)
		require.Equal(r, damaged, kept)
	})
}

func TestANewerFormatIsLeftForANewerRelease(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.spoolEntries("Security", "a")
		r.rewrite(func(lines [][]byte) [][]byte {
			return append(lines, fmt.Appendf(nil, `{"v":2,"crc32":"%08x"}`+"\n", crc32.ChecksumIEEE([]byte(`{"v":2`))))
		})
		require.ErrorIs(r, r.Replay(r.Context(), nil), spool.ErrNewer)
		require.Equal(r, []string{"a"}, r.db.actions())
		require.Len(r, r.files(spool.Failed), 1)
	})
}

func TestEntriesOfARemovedLogger(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.spoolEntries("Other", "a")
		require.NoError(r, r.Close(r.Context()))
		r.cfg.Alias, r.cfg.Loggers = "", map[string]alias.Logger{"Remote": {Alias: "Remote"}}
		r.open()
		require.ErrorContains(r, r.Replay(r.Context(), nil), `no logger is named "Other"`)
		r.cfg.Alias = "Main"
		r.open()
		require.NoError(r, r.Replay(r.Context(), nil))
		require.Equal(r, []string{"a"}, r.db.actions())
		require.Empty(r, r.remote.actions())
	})
}

func TestADeadDatabaseDoesNotHoldUpAnother(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.down()
		r.spoolEntries("Security", "a")
		r.spoolEntries("Remote", "b")
		elapse(time.Hour)
		require.Equal(r, []string{"b"}, r.remote.actions())
		require.Len(r, r.remote.attempts(), 1)
		r.remote.failOver()
		r.db.back()
		require.Equal(r, []string{"a"}, r.db.actions())
		require.Equal(r, []string{"b"}, r.remote.actions())
		require.Zero(r, r.Stats().Backlog)
	})
}

func TestRecentEntriesAreResentHoweverLongTheOutage(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.write("old")
		elapse(30 * time.Second)
		r.write("recent")
		elapse(40 * time.Second)
		r.db.down()
		elapse(time.Hour)
		for range 2 {
			r.db.failOver()
			require.Equal(r, []string{"recent"}, r.db.actions())
		}
		require.Equal(r, Stats{Written: 2, Resent: 2}, r.Stats())
	})
}

func TestAnOutageThatThePoolHasNotSeenExpiresNothing(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.write("a")
		r.db.set(func() { r.db.err = errLost })
		elapse(time.Hour)
		r.db.failOver()
		require.Equal(r, []string{"a"}, r.db.actions())

		r.db.set(func() { r.db.err = errLost })
		require.NoError(r, r.Close(r.Context()))
		require.Len(r, r.records(spool.Failed), 1)
	})
}

func TestAnIdleWriterIsPingedOnlyDuringTheWindow(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.write("a")
		elapse(time.Hour)
		require.NoError(r, r.Close(r.Context()))
		require.InDelta(r, 30, r.db.pings, 2)
		require.Zero(r, r.remote.pings)
	})
}

func TestACommitDuringAChangeOfWriterIsResent(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.db.set(func() { r.db.delay = tick / 2 })
		wait := r.start(r.Context(), "Security", "a")
		r.db.failOver()
		wait()
		r.db.set(func() { clear(r.db.rows) }) // the old writer took it
		elapse(2 * tick)
		require.Equal(r, []string{"a"}, r.db.actions())
	})
}

func TestEntriesThatCannotBeResentGoToTheFile(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.write("a")
		r.db.set(func() { r.db.state.Epoch++; r.db.err = errDenied })
		require.Len(r, r.records(spool.Failed), 1)
		r.db.back()
		r.write("b")
		r.db.down()
		require.NoError(r, r.Close(r.Context()))
		require.Len(r, r.records(spool.Failed), 2)
	})
}

func TestTheWindowIsBoundedAndCanBeOff(t *testing.T) {
	large := strings.Repeat("x", 400<<10)
	run(t, func(cfg *alias.Audit) { cfg.ResendMemoryMB = 1 }, func(r *rig) {
		for _, n := range []string{"1", "2", "3"} {
			r.write(n + large)
		}
		r.db.failOver()
		actions := r.db.actions()
		slices.Sort(actions)
		require.True(r, slices.Equal([]string{"2" + large, "3" + large}, actions))
	})
	run(t, func(cfg *alias.Audit) { cfg.ResendWindow = new(time.Duration(0)) }, func(r *rig) {
		r.write("a")
		r.db.failOver()
		require.Empty(r, r.db.actions())
	})
}

func TestAReplayJustBeforeAFailoverIsCovered(t *testing.T) {
	for name, size := range map[string]int{"in memory": 1, "on disk": 400 << 10} {
		t.Run(name, func(t *testing.T) {
			run(t, func(cfg *alias.Audit) { cfg.ResendMemoryMB = 1 }, func(r *rig) {
				r.spoolEntries("Security", slices.Repeat([]string{strings.Repeat("x", size)}, 5)...)
				elapse(30 * time.Second)
				require.Equal(r, Stats{Spooled: 5, Replayed: 5}, r.Stats())
				r.db.down()
				elapse(time.Hour)
				r.db.failOver()
				require.Len(r, r.db.actions(), 5)
				elapse(time.Minute + pingEvery + 2*tick)
				require.Empty(r, r.files(""))
			})
		})
	}
}

func TestRetryingRejectedEntriesOverwritesNoFile(t *testing.T) {
	run(t, noReplay, func(r *rig) {
		r.spoolEntries("Security", "bad")
		r.spoolEntries("Remote", "waiting")
		r.remote.down()
		require.ErrorIs(r, r.Replay(r.Context(), nil), errLost)
		rejected := r.files(spool.Rejected)[0]
		require.NoError(r, os.Rename(rejected, strings.Replace(rejected, spool.Rejected, spool.Failed, 1)))
		r.remote.back()
		require.NoError(r, r.Replay(r.Context(), nil))
		require.Equal(r, []string{"waiting"}, r.remote.actions())
	})
}

func TestAnAnswerOfTheNextWriterEndsNoWindow(t *testing.T) {
	run(t, nil, func(r *rig) {
		route, before := r.loggers["Security"].route, r.db.State()
		r.write("a")
		r.stop() // the test plays a watcher that is held up across a failover
		elapse(time.Hour)
		r.db.failOver()
		require.NoError(r, route.pingWriter(r.Context()))
		route.recent.expire(before)
		require.NoError(r, r.Close(r.Context()))
		require.Equal(r, []string{"a"}, r.db.actions())
	})
}
