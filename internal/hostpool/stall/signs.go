package stall

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// signs reads a pool's figures for what suggests a stall. That is a call that has long had no answer.
// But callers with short deadlines never wait long, so it is also a run of calls that are cut off.
type signs struct {
	after time.Duration
	// samples cover the last 2*after, the oldest first.
	samples []sample
}

type sample struct {
	at time.Time
	hostpool.Usage
}

// symptoms are the signs at one moment.
type symptoms struct {
	// calls are those that hang, the oldest holder's first. holds are all that are in use.
	calls, holds []hostpool.Hold
	// minAge is how long a statement must have run on the server to be one of them.
	minAge time.Duration
	// cutOffSince is zero unless most of the connections' time goes to calls that are cut off.
	cutOffSince time.Time
	// queued is true if callers wait for a connection, or are turned away.
	queued   bool
	maxConns int
}

func (s symptoms) cutOff() bool { return !s.cutOffSince.IsZero() }

// hurts reports whether others than the calls that hang are the worse for it.
func (s symptoms) hurts() bool { return s.cutOff() || s.queued }

func (s *signs) read(now time.Time, holds []hostpool.Hold, stats hostpool.Stats) symptoms {
	s.samples = slices.DeleteFunc(append(s.samples, sample{now, stats.Usage}), func(old sample) bool { return now.Sub(old.at) > 2*s.after })
	found := symptoms{
		holds: holds, minAge: s.after / 2, // the server's clock for a call starts later than ours
		queued: stats.Waiting > 0 || !stats.OverloadedSince.IsZero(), maxConns: stats.Limits.MaxConns,
	}
	since, meanTurn := s.cutOffs(now)
	if found.cutOffSince = since; found.cutOff() {
		// A call that is well on its way to that end stands for the others. A younger one may be healthy.
		found.minAge = min(found.minAge, meanTurn/4)
	}
	for _, h := range holds {
		running := h.Activity == engine.Running || h.Activity == engine.InDriver
		unanswered := running && h.Waited >= s.after
		soonCutOff := found.cutOff() && h.Activity == engine.Running && now.Sub(h.Since) >= found.minAge
		if unanswered || soonCutOff || h.Activity == engine.Stopping { // the pool lists a stop only once it drags on
			found.calls = append(found.calls, h)
		}
	}
	return found
}

// cutOffs returns since when calls have kept being cut off, or zero, and how long they have lasted. A
// burst of them is no stall, and nor are a few among many that are answered.
func (s *signs) cutOffs(now time.Time) (since time.Time, meanTurn time.Duration) {
	var first, last time.Time
	for i, later := range s.samples[1:] {
		if later.Cuts > s.samples[i].Cuts {
			if last = later.at; first.IsZero() {
				first = last
			}
		}
	}
	oldest, newest := s.samples[0], s.samples[len(s.samples)-1]
	cutOff, held := newest.CutOff-oldest.CutOff, newest.Held-oldest.Held
	goesOn := last.Sub(first) >= s.after/2 && now.Sub(last) <= s.after
	if !goesOn || cutOff < s.after || 2*cutOff < held {
		return time.Time{}, 0
	}
	return oldest.at, cutOff / time.Duration(newest.Cuts-oldest.Cuts)
}
