package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/bookmark"
	"github.com/standfast-db/standfast/internal/callerr"
	"github.com/standfast-db/standfast/internal/catchup"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/position"
	"github.com/standfast-db/standfast/internal/sleep"
)

const (
	// A read that waits asks the readers again after an eighth of its wait so far, within these bounds.
	firstPollPause = 500 * time.Microsecond
	lastPollPause  = 25 * time.Millisecond
)

// catchUp is the search of one read for a host that has the writes which it must see.
type catchUp struct {
	b       *binding
	c       *cluster
	tracker *bookmark.Tracker
	began   time.Time

	// The rest is set by plan.
	goal catchup.Goal
	// deadline ends the wait for a reader, unless the alias is strict-reader.
	deadline time.Time
	// assumedAt is when a reader without a position is taken to have the writes.
	assumedAt time.Time
	// inDoubt is true if the readers may never reach the goal, as after a failover. Not
	// even a strict-reader alias then waits past the deadline.
	inDoubt bool
	// writerOnly is true if the goal is not known.
	writerOnly bool

	waited, askedWriter bool
	// goalUnreachable is true if the writer itself has not come so far.
	goalUnreachable bool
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
	u := &catchUp{b: b, c: b.cluster(), tracker: tracker}
	if claims := u.claims(); claims.WroteAt.IsZero() && len(claims.Marks) == 0 {
		return nil
	}
	u.began = time.Now()
	return u
}

// claims leaves out the marks of other pools.
func (u *catchUp) claims() bookmark.Claims {
	claims, history := u.tracker.Claims(u.c.ref), u.c.writerHistory()
	claims.Marks = slices.DeleteFunc(slices.Clone(claims.Marks), func(m bookmark.Mark) bool {
		return (!m.Position.Known() || m.Position.History != history) && u.c.ref.belongsElsewhere(m)
	})
	return claims
}

// acquire returns hostpool.ErrReroute if the caller should start again.
func (u *catchUp) acquire(ctx context.Context) (conn *hostpool.Conn, err error) {
	defer func() {
		if u.waited {
			u.b.handle.readsWaited.Add(1)
		}
	}()
	for u.b.current() && u.b.gate.Err() == nil {
		r := u.b.route()
		if r.Ready() && r.Hosts[0].State == hoststate.Writer { // the alias has no reader
			return u.b.borrowFrom(ctx, r)
		}
		if !r.Ready() && !u.c.hadWriter() { // as at the start
			return nil, cmp.Or(u.b.awaitHost(ctx, r), hostpool.ErrReroute)
		}
		if conn, err = u.try(ctx, r); conn != nil || err != nil && !errors.Is(err, hostpool.ErrReroute) {
			return conn, err
		}
		u.waited = true
		if err := u.pause(ctx); err != nil {
			return nil, err
		}
	}
	return nil, hostpool.ErrReroute
}

// try returns neither a connection nor an error if the read should wait.
func (u *catchUp) try(ctx context.Context, r *route) (*hostpool.Conn, error) {
	u.plan(ctx)
	if !u.writerOnly {
		conn, mayCatchUp, err := u.askReaders(ctx, r)
		if conn != nil || err != nil {
			return conn, err
		}
		if (mayCatchUp || !r.Ready() && !u.inDoubt) && u.goesOnWaiting(ctx) {
			if !r.Ready() {
				return nil, u.b.awaitHost(ctx, r)
			}
			return nil, nil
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
	case u.c.hadWriter() && (u.b.cfg.FailFast || time.Now().After(r.WaitUntil)):
		return nil, callerr.NoEffect(r.Err)
	}
	return nil, nil // for a writer, or a reader after all
}

// plan works out the goal. It is called for each try, as the writer may have changed.
func (u *catchUp) plan(ctx context.Context) {
	claims, cfg, history := u.claims(), &u.c.cfg.Failover, u.c.writerHistory()
	if claims.WroteAt.After(u.began) { // another goroutine's later writes are not this read's concern
		claims.WroteAt = u.began
	}
	wrote := !claims.WroteAt.IsZero()
	u.deadline = u.tracker.WaitingSince(u.c.ref, bookmark.Later(claims.WroteAt, claims.ReceivedAt)).Add(cfg.CatchUp)
	u.goal, u.assumedAt, u.writerOnly = catchup.Goal{}, claims.WroteAt.Add(cfg.AssumedLag), false
	u.inDoubt = wrote && claims.Epoch != u.c.ref.Epoch()

	askSince := claims.WroteAt
	for _, m := range claims.Marks {
		assumedAt := m.At.Add(cfg.AssumedLag)
		if m.At.After(claims.ReceivedAt) { // by another clock
			assumedAt = claims.ReceivedAt.Add(cfg.AssumedLag)
		}
		u.assumedAt = bookmark.Later(u.assumedAt, assumedAt)
		// A pool that lists no writer can go only by what its readers say.
		related := m.Position.History == history || !u.c.hadWriter() && !u.goal.Known()
		if m.Position.Known() && related {
			u.goal.Position = u.goal.Join(m.Position)
			continue
		}
		// Whatever has survived of those writes, the writer has it by now.
		u.inDoubt, askSince = true, bookmark.Later(askSince, claims.ReceivedAt)
		u.writerOnly = u.writerOnly || time.Now().Before(assumedAt)
	}
	if !u.writerOnly && !askSince.IsZero() && u.c.hadWriter() {
		u.addWriterPosition(ctx, askSince, history)
	}
}

func (u *catchUp) addWriterPosition(ctx context.Context, since time.Time, history uint64) {
	if !u.waitsOn() {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, u.c.cfg.Failover.CatchUp)
		defer cancel()
	}
	at, err := u.tracker.Written(ctx, u.c.ref, since)
	if err == nil && at.Known() && at.History != history { // it was taken before a failover
		u.inDoubt = true
		at, err = u.tracker.Written(ctx, u.c.ref, u.began)
	}
	switch {
	case err == nil && !at.Known():
		u.goal = catchup.Goal{}
	case err != nil, at.History != history:
		u.writerOnly = true
	default:
		joined := at.Join(u.goal.Position)
		u.goal = catchup.Goal{Position: joined, FromWriter: joined.Equal(at)}
	}
}

