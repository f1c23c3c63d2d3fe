package stall

import (
	"cmp"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// episode is one stall, from its first sign until there has been none for so long that a
// client's next call would have hung too. The Watcher's goroutine owns it.
type episode struct {
	*Watcher
	// since and until are the times of the first and the last sign. since is zero between stalls.
	since, until time.Time
	// answer is the latest that has explained something.
	answer *Finding
	// announced is the gravest cause that Began has been told, or zero.
	announced Cause

	// asked are the calls of the latest question, and excused those of them that wait by design.
	asked, excused []hostpool.Hold
	askedAt        time.Time
	// pause is the time until the next question, unless another call comes to hang.
	pause time.Duration
}

// without returns the holds whose calls are not among others.
func without(holds, others []hostpool.Hold) []hostpool.Hold {
	drop := map[hostpool.Call]bool{}
	for _, other := range others {
		drop[other.Call] = true
	}
	return slices.DeleteFunc(slices.Clone(holds), func(h hostpool.Hold) bool { return drop[h.Call] })
}

func (e *episode) step(now time.Time, s symptoms) {
	hanging := without(s.calls, e.excused)
	if len(hanging) == 0 && !s.cutOff() {
		e.calm(now)
		return
	}
	if e.until = now; e.since.IsZero() {
		e.since = cmp.Or(s.cutOffSince, now)
		for _, h := range hanging {
			if began := now.Add(-h.Waited); began.Before(e.since) {
				e.since = began
			}
		}
	}
	if len(without(hanging, e.asked)) > 0 {
		e.pause = askEvery
	}
	if len(hanging) > 0 && now.Sub(e.askedAt) >= e.pause && !e.cfg.Pool.Unresponsive() {
		e.askedAt, e.pause = now, min(2*e.pause, longestPause)
		e.ask(hanging[0].Call.Conn, s)
	}
	if e.answer != nil && e.worthTelling(now, s) {
		e.publish(e.answer)
	}
}

// worthTelling keeps quiet about a slow report, until it holds others up or has run for long.
func (e *episode) worthTelling(now time.Time, s symptoms) bool {
	blocked, alreadyTold, long := e.answer.Cause > Slow, e.announced != 0, now.Sub(e.since) >= 3*e.cfg.After
	return blocked || alreadyTold || long || s.hurts()
}

func (e *episode) publish(f *Finding) {
	e.finding.Store(f)
	if f.Cause > e.announced {
		e.announced = f.Cause
		e.cfg.Began(*f)
	}
}

// calm is a step at which no call hangs.
func (e *episode) calm(now time.Time) {
	switch {
	case e.announced == 0:
		e.end()
	case now.Sub(e.until) < e.cfg.After+comeBack: // a client's next call may yet hang
	case !e.standbyStillAway(now):
		e.end()
	}
}

// ask puts one question to the server of conn, should the host's address lead to several.
func (e *episode) ask(conn *hostpool.Conn, s symptoms) {
	e.asked = slices.DeleteFunc(slices.Clone(s.calls), func(h hostpool.Hold) bool { return h.Call.Conn.Server() != conn.Server() })
	calls := e.asked[:min(len(e.asked), engine.MaxWaits)]
	waits, err := e.cfg.Pool.AskWaits(e.ctx, conn, question(calls, s.minAge))
	if err != nil && (e.answer != nil || e.ctx.Err() != nil || e.cfg.Pool.Unresponsive()) {
		return
	}
	returned := without(calls, e.cfg.Pool.Holds())
	f, excused := diagnose(waits, err, calls, returned, s)
	if e.excused = excused; f != nil {
		f.Since, e.answer = e.since, f
	}
}

func question(calls []hostpool.Hold, minAge time.Duration) engine.WaitsQuery {
	q := engine.WaitsQuery{AtLeast: minAge}
	for _, h := range calls {
		if h.Session == 0 {
			return engine.WaitsQuery{AtLeast: minAge}
		}
		q.Sessions = append(q.Sessions, h.Session)
	}
	return q
}

// standbyStillAway keeps a stall going while no call happens to commit, as the next one would hang too.
func (e *episode) standbyStillAway(now time.Time) bool {
	if e.answer.Cause != Standby || e.cfg.Pool.Unresponsive() {
		return false
	}
	if now.Sub(e.askedAt) < askEvery {
		return true
	}
	e.askedAt = now
	waits, err := e.cfg.Pool.AskWaits(e.ctx, e.asked[0].Call.Conn, engine.WaitsQuery{AtLeast: e.cfg.After})
	away := err == nil && OfCommits(waits) != ""
	if away {
		e.until = now
	}
	return away
}

func (e *episode) end() {
	if e.announced != 0 {
		e.finding.Store(nil)
		e.cfg.Ended(e.until.Sub(e.since))
	}
	e.since, e.answer, e.announced = time.Time{}, nil, 0
}
