package ownwrites

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/session/callerr"
)

// clockSkew is how far the clock of a bookmark's maker may be behind ours.
const clockSkew = time.Second

// Read is the search of one read for a host that has the writes which it must see. This
// file has its course, plan.go what it looks for, ask.go how it asks, and wait.go how it waits.
type Read struct {
	waiter
	alias   *Alias
	c       *Cluster
	tracker *bookmark.Tracker
	// triedAt is when its latest try or poll began.
	triedAt time.Time

	waited bool
	// comparedIn is the epoch in which the goal was last compared with the writer's position, as a
	// later one may have lost the writes. fromTheFuture is true if the writer itself has not come so far.
	comparedIn    uint64
	fromTheFuture bool
}

// NewRead returns nil if a call under ctx may go to any of its alias's hosts. That is always so
// for a nil Alias, which stands for one outside the reader modes.
func (a *Alias) NewRead(ctx context.Context) *Read {
	if a == nil {
		return nil
	}
	tracker := bookmark.TrackerOf(ctx)
	if tracker == nil {
		return nil
	}
	if claims := a.Cluster.claimsOf(tracker); claims.WroteAt.IsZero() && len(claims.Marks) == 0 {
		return nil
	}
	return &Read{waiter: waiter{aliasName: a.Name, began: time.Now()}, alias: a, c: a.Cluster, tracker: tracker}
}

// Acquire returns a connection that may serve the read. It returns hostpool.ErrReroute if the
// caller should start again.
func (r *Read) Acquire(ctx context.Context) (*hostpool.Conn, error) {
	conn, err := r.search(ctx)
	if !r.waited {
		return conn, err
	}
	r.alias.Counts.Waited.Add(1)
	if err != nil && ctx.Err() != nil && r.explainWait() != "" { // it may have ended in a try or a poll
		return nil, r.gaveUp(ctx)
	}
	return conn, err
}

func (r *Read) search(ctx context.Context) (*hostpool.Conn, error) {
	r.lookForNewWriter(ctx)
	for {
		// The routes are read first, so that any later change replaces them and ends the wait below.
		route, toWriter := r.alias.Readers.Route(), r.alias.Writer.Route()
		switch {
		case ctx.Err() != nil, !r.alias.Readers.Current(), r.alias.Readers.Tripped():
			return nil, hostpool.ErrReroute
		case route.Ready() && route.Hosts[0].State == hoststate.Writer: // the alias has no reader
			return r.alias.Readers.Borrow(ctx, route.Narrow(route.Targets))
		case !route.Ready() && !r.c.hadWriter(): // as at the start
			return nil, cmp.Or(r.alias.Readers.AwaitHost(ctx, route), hostpool.ErrReroute)
		}
		conn, err := r.try(ctx, route)
		until := r.nextTry(toWriter)
		switch {
		case errors.Is(err, hostpool.ErrReroute): // also after a dead connection, which replaces no route
			now := time.Now()
			until = now.Add(r.pollPause(now))
		case conn != nil, err != nil:
			return conn, err
		}
		r.waited = true
		if conn, err := r.wait(ctx, route, toWriter, until); conn != nil || err != nil {
			return conn, err
		}
	}
}

// lookForNewWriter has the hosts probed if a bookmark is from another writer than ours. In a
// process that only reads, nothing else would tell the monitor of a switchover soon.
func (r *Read) lookForNewWriter(ctx context.Context) {
	var since time.Time
	claims, history := r.c.claimsOf(r.tracker), r.c.writerHistory()
	for _, m := range claims.Marks {
		if m.Position.History != history {
			m.At = m.At.Add(clockSkew)
			since = bookmark.Later(since, claims.EndOf(m))
		}
	}
	if !since.IsZero() && history != 0 && !r.c.cfg.MultiWriter {
		r.c.awaitProbes(ctx, since)
	}
}

// try returns neither a connection nor an error if the read should wait.
func (r *Read) try(ctx context.Context, route *Route) (*hostpool.Conn, error) {
	r.triedAt = time.Now()
	before := r.plan
	r.makePlan(ctx)
	if r.plan.writerOnly || !r.plan.sameGoals(&before) {
		r.findings = nil
	}
	if !r.plan.writerOnly {
		conn, mayCatchUp, err := r.askReaders(ctx, route)
		switch {
		case conn != nil, err != nil:
			return conn, err
		case mayCatchUp && r.goesOnWaiting(ctx):
			return nil, nil
		case !route.Ready() && r.waitsPastDeadline():
			return nil, r.alias.Readers.AwaitHost(ctx, route)
		}
	}
	writer := r.alias.Writer
	switch route := writer.Route(); {
	case route.Ready():
		conn, err := writer.Borrow(ctx, route)
		if err == nil {
			r.alias.Counts.OnWriter.Add(1)
		}
		return conn, err
	case !r.plan.onlyReaders && (writer.Tripped() || !time.Now().Before(route.WaitUntil)):
		return nil, callerr.NoEffect(route.Err)
	}
	return nil, nil // for a writer, or a reader after all
}

// waitsPastDeadline is true for a strict-reader alias whose readers can still reach the goal.
func (r *Read) waitsPastDeadline() bool {
	return r.alias.Strict && !r.plan.goalUncertain && !r.fromTheFuture
}

// goesOnWaiting is asked while the readers are behind.
func (r *Read) goesOnWaiting(ctx context.Context) bool {
	if time.Now().Before(r.plan.deadline) {
		return true
	}
	if sampler, writer := r.c.sampler(); sampler != nil {
		sampler.Nudge(writer.BootID)
	}
	if epoch := r.c.hosts.Epoch(); r.waitsPastDeadline() && r.comparedIn != epoch {
		if at, err := r.c.written(ctx, r.began); err == nil {
			r.comparedIn, r.fromTheFuture = epoch, r.plan.standing(at) == position.Behind
		}
	}
	return r.waitsPastDeadline()
}
