package ownwrites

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
func (r *Read) askReaders(ctx context.Context, route *Route) (_ *hostpool.Conn, mayCatchUp bool, connectErr error) {
	var suited, unsure []*hostpool.Pool
	for i, h := range route.Hosts {
		switch standing, askedAt := r.knownStanding(h.Report.BootID); {
		case r.plan.suits(standing):
			suited = append(suited, route.Targets[i])
		case standing == position.None:
		case askedAt.Before(r.began) || time.Since(askedAt) >= r.pollPause():
			unsure = append(unsure, route.Targets[i])
		default: // it has only just been asked
			mayCatchUp = mayCatchUp || standing == position.Behind
		}
	}
	answered := len(suited)+len(unsure) < len(route.Hosts)
	for _, group := range []struct {
		readers     []*hostpool.Pool
		knownToSuit bool
	}{{suited, true}, {unsure, false}} {
		for left := group.readers; len(left) > 0; {
			conn, err := r.borrowReader(ctx, route.Narrow(left), group.knownToSuit)
			if _, connectFailed := errors.AsType[*hostpool.ConnectError](err); connectFailed {
				connectErr = err
				break // it has tried them all
			} else if conn == nil {
				return nil, true, err
			}
			standing := r.ask(ctx, conn)
			if r.plan.suits(standing) {
				return conn, false, nil
			}
			answered, mayCatchUp = true, mayCatchUp || standing == position.Behind
			left = slices.DeleteFunc(left, func(p *hostpool.Pool) bool { return p == conn.Pool() })
			r.alias.Readers.Release(conn)
		}
	}
	if answered {
		connectErr = nil
	}
	return nil, mayCatchUp, connectErr
}

// borrowReader waits for a busy reader that is known to suit as any read would. For another it
// waits no longer than for one to catch up, and then returns neither a connection nor an error.
func (r *Read) borrowReader(ctx context.Context, route *Route, knownToSuit bool) (*hostpool.Conn, error) {
	catchUp := r.c.cfg.CatchUp
	if knownToSuit || r.waitsPastDeadline() || catchUp >= r.alias.Readers.MaxWait() {
		return r.alias.Readers.Borrow(ctx, route)
	}
	return r.alias.Readers.TryBorrow(ctx, route, catchUp)
}

// knownStanding returns that of a server, and when it was asked. That time is zero if it must be asked anew.
func (r *Read) knownStanding(bootID string) (position.Standing, time.Time) {
	at, askedAt := r.c.readers.Position(bootID, r.plan.fromWriter)
	if askedAt.IsZero() && len(r.plan.goals) > 0 {
		return position.Behind, askedAt
	}
	return r.plan.standing(at), askedAt
}

// ask returns the standing of the server that conn leads to, which behind a balancer is not
// always the one that the monitor knows.
func (r *Read) ask(caller context.Context, conn *hostpool.Conn) position.Standing {
	session := conn.Session()
	// A standby that has crashed keeps its BootID and may start further back, but loses its connections.
	standing, askedAt := r.knownStanding(session.BootID)
	if standing == position.None || standing == position.Reached && askedAt.After(session.Opened) {
		return standing
	}
	ctx, cancel := context.WithTimeout(caller, max(r.c.cfg.CatchUp, leastAskTime))
	defer cancel()
	askedAt = time.Now()
	conn.Expect(engine.OnInterrupt{Recover: !conn.Private()})
	at, err := conn.Applied(ctx)
	switch {
	case err == nil:
		r.c.readers.Note(session.BootID, at, askedAt)
		standing, _ = r.knownStanding(session.BootID)
		return standing
	case errors.Is(err, engine.ErrOtherServer):
		conn.Retire()
	case ctx.Err() != nil:
		r.c.hosts.Refresh()
	case conn.Broken():
		conn.ReportLoss()
	default:
		return position.Unrelated
	}
	return position.Behind
}
