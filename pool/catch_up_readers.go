package pool

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// leastAskTime is the least for which a reader's answer is waited for. Giving up may cost the connection.
const leastAskTime = time.Second

// askReaders returns a connection to a reader that suits, if there is one now. It prefers
// those that are known to, and asks the others on the connection that would serve the read.
func (u *catchUp) askReaders(ctx context.Context, r *route) (_ *hostpool.Conn, mayCatchUp bool, connectErr error) {
	var suited, unsure []*hostpool.Pool
	for i, h := range r.Hosts {
		switch standing, askedAt := u.knownStanding(h.Report.BootID); {
		case u.plan.suits(standing):
			suited = append(suited, r.Targets[i])
		case standing == position.None:
		case askedAt.Before(u.began) || time.Since(askedAt) >= u.pollPause():
			unsure = append(unsure, r.Targets[i])
		default: // it has only just been asked
			mayCatchUp = mayCatchUp || standing == position.Behind
		}
	}
	answered := len(suited)+len(unsure) < len(r.Hosts)
	for _, group := range []struct {
		readers     []*hostpool.Pool
		knownToSuit bool
	}{{suited, true}, {unsure, false}} {
		for left := group.readers; len(left) > 0; {
			conn, err := u.borrowReader(ctx, r.Narrow(left), group.knownToSuit)
			if _, connectFailed := errors.AsType[*hostpool.ConnectError](err); connectFailed {
				connectErr = err
				break // it has tried them all
			} else if conn == nil {
				return nil, true, err
			}
			standing := u.ask(ctx, conn)
			if u.plan.suits(standing) {
				return conn, false, nil
			}
			answered, mayCatchUp = true, mayCatchUp || standing == position.Behind
			left = slices.DeleteFunc(left, func(p *hostpool.Pool) bool { return p == conn.Pool() })
			lease{conn}.Release()
		}
	}
	if answered {
		connectErr = nil
	}
	return nil, mayCatchUp, connectErr
}

// borrowReader waits for a busy reader that is known to suit as any read would. For another it
// waits no longer than for one to catch up, and then returns neither a connection nor an error.
func (u *catchUp) borrowReader(ctx context.Context, r *route, knownToSuit bool) (*hostpool.Conn, error) {
	catchUp := u.c.cfg.Failover.CatchUp
	if knownToSuit || u.waitsPastDeadline() || catchUp >= u.b.maxWait() {
		return u.b.borrowFrom(ctx, r)
	}
	now := time.Now()
	conn, err := u.b.borrow(ctx, r, now, now.Add(catchUp))
	if _, connectFailed := errors.AsType[*hostpool.ConnectError](err); connectFailed {
		return nil, u.b.acquireError(ctx, now, err)
	}
	return conn, nil
}

// knownStanding returns that of a server, and when it was asked. That time is zero if it must be asked anew.
func (u *catchUp) knownStanding(bootID string) (position.Standing, time.Time) {
	at, askedAt := u.c.readers.Position(bootID, u.plan.fromWriter)
	if askedAt.IsZero() && len(u.plan.goals) > 0 {
		return position.Behind, askedAt
	}
	return u.plan.standing(at), askedAt
}

// ask returns the standing of the server that conn leads to, which behind a balancer is not
// always the one that the monitor knows.
func (u *catchUp) ask(caller context.Context, conn *hostpool.Conn) position.Standing {
	session := conn.Session()
	// A standby that has crashed keeps its BootID and may start further back, but loses its connections.
	standing, askedAt := u.knownStanding(session.BootID)
	if standing == position.None || standing == position.Reached && askedAt.After(session.Opened) {
		return standing
	}
	ctx, cancel := context.WithTimeout(caller, max(u.c.cfg.Failover.CatchUp, leastAskTime))
	defer cancel()
	askedAt = time.Now()
	conn.Expect(engine.OnInterrupt{Recover: !conn.Private()})
	at, err := conn.Applied(ctx)
	switch {
	case err == nil:
		u.c.readers.Note(session.BootID, at, askedAt)
		standing, _ = u.knownStanding(session.BootID)
		return standing
	case errors.Is(err, engine.ErrOtherServer):
		conn.Retire()
	case ctx.Err() != nil:
		u.c.monitor.Refresh()
	case conn.Broken():
		conn.ReportLoss()
	default:
		return position.Unrelated
	}
	return position.Behind
}
