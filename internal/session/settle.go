package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/session/commits"
)

// settle finds out what has become of t, whose commit has ended with lost. It asks the current
// writer, through any further losses, until limit has passed since the loss.
func (s *Session) settle(caller context.Context, limit time.Duration, t *transaction, lost outcome) outcome {
	noHost := lost.noHost != nil && drivers.Classify(lost.noHost) != engine.Full // a full one may have room soon
	lost.canSettle = t.marker.Cover == commits.Marked && caller.Err() == nil && !noHost
	ctx, cancel := context.WithDeadline(caller, t.loss.at.Add(limit))
	defer cancel()
	var obstacle error // the latest error other than the end of ctx
	out, why := new(budget).obey(ctx, unguarded, lost, func(ctx context.Context, _ step, _ outcome) outcome {
		committed, asked := ask(ctx, s.source, t.marker)
		switch {
		case committed:
			return outcome{}
		case asked.Err == nil:
			t.on(foundRolledBack)
			t.loss.evidence.hostIsBack = t.loss.state != lockLost // or it would run again without its lock
			return t.loss.undone(t).outcome()
		case ctx.Err() == nil:
			obstacle = asked.Err
		}
		unsettled := t.loss.unsettled(asked.Err)
		unsettled.canSettle = ctx.Err() != nil || mayPass(asked)
		return unsettled
	})
	if why == contextEnded {
		err := cmp.Or(caller.Err(), fmt.Errorf("no answer within %v", limit.Round(time.Millisecond)))
		if obstacle != nil {
			err = fmt.Errorf("%s: %w", obstacle.Error(), err)
		}
		out = t.loss.unsettled(err)
	}
	if out.Reach == engine.Unknown {
		s.source.Count(Unsettled)
		out.canSettle = false
		return out
	}
	if s.source.Count(Settled); out.Err != nil {
		return out
	}
	t.marker.Done()
	return s.committedUnseen(t)
}

// ask makes one try to settle, in a session of its own.
func ask(ctx context.Context, source Source, marker *commits.Marker) (committed bool, out outcome) {
	s := New(source)
	defer s.End()
	out = s.attempt(ctx, &call{op: engine.Op{Kind: engine.Internal}}, func() error {
		table, _ := s.lease.Commits()
		ask := func(link *engine.Link) (err error) {
			committed, err = table.Settle(ctx, link.Conn, marker)
			return err
		}
		if s.lease.Private() { // its state, such as synchronous_commit = off, could weaken the answer
			return s.askAside(ctx, ask)
		}
		return ask(s.link)
	})
	return committed, out
}

// askAside never falls back on the session's own connection.
func (s *Session) askAside(ctx context.Context, ask func(*engine.Link) error) error {
	switch ran, err := s.runAside(ctx, ask); {
	case engine.RefusedAsFull(err):
		s.lease.Retire() // the next attempt needs its place on the server
		return err
	case ran, engine.Refused(err):
		return err
	default:
		return fmt.Errorf("%w: %w", commits.ErrNotYet, err)
	}
}

// mayPass reports whether another try to settle may fare better. The error may be that of a connect.
func mayPass(out outcome) bool {
	switch drivers.Classify(out.Err) {
	case engine.Conflict, engine.Full, engine.Lost, engine.ReadOnly: // the last while one name moves to the new writer
		return true
	}
	if failed, ok := errors.AsType[*callerr.Failover](out.Err); ok && failed.NoConnect {
		return true
	}
	return out.Loss.Lost() && !errors.Is(out.Err, failover.ErrFailed) ||
		errors.Is(out.Err, commits.ErrNotYet) || errors.Is(out.Err, engine.ErrNotReplicated) || errors.Is(out.Err, waitqueue.ErrBusy)
}
