package main

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// never is the time of what did not happen. It sorts as the worst.
const never = time.Duration(math.MaxInt64)

type outcome int

const (
	acknowledged outcome = iota
	failed
	refused // failed without being tried
)

type call struct {
	id           int64
	began, ended time.Time
	outcome      outcome
}

// history holds the calls of each caller, in order.
type history [][]call

// allBack returns when the last caller was back: its first acknowledgement
// after since that no failure follows.
func (h history) allBack(since time.Time) (at time.Time, ok bool) {
	for _, calls := range h {
		i := len(calls)
		for i > 0 && calls[i-1].outcome == acknowledged && calls[i-1].ended.After(since) {
			i--
		}
		if i == len(calls) {
			return time.Time{}, false
		}
		if calls[i].ended.After(at) {
			at = calls[i].ended
		}
	}
	return at, true
}

// result is the figures of one trial.
type result struct {
	// firstWrite and allBack count from moments.writable.
	firstWrite, allBack time.Duration
	failed              int // calls, from the fault on
	// lost counts the writes that were acknowledged after the promotion, and
	// unreplicated those before it, that the surviving host lacks.
	lost, unreplicated int
	doubled            int
	// trip is the time from the fault to the first refusal.
	trip time.Duration
	// callWhileDown is the median time of the calls that began after the trip,
	// or after the fault if there was none, and ended within the outage.
	callWhileDown time.Duration
}

// tally compares the calls with rows, which says how often the surviving host has each ID.
func tally(h history, m moments, rows map[int64]int) result {
	r := result{firstWrite: never, allBack: never, trip: never, callWhileDown: never}
	if at, ok := h.allBack(m.writable); ok {
		r.allBack = at.Sub(m.writable)
	}
	calls := slices.Concat(h...)
	for _, c := range calls {
		if rows[c.id] > 1 {
			r.doubled++
		}
		switch {
		case c.outcome != acknowledged && c.ended.After(m.fault):
			r.failed++
			if c.outcome == refused {
				r.trip = min(r.trip, c.ended.Sub(m.fault))
			}
		case c.outcome != acknowledged:
		case c.ended.After(m.writable) && rows[c.id] > 0:
			r.firstWrite = min(r.firstWrite, c.ended.Sub(m.writable))
		case c.ended.After(m.writable):
			r.lost++
		case rows[c.id] == 0:
			r.unreplicated++
		}
	}

	down := m.fault
	if r.trip != never {
		down = down.Add(r.trip)
	}
	var times []time.Duration
	for _, c := range calls {
		if c.outcome != acknowledged && c.began.After(down) && c.ended.Before(m.writable) {
			times = append(times, c.ended.Sub(c.began))
		}
	}
	if len(times) > 0 {
		r.callWhileDown = median(times)
	}
	return r
}

// median takes the worse of the two middle values of an even number.
func median[T cmp.Ordered](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
