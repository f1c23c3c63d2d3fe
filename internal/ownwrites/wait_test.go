package ownwrites

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

const (
	many = 200
	// pollEvery is the time from one poll to the next, once all reads have waited for long.
	pollEvery      = lastPollPause + roundTrip
	pollsPerSecond = int(time.Second / pollEvery)
	// noticedWithin bounds the time from a change on a reader to its answer.
	noticedWithin = pollEvery + roundTrip
)

func TestCallWithNothingToSeeAllocatesNothing(t *testing.T) {
	bookmark.Track(t.Context(), nil) // from now on each context is searched
	ctx := t.Context()
	for _, a := range []*Alias{nil, {}} {
		var read *Read
		assert.Zero(t, testing.AllocsPerRun(100, func() { read = a.NewRead(ctx) }))
		assert.Nil(t, read)
	}
}

func TestWaitingReadsShareOnePollOfEachReader(t *testing.T) {
	withReaders(t, 2, func(t *testing.T, r *rig) {
		first := r.start(t.Context(), r.alias("First", true), many, 1)
		second := r.start(t.Context(), r.alias("Second", true), many, 2)
		pass(500 * ms)
		assert.Less(t, int(r.readers[0].questions.Load()), many/2, "those that queued for a connection have used another's answer")

		grown := growth(time.Second, &r.readers[0].questions, &r.readers[1].questions, &r.borrows, &r.tries, &r.writer.questions)
		assert.InDelta(t, pollsPerSecond, grown[0], 1)
		assert.InDelta(t, pollsPerSecond, grown[1], 1)
		assert.InDelta(t, 2*pollsPerSecond, grown[2], 2, "borrows")
		assert.LessOrEqual(t, grown[3], 2*many+2*(pollsPerSecond+1), "each read wakes once a second, and for its own polls")
		assert.LessOrEqual(t, grown[4], int(time.Second/nudgePause), "questions to the writer")

		r.readers[1].lsn.Store(1)
		pass(noticedWithin)
		assert.Equal(t, many, first.servedBy(r.readers[1]))
		assert.Zero(t, second.servedBy(r.readers[1]), "their write has not arrived")
		r.readers[0].lsn.Store(2)
		pass(noticedWithin)
		assert.Equal(t, many, second.servedBy(r.readers[0]))
	})
}

func TestNewReadsJoinThePollOfAReaderThatLags(t *testing.T) {
	for name, strict := range map[string]bool{"strict-reader": true, "reader-or-writer": false} {
		t.Run(name, func(t *testing.T) {
			withReaders(t, 1, func(t *testing.T, r *rig) {
				a, lsn := r.alias("Read", strict), uint64(0)
				arrive := func(d time.Duration) {
					for range d / ms {
						lsn++
						r.start(t.Context(), a, 1, lsn)
						pass(ms)
					}
				}
				arrive(100 * ms)
				before := r.borrows.Load()
				arrive(200 * ms)
				assert.LessOrEqual(t, r.borrows.Load()-before, int64(200*ms/roundTrip))
			})
		})
	}
}

func TestNewReadAsksAtOnceUnlessTheReaderLagsForItToo(t *testing.T) {
	for name, c := range map[string]struct {
		waiterWants uint64
		waitedFor   time.Duration
	}{
		"the other has only begun to wait": {1, roundTrip + ms},
		"the other wants a later write":    {3, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			withReaders(t, 1, func(t *testing.T, r *rig) {
				a, reader := r.alias("Read", true), r.readers[0]
				r.start(t.Context(), a, 2, c.waiterWants)
				pass(c.waitedFor)
				for reader.pool.Load() == 0 { // until a poll is under way, whose answer comes too early
					pass(ms)
				}
				reader.lsn.Store(2)
				read := r.start(t.Context(), a, 1, 2)
				pass(roundTrip)
				assert.Equal(t, 1, read.servedBy(reader))
			})
		})
	}
}

