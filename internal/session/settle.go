package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/session/commits"
)

// settleCommit returns the error, if any, for the lost commit of t.
func (s *Session) settleCommit(ctx context.Context, limit time.Duration, t *transaction, marker *commits.Marker) error {
	committed, err := settle(ctx, s.source, limit, marker)
	if err != nil {
		s.source.Count(Unsettled)
		return t.loss.unsettled(err)
	}
	s.source.Count(Settled)
	if committed {
		marker.Done()
		return s.committedUnseen(t)
	}
	t.on(foundRolledBack)
	t.outcome.hostIsBack(s.source.Classify(t.loss.cause))
	return t.loss.undone(t).err()
}

// settle asks the current writer, through any further losses, for at most limit.
func settle(caller context.Context, source Source, limit time.Duration, marker *commits.Marker) (committed bool, err error) {
	ctx, cancel := context.WithTimeout(caller, limit)
	defer cancel()
	var pauses pauses
	var obstacle error // the latest error other than the end of ctx
	for {
		committed, err = settleOnce(ctx, source, marker)
		if ctx.Err() == nil {
			obstacle = err
		}
		if err == nil || ctx.Err() == nil && !mayPass(source, err) {
			return committed, err
		}
		if pauses.wait(ctx) != nil {
			break
		}
	}
	if err = caller.Err(); err == nil {
		err = fmt.Errorf("no answer within %v", limit.Round(time.Millisecond))
	}
	if obstacle != nil {
		err = fmt.Errorf("%s: %w", obstacle.Error(), err)
	}
	return false, err
}

func settleOnce(ctx context.Context, source Source, marker *commits.Marker) (committed bool, err error) {
	s := New(source)
	defer s.End()
	err = s.Do(ctx, &Call{Kind: Harmless}, func(engine.Conn) error {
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
	return committed, err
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

// mayPass reports whether another attempt to settle may fare better.
func mayPass(source Source, err error) bool {
	switch source.Classify(err) {
	case engine.Conflict, engine.Full, engine.Lost, engine.ReadOnly: // the last while one name moves to the new writer
		return true
	}
	marked, _ := errors.AsType[*callerr.Marked](err)
	return errors.Is(err, failover.ErrReconnected) || marked != nil && marked.Transient ||
		errors.Is(err, commits.ErrNotYet) || errors.Is(err, engine.ErrNotReplicated) ||
		errors.Is(err, waitqueue.ErrBusy)
}
