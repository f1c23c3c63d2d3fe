package stall

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// episode is one stall, from its first sign until there has been none for Config.After. The
// Watcher's goroutine owns it.
type episode struct {
	*Watcher
	// since and until are the times of the first and the last sign. They are zero between stalls.
	since, until time.Time
	// answer is the latest that has explained something.
	answer  *Finding
	askedAt time.Time
	// about is the connection whose server was asked last.
	about *hostpool.Conn
	// announced is the gravest cause that Began has been told, or zero.
	announced Cause
	// excused are calls that wait by design, so that the server is not asked about them again.
	excused []hostpool.Call
}

func (e *episode) step(now time.Time, s symptoms) {
	unexcused := func(h hostpool.Hold) bool { return s.hurts() || !slices.Contains(e.excused, h.Call) }
	if !s.cutOff && !slices.ContainsFunc(s.calls, unexcused) {
		if now.Sub(e.until) >= e.cfg.After && !e.standbyStillAway(now) {
			e.end()
		}
		return
	}
	if e.until = now; e.since.IsZero() {
		e.since = e.beginning(now, s)
	}
	if len(s.calls) > 0 && now.Sub(e.askedAt) >= askEvery && !e.cfg.Pool.Unresponsive() {
		e.askedAt = now
		e.ask(s)
	}
	// A slow report is no news until it holds others up, or has run for long.
	if f := e.answer; f != nil && (f.Cause > Slow || e.announced != 0 || s.hurts() || now.Sub(e.since) >= 3*e.cfg.After) {
		e.finding.Store(f)
		if f.Cause > e.announced {
			e.announced = f.Cause
			e.cfg.Began(*f)
		}
	}
}

// beginning leaves out the excused calls, which may have waited for days.
func (e *episode) beginning(now time.Time, s symptoms) time.Time {
	since := now
	if s.cutOff {
		since = s.cutOffSince
	}
	for _, h := range s.calls {
		if began := now.Add(-h.Waited); began.Before(since) && !slices.Contains(e.excused, h.Call) {
			since = began
		}
	}
	return since
}

// ask puts one question to one server, should the host's address lead to several.
func (e *episode) ask(s symptoms) {
	conn := s.calls[0].Call.Conn
	e.about = conn
	calls := slices.DeleteFunc(slices.Clone(s.calls), func(h hostpool.Hold) bool { return h.Call.Conn.Server() != conn.Server() })
	waits, err := e.cfg.Pool.AskWaits(e.ctx, conn, question(calls, s, e.cfg.After))
	switch {
	case err != nil && (e.answer != nil || e.ctx.Err() != nil || e.cfg.Pool.Unresponsive()):
	case err != nil:
		e.answer = unexplained(calls, err)
		e.answer.Since = e.since
	case !byDesign(waits, s):
		e.answer = explain(waits, calls, s.holds)
		e.answer.Since = e.since
	case !s.cutOff: // with it, the calls may only have ended before the question came
		e.end()
		e.excused = nil
		for _, h := range calls {
			e.excused = append(e.excused, h.Call)
		}
	}
}

// standbyStillAway keeps a stall going while no call happens to commit, as the next one would hang too.
func (e *episode) standbyStillAway(now time.Time) bool {
	if e.answer == nil || e.answer.Cause != Standby || e.cfg.Pool.Unresponsive() {
		return false
	}
	if now.Sub(e.askedAt) < askEvery {
		return true
	}
	e.askedAt = now
	waits, err := e.cfg.Pool.AskWaits(e.ctx, e.about, engine.WaitsQuery{AtLeast: e.cfg.After})
	away := err == nil && OfCommits(waits) != ""
	if away {
		e.until = now
	}
	return away
}

func question(calls []hostpool.Hold, s symptoms, after time.Duration) (q engine.WaitsQuery) {
	if !s.cutOff {
		q.AtLeast = after / 2 // the server's clock for a call starts later than ours
	}
	for _, h := range calls[:min(len(calls), engine.MaxWaits)] {
		if h.Session == 0 {
			return engine.WaitsQuery{AtLeast: q.AtLeast}
		}
		q.Sessions = append(q.Sessions, h.Session)
	}
	return q
}

// byDesign reports whether the sessions are idle, as one that listens for notifications is. So is
// one alone that waits for an advisory lock, as to become a leader, while that holds nobody up.
func byDesign(waits engine.Waits, s symptoms) bool {
	return len(waits.Sessions) == 0 || len(waits.Sessions) == 1 && waits.Sessions[0].Kind == engine.ForAdvisoryLock && !s.hurts()
}

func (e *episode) end() {
	if e.announced != 0 {
		e.finding.Store(nil)
		e.cfg.Ended(e.until.Sub(e.since))
	}
	e.since, e.answer, e.about, e.announced = time.Time{}, nil, nil, 0
}