func TestNewReadDoesNotWaitAtThePaceOfAnOldOne(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		a, reader := r.alias("Read", true), r.readers[0]
		r.start(t.Context(), a, 1, 1)
		pass(500 * ms)
		for asked := reader.questions.Load(); reader.questions.Load() == asked; {
			pass(ms)
		}
		pass(roundTrip + ms) // the next poll is far off
		reader.lsn.Store(2)
		read := r.start(t.Context(), a, 1, 2)
		pass(roundTrip)
		assert.Equal(t, 1, read.servedBy(reader))
	})
}

func TestPollGoesOnWhenThePollersContextEnds(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		a, reader := r.alias("Read", true), r.readers[0]
		patient := r.start(t.Context(), a, many, 1)
		pass(500 * ms)
		for reader.pool.Load() > 0 {
			pass(ms)
		}
		hasty := r.start(within(t, 2*ms), a, 1, 1) // the youngest, so it polls
		pass(ms)
		require.Equal(t, 1, reader.pool.Load())
		pass(ms)
		errs, _ := hasty.ended()
		require.Len(t, errs, 1)
		assert.ErrorIs(t, errs[0], context.DeadlineExceeded)
		assert.ErrorIs(t, errs[0], failover.ErrFailed)

		reader.lsn.Store(1)
		pass(noticedWithin)
		assert.Equal(t, many, patient.servedBy(reader))
	})
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func TestAliasAtItsCapHoldsUpNoOther(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		capped := r.alias("Capped", true)
		var atCap atomic.Bool
		var queued atomic.Int64
		capped.Readers.(*lender).hold = func(ctx context.Context) error {
			if atCap.Load() {
				queued.Add(1)
				<-ctx.Done()
			}
			return ctx.Err()
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		r.start(ctx, capped, many, 1)
		pass(500 * ms)
		atCap.Store(true)
		pass(noticedWithin)
		other := r.start(t.Context(), r.alias("Other", true), many, 1)
		pass(500 * ms)
		assert.EqualValues(t, 1, queued.Load())

		r.readers[0].lsn.Store(1)
		pass(noticedWithin)
		assert.Equal(t, many, other.servedBy(r.readers[0]))
	})
}

func TestReadsThatMissAnAnswerGetItFromTheNextPoll(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		a, reader := r.alias("Read", true), r.readers[0]
		r.writer.SetLogin(100*ms, nil) // so they are off the list for long, to ask the writer
		reads := r.start(t.Context(), a, many, 1)
		pass(catchUp + 20*ms)
		require.Zero(t, a.Counts.Waiting.Load())
		reader.lsn.Store(1)
		r.start(t.Context(), a, 1, 1)
		pass(100*ms + noticedWithin)
		assert.Equal(t, many, reads.servedBy(reader))
	})
}

func TestPollFindsAServerThatTheMonitorDoesNotKnow(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		reader := r.readers[0]
		reader.host.Report.BootID = "another behind the same balancer"
		reads := r.start(t.Context(), r.alias("Read", true), many, 1)
		pass(500 * ms)
		assert.InDelta(t, pollsPerSecond, growth(time.Second, &r.borrows)[0], 1)
		reader.lsn.Store(1)
		pass(noticedWithin)
		assert.Equal(t, many, reads.servedBy(reader))
	})
}

func TestErrorOfAPoll(t *testing.T) {
	for name, c := range map[string]struct{ failures, onWriter int }{
		"once":     {1, 1},
		"for good": {1 << 30, many},
	} {
		t.Run(name, func(t *testing.T) {
			withReaders(t, 1, func(t *testing.T, r *rig) {
				reads := r.start(t.Context(), r.alias("Read", true), many, 1)
				pass(500 * ms)
				r.readers[0].failures.Store(int64(c.failures))
				pass(noticedWithin + many/maxConns*roundTrip)
				assert.Equal(t, c.onWriter, reads.servedBy(r.writer))
			})
		})
	}
}