// waitsOn reports whether the read waits for a reader past the deadline.
func (u *catchUp) waitsOn() bool { return u.b.cfg.Mode == failover.StrictReader && !u.inDoubt }

func (u *catchUp) goesOnWaiting(ctx context.Context) bool {
	if time.Now().Before(u.deadline) {
		return true
	}
	if u.waitsOn() && !u.askedWriter {
		u.askedWriter = true
		at, err := u.c.written(ctx, catchup.Request{Since: u.began, Flush: true})
		u.goalUnreachable = err == nil && u.goal.Known() && at.Compare(u.goal.Position) != position.Reached
	}
	return u.waitsOn() && !u.goalUnreachable
}

func (u *catchUp) pollPause() time.Duration {
	return min(max(time.Since(u.began)/8, firstPollPause), lastPollPause)
}

func (u *catchUp) pause(ctx context.Context) error {
	u.b.handle.awaitingHost.Add(1)
	defer u.b.handle.awaitingHost.Add(-1)
	ended, waited := sleep.For(ctx, u.pollPause()), time.Since(u.began)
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

// suits reports whether a reader of that standing may serve the read.
func (u *catchUp) suits(standing position.Standing) bool {
	cannotTell := standing == position.None || standing == position.Unrelated && !u.c.hadWriter()
	return standing == position.Reached || cannotTell && !time.Now().Before(u.assumedAt)
}

// askReaders returns a connection to a reader that suits, if there is one now. It prefers
// those that are known to, and asks the others on the connection that would serve the read.
func (u *catchUp) askReaders(ctx context.Context, r *route) (_ *hostpool.Conn, mayCatchUp bool, err error) {
	var suited, unsure []*hostpool.Pool
	for i, h := range r.Hosts {
		switch standing, askedAt := u.standing(h.Report.BootID); {
		case u.suits(standing):
			suited = append(suited, r.Targets[i])
		case standing == position.None:
		case askedAt.Before(u.began) || time.Since(askedAt) >= u.pollPause():
			unsure = append(unsure, r.Targets[i])
		default: // another read has just asked
			mayCatchUp = mayCatchUp || standing == position.Behind
		}
	}
	answered := len(suited)+len(unsure) < len(r.Hosts)
	for _, left := range [][]*hostpool.Pool{suited, unsure} {
		for len(left) > 0 {
			conn, borrowErr := u.b.borrowFrom(ctx, r.Narrow(left))
			if _, connectFailed := errors.AsType[*hostpool.ConnectError](borrowErr); connectFailed {
				err = borrowErr
				break // it has tried them all
			} else if borrowErr != nil {
				return nil, false, borrowErr
			}
			standing := u.ask(ctx, conn)
			if u.suits(standing) {
				return conn, false, nil
			}
			answered, mayCatchUp = true, mayCatchUp || standing == position.Behind
			left = slices.DeleteFunc(left, func(p *hostpool.Pool) bool { return p == conn.Pool() })
			lease{conn}.Release()
		}
	}
	if answered {
		err = nil
	}
	return nil, mayCatchUp, err
}

func (u *catchUp) standing(bootID string) (position.Standing, time.Time) {
	if !u.goal.Known() {
		return position.None, time.Time{}
	}
	return u.c.readers.Standing(bootID, u.goal)
}

// ask returns the standing of the server that conn leads to, which behind a balancer is not
// always the one that the monitor knows.
func (u *catchUp) ask(ctx context.Context, conn *hostpool.Conn) position.Standing {
	bootID := conn.Server().BootID
	if standing, _ := u.standing(bootID); standing == position.Reached || standing == position.None {
		return standing
	}
	askedAt := time.Now()
	conn.Expect(engine.OnInterrupt{Recover: !conn.Private()})
	at, err := conn.Applied(ctx)
	switch {
	case err == nil:
		return u.c.readers.Note(bootID, at, askedAt, u.goal)
	case !conn.Broken() && ctx.Err() == nil:
		return position.Unrelated
	case ctx.Err() == nil:
		conn.ReportLoss()
	}
	return position.Behind
}
