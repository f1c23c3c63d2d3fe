package ownwrites

import (
	"context"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// plan is what a read looks for. It is made anew for each try, as the writer may have changed.
type plan struct {
	// goals are the positions that a reader must have. There are several only while no writer is
	// known, and none if the writer has no position.
	goals []position.Position
	// fromWriter is the goal if this process has had it from the writer, and not from a bookmark.
	fromWriter position.Position
	// deadline ends the wait for a reader, unless the alias is strict-reader.
	deadline time.Time
	// assumedAt is when a reader that cannot be compared is taken to have the writes.
	assumedAt time.Time
	// goalUncertain is true if the readers may never reach the goal, as after a failover. Not
	// even a strict-reader alias then waits past the deadline.
	goalUncertain bool
	// writerOnly is true if the goal is not known.
	writerOnly  bool
	onlyReaders bool
}

// standing returns that of a server at a position.
func (p *plan) standing(at position.Position) position.Standing {
	if len(p.goals) == 0 {
		return position.None
	}
	worst := position.Reached
	for _, goal := range p.goals {
		if standing := at.Compare(goal); standing != position.Reached && worst != position.Behind {
			worst = standing
		}
	}
	return worst
}

// suits reports whether a reader of that standing may serve the read.
func (p *plan) suits(standing position.Standing) bool {
	cannotTell := standing == position.None || standing == position.Unrelated && p.onlyReaders
	return standing == position.Reached || cannotTell && !time.Now().Before(p.assumedAt)
}

// includes reports whether a reader that has reached p's goals has reached other's.
func (p *plan) includes(other *plan) bool {
	for _, wanted := range other.goals {
		if !slices.ContainsFunc(p.goals, func(goal position.Position) bool { return goal.Compare(wanted) == position.Reached }) {
			return false
		}
	}
	return true
}

func (p *plan) sameGoals(other *plan) bool { return p.includes(other) && other.includes(p) }

func (p *plan) addGoal(at position.Position) {
	if i := slices.IndexFunc(p.goals, func(goal position.Position) bool { return goal.History == at.History }); i >= 0 {
		p.goals[i] = p.goals[i].Join(at)
	} else {
		p.goals = append(p.goals, at)
	}
}

// claimsOf leaves out the marks of other pools.
func (c *Cluster) claimsOf(tracker *bookmark.Tracker) bookmark.Claims {
	claims := tracker.Claims(c.ref)
	claims.Marks = slices.DeleteFunc(slices.Clone(claims.Marks), func(m bookmark.Mark) bool {
		return c.ref.belongsElsewhere(m) && (!c.hadWriter() || m.Position.History != c.writerHistory())
	})
	return claims
}

func (r *Read) makePlan(ctx context.Context) {
	c, cfg := r.c, &r.c.cfg
	claims, history := c.claimsOf(r.tracker), c.writerHistory()
	if claims.WroteAt.After(r.began) { // another goroutine's later writes are not this read's concern
		claims.WroteAt = r.began
	}
	p := &r.plan
	*p = plan{
		deadline:      r.tracker.WaitingSince(c.ref, bookmark.Later(claims.WroteAt, claims.ReceivedAt)).Add(cfg.CatchUp),
		assumedAt:     claims.WroteAt.Add(cfg.AssumedLag),
		goalUncertain: !claims.WroteAt.IsZero() && claims.Epoch != c.ref.Epoch(),
		onlyReaders:   c.onlyReaders(),
	}
	askSince := claims.WroteAt
	for _, m := range claims.Marks {
		assumedAt := claims.EndOf(m).Add(cfg.AssumedLag)
		p.assumedAt = bookmark.Later(p.assumedAt, assumedAt)
		fromThisWriter, noWriterToAsk := m.Position.History == history, history == 0 || p.onlyReaders
		if m.Position.Known() && (fromThisWriter || noWriterToAsk) {
			p.addGoal(m.Position)
			continue
		}
		// Whatever has survived of those writes, the writer has it by now.
		p.goalUncertain, askSince = true, bookmark.Later(askSince, claims.ReceivedAt)
		p.writerOnly = p.writerOnly || time.Now().Before(assumedAt)
	}
	if !p.writerOnly && !askSince.IsZero() && !p.onlyReaders {
		r.addWriterPosition(ctx, askSince, history)
	}
}

func (r *Read) addWriterPosition(ctx context.Context, since time.Time, history uint64) {
	if !r.waitsPastDeadline() {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, r.c.cfg.CatchUp)
		defer cancel()
	}
	p := &r.plan
	at, err := r.tracker.Written(ctx, r.c.ref, since)
	if err == nil && at.History != history { // it was taken before a failover
		p.goalUncertain = true
		at, err = r.tracker.Written(ctx, r.c.ref, r.began)
	}
	switch {
	case !at.Known() && (err == nil || r.c.noPositions.Load()):
		p.goals = nil
	case err != nil, at.History != history:
		p.writerOnly = true
	default:
		p.fromWriter = at
		p.addGoal(at)
	}
}
