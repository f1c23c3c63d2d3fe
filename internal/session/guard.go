package session

import (
	"context"
	"errors"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/config/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// maxRepeats is lower than the limit of RunTx, since a statement that crashes its server would do so each time.
const maxRepeats = 10

// holdLimit is how much of a write's results is held until its commit is known, in bytes on the
// wire. It is more than socket buffers take, so the plain driver would not have committed either.
const holdLimit = 8 << 20

// Guard is how a call outside a transaction survives a lost connection.
type Guard uint8

const (
	// Unguarded calls report the loss.
	Unguarded Guard = iota
	// Repeat makes a read again, in a read-only transaction.
	Repeat
	// Once runs a write in a transaction with a marker, and again if that did not commit.
	Once
)

// Hold is how many bytes of its results a guarded call reads before it returns. Zero
// means up to the first row, which shows that the server has answered.
func (g Guard) Hold() int {
	if g == Once {
		return holdLimit
	}
	return 0
}

// guards returns the policy for the next call. A caller who relies on its connection gets none.
func (s *Session) guards() Policy {
	if s.pinned || s.tx.state != txNone {
		return Policy{}
	}
	return s.Policy()
}

// GuardFor returns the guard of a statement.
func (s *Session) GuardFor(query string) Guard {
	policy := s.guards()
	if policy == (Policy{}) {
		return Unguarded
	}
	switch engine := s.source.Engine(); sqltext.FirstWork(engine, query) {
	case sqltext.Reads: // Run takes a closer look, if it comes to a repeat
		if policy.RetryReads {
			return Repeat
		}
	case sqltext.Writes:
		if policy.ExactlyOnce && sqltext.IsSingle(engine, query) {
			return Once
		}
	}
	return Unguarded
}

// GuardForBatch returns the guard of a pgx batch, given the text of its statements.
func (s *Session) GuardForBatch(text string) Guard {
	policy := s.guards()
	if policy == (Policy{}) {
		return Unguarded
	}
	switch work := sqltext.WorkOf(s.source.Engine(), text); {
	case policy.ExactlyOnce && work != 0 && !work.Has(sqltext.Unknown):
		return Once
	case policy.RetryReads && work == sqltext.Reads:
		return Repeat
	}
	return Unguarded
}

// Run is Do under the call's guard, so run may be called several times. It must read the
// results as far as Guard.Hold says, and set c.Streaming if it leaves any. The caller must
// then report their end to Finish.
func (s *Session) Run(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	switch c.Guard {
	case Repeat:
		return s.read(ctx, c, run)
	case Once:
		return s.write(ctx, c, run)
	}
	return s.Do(ctx, c, run)
}

// DoHarmless is Do for a ping, a prepare or a begin. Under any policy it is made again after a loss.
func (s *Session) DoHarmless(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	c.Kind = Harmless
	guarded := s.guards() != Policy{}
	for r := (repeats{}); ; {
		err := s.Do(ctx, c, run)
		if !guarded || !reconnected(err) || !r.next(ctx, s) {
			return err
		}
	}
}

func (s *Session) read(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	first := s.Do(ctx, c, run)
	if !reconnected(first) || !sqltext.CanRepeat(s.source.Engine(), c.SQL) {
		return first
	}
	c.firstErr = first
	for r := (repeats{}); r.next(ctx, s); {
		switch err := s.inOwnTx(ctx, c, run); {
		case s.source.Classify(err) == engine.ReadOnly: // a function in it writes, and may have done so
			return first
		case errors.Is(err, failfast.ErrTripped): // which would promise that nothing was sent
			return first
		case errors.Is(err, failover.ErrFailed):
			return &callerr.Marked{Err: err} // it may have run the first time
		case !reconnected(err):
			return ownError(err)
		}
	}
	return first
}

func (s *Session) write(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	for r := (repeats{}); ; {
		err := s.inOwnTx(ctx, c, run)
		if err == nil {
			return nil
		}
		class := s.source.Classify(err)
		undone := reconnected(err) && SafeToRetry(err) && class != engine.Expired
		// Galera gives a statement that commits by itself a second try after a conflict.
		secondTry := class == engine.Conflict && s.source.Engine() == dsn.MySQL && r.made == 0 && !errors.Is(err, failover.ErrTxUnknown)
		if again := undone || secondTry || errors.Is(err, commits.ErrTableGone); !again || !r.next(ctx, s) {
			return err
		}
	}
}

// reconnected reports whether the call has lost its connection and a host is available. The
// errors of another call, made inside a callback, do not count.
func reconnected(err error) bool {
	f, ok := err.(*callerr.Failover) //nolint:errorlint // a wrapped one is not this call's
	return ok && f.State == callerr.StateReconnected
}

// repeats counts those of one call.
type repeats struct {
	made   int
	pauses pauses
}

// next reports whether the call may be made again, and makes the session ready for that.
func (r *repeats) next(ctx context.Context, s *Session) bool {
	if r.made == maxRepeats || r.made > 0 && r.pauses.wait(ctx) != nil || ctx.Err() != nil {
		return false
	}
	r.made++
	s.pinned, s.unreported = false, nil
	s.source.Count(Repeated)
	return true
}