func TestReaderThatTakesNoConnection(t *testing.T) {
	refuse := func(s *server) {
		s.SetLogin(0, enginetest.ServerError(engine.SQL))
		s.pool.RetireServer(engine.Server{BootID: s.BootID})
	}
	withReaders(t, 2, func(t *testing.T, r *rig) {
		reads := r.start(t.Context(), r.alias("Read", true), many, 1)
		pass(500 * ms)
		refuse(r.readers[0])
		pass(time.Second)
		assert.Less(t, growth(time.Second, &r.borrows)[0], 3*pollsPerSecond)
		errs, _ := reads.ended()
		assert.Empty(t, errs, "the other may yet catch up")

		refuse(r.readers[1])
		pass(500 * ms)
		errs, _ = reads.ended()
		require.Len(t, errs, many)
		assert.ErrorAs(t, errs[0], new(*hostpool.ConnectError))
	})
}

func TestWaitEndsOnTime(t *testing.T) {
	const change = 300 * ms
	for name, c := range map[string]struct {
		strict, noWriter bool
		change           func(*rig)
		endsAfter        time.Duration
		err              error
	}{
		"the writer serves after catch_up": {endsAfter: catchUp},
		"a writer returns":                 {noWriter: true, change: func(r *rig) { r.route(&r.toWriter, r.writer) }, endsAfter: change},
		"no writer returns":                {noWriter: true, endsAfter: 2500 * ms, err: errNoHost},
		"the readers are lost":             {strict: true, change: func(r *rig) { r.route(&r.toReaders) }, endsAfter: change, err: errNoHost},
		"the timeout passes":               {strict: true, change: func(r *rig) { r.route(&r.toReaders, r.readers...) }, endsAfter: timeout, err: failover.ErrFailed},
	} {
		t.Run(name, func(t *testing.T) {
			withReaders(t, 1, func(t *testing.T, r *rig) {
				if c.noWriter {
					r.route(&r.toWriter)
				}
				const n = 5
				began, reads := time.Now(), r.start(t.Context(), r.alias("Read", c.strict), n, 1)
				if pass(change); c.change != nil {
					c.change(r)
				}
				r.reads.Wait()
				errs, lastAt := reads.ended()
				assert.WithinRange(t, lastAt, began.Add(c.endsAfter), began.Add(c.endsAfter+roundTrip))
				if c.err == nil {
					assert.Equal(t, n, reads.servedBy(r.writer))
					return
				}
				require.Len(t, errs, n)
				assert.ErrorIs(t, errs[0], c.err)
			})
		})
	}
}

func TestDeadConnectionToTheWriterCostsOnlyAShortPause(t *testing.T) {
	withReaders(t, 0, func(t *testing.T, r *rig) {
		a, dead := r.alias("Read", false), true
		a.Writer.(*lender).hold = func(context.Context) error {
			if dead {
				dead = false
				return hostpool.ErrReroute
			}
			return nil
		}
		read := r.start(t.Context(), a, 1, 1)
		pass(firstPollPause)
		assert.Equal(t, 1, read.servedBy(r.writer))
	})
}

func TestReaderWithoutAPositionServesOnceTheAssumedLagHasPassed(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		r.route(&r.toWriter)
		r.readers[0].history.Store(0)
		r.markAge = assumedLag - 300*ms
		read := r.start(t.Context(), r.alias("Read", false), 1, 1)
		pass(299 * ms)
		assert.Zero(t, read.servedBy(r.readers[0]))
		pass(ms)
		assert.Equal(t, 1, read.servedBy(r.readers[0]))
	})
}

func TestReadersAreComparedAnewAfterAFailover(t *testing.T) {
	withReaders(t, 1, func(t *testing.T, r *rig) {
		promoted, reader := engine.Report{Writer: true, BootID: "0", ServerID: "promoted"}, r.readers[0]
		r.route(&r.toWriter)
		r.writer.history.Store(promoted.History())
		reader.history.Store(promoted.History())
		r.markAge = assumedLag
		read := r.start(t.Context(), r.alias("Read", false), 1, 1)
		pass(roundTrip) // it finds the reader unrelated to its bookmark

		r.lastWriter.Store(&promoted)
		r.route(&r.toWriter, r.writer)
		pass(catchUp / 2)
		reader.lsn.Store(1)
		pass(catchUp)
		assert.Equal(t, 1, read.servedBy(reader))
	})
}
