package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/wiring/hoststate"
)

const (
	// A read that waits asks the readers again after an eighth of its wait so far, within these bounds.
	firstPollPause = 500 * time.Microsecond
	lastPollPause  = 25 * time.Millisecond
	// clockSkew is how far the clock of a bookmark's maker may be behind ours.
	clockSkew = time.Second
)

// catchUp is the search of one read for a host that has the writes which it must see. This
// file has its course, catch_up_goal.go what it looks for, and catch_up_readers.go how it asks.
type catchUp struct {
	b       *binding
	c       *cluster
	tracker *bookmark.Tracker
	began   time.Time
	plan    plan

	waited bool
	// askedWriter is true once the goal has been compared with the writer's position, and
	// fromTheFuture if the writer itself has not come so far.
	askedWriter, fromTheFuture bool
}

// catchUpFor returns nil if a call under ctx may go to any of its alias's hosts.
func (b *binding) catchUpFor(ctx context.Context) *catchUp {
	if b.onWriter == nil {
		return nil
	}
	tracker := bookmark.TrackerOf(ctx)
	if tracker == nil {
		return nil
	}
	if claims := b.cluster().claimsOf(tracker); claims.WroteAt.IsZero() && len(claims.Marks) == 0 {
		return nil
	}
	return &catchUp{b: b, c: b.cluster(), tracker: tracker, began: time.Now()}
}

// acquire returns hostpool.ErrReroute if the caller should start again.
func (u *catchUp) acquire(ctx context.Context) (*hostpool.Conn, error) {
	defer func() {
		if u.waited {
			u.b.handle.readsWaited.Add(1)
		}
	}()
	u.lookForNewWriter(ctx)
	for ctx.Err() == nil && u.b.current() && u.b.gate.Err() == nil {
		r := u.b.route()
		switch {
		case r.Ready() && r.Hosts[0].State == hoststate.Writer: // the alias has no reader
			return u.b.borrowFrom(ctx, r.Narrow(r.Targets))
		case !r.Ready() && !u.c.hadWriter(): // as at the start
			return nil, cmp.Or(u.b.awaitHost(ctx, r), hostpool.ErrReroute)
		}
		if conn, err := u.try(ctx, r); conn != nil || err != nil && !errors.Is(err, hostpool.ErrReroute) {
			return conn, err
		}
		u.waited = true
		if err := u.pause(ctx); err != nil {
			return nil, err
		}
	}
	return nil, hostpool.ErrReroute
}

// lookForNewWriter has the hosts probed if a bookmark is from another writer than ours. In a
// process that only reads, nothing else would tell the monitor of a switchover soon.
func (u *catchUp) lookForNewWriter(ctx context.Context) {
	var since time.Time
	claims, history := u.c.claimsOf(u.tracker), u.c.writerHistory()
	for _, m := range claims.Marks {
		if m.Position.History != history {
			m.At = m.At.Add(clockSkew)
			since = bookmark.Later(since, claims.EndOf(m))
		}
	}
	if !since.IsZero() && history != 0 && !u.c.cfg.Topology.MultiWriter {
		u.c.awaitProbes(ctx, since)
	}
}

// try returns neither a connection nor an error if the read should wait.
func (u *catchUp) try(ctx context.Context, r *route) (*hostpool.Conn, error) {
	if u.makePlan(ctx); !u.plan.writerOnly {
		conn, mayCatchUp, err := u.askReaders(ctx, r)
		switch {
		case conn != nil, err != nil:
			return conn, err
		case mayCatchUp && u.goesOnWaiting(ctx):
			return nil, nil
		case !r.Ready() && u.waitsPastDeadline():
			return nil, u.b.awaitHost(ctx, r)
		}
	}
	writer := u.b.onWriter
	switch r := writer.route(); {
	case r.Ready():
		conn, err := writer.borrowFrom(ctx, r)
		if err == nil {
			u.b.handle.readsOnWriter.Add(1)
		}
		return conn, err
	case !u.plan.onlyReaders && (writer.gate.Err() != nil || time.Now().After(r.WaitUntil)):
		return nil, callerr.NoEffect(r.Err)
	}
	return nil, nil // for a writer, or a reader after all
}

// waitsPastDeadline is true for a strict-reader alias whose readers can still reach the goal.
func (u *catchUp) waitsPastDeadline() bool {
	return u.b.cfg.Mode == failover.StrictReader && !u.plan.goalUncertain && !u.fromTheFuture
}

// goesOnWaiting is asked while the readers are behind.
func (u *catchUp) goesOnWaiting(ctx context.Context) bool {
	if time.Now().Before(u.plan.deadline) {
		return true
	}
	if sampler, writer := u.c.sampler(); sampler != nil {
		sampler.Nudge(writer.BootID)
	}
	if u.waitsPastDeadline() && !u.askedWriter {
		at, err := u.c.written(ctx, u.began)
		u.askedWriter, u.fromTheFuture = err == nil, err == nil && u.plan.standing(at) == position.Behind
	}
	return u.waitsPastDeadline()
}

func (u *catchUp) pollPause() time.Duration {
	return min(max(time.Since(u.began)/8, firstPollPause), lastPollPause)
}

func (u *catchUp) pause(ctx context.Context) error {
	u.b.handle.awaitingHost.Add(1)
	defer u.b.handle.awaitingHost.Add(-1)
	ended, waited := task.Sleep(ctx, u.pollPause()), time.Since(u.began)
	if ended == nil && waited < u.c.cfg.Failover.Timeout {
		return nil
	}
	f := &callerr.Failover{State: callerr.StateFailed, NoEffect: true, Causes: []error{failover.ErrFailed}}
	f.Text = fmt.Sprintf("alias %q waited %v for a host that has the writes which the read must see", u.b.name, waited.Round(time.Millisecond))
	if ended != nil {
		f.Text, f.Causes = fmt.Sprintf("%s (%v)", f.Text, ended), append(f.Causes, ended)
	}
	return f
}
