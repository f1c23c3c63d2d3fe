package workload

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/standfast-db/standfast/pool"
)

// HoldTransfer calls fault while a transfer has read its balances. The fault must end that transaction on
// the server. Another transfer then changes one of the balances, so that the first must not be replayed.
//
// Both are judged like all other calls. The error says that the test could not be staged.
func (r *Run) HoldTransfer(ctx context.Context, dice *rand.Rand, fault Interlude) error {
	w, from := worker{Run: r, rand: dice, staged: true}, uint8(dice.IntN(accounts))
	overtake := func(ctx context.Context) error {
		if err := fault(ctx); err != nil {
			return err
		}
		return poll(ctx, func() bool { return w.transfer(from, goOn) == nil })
	}
	return stage(ctx, overtake, func(hold Interlude) error { return w.transfer(from, hold) })
}

// HoldFamily calls prepare between the inserts of a parent and of its child, and fault before their commit.
// It is like HoldTransfer, but gives no cause against a replay.
func (r *Run) HoldFamily(ctx context.Context, dice *rand.Rand, prepare, fault Interlude) error {
	w := worker{Run: r, rand: dice, staged: true}
	return stage(ctx, fault, func(hold Interlude) error { return w.addFamily(prepare, hold) })
}

// stage runs a transaction that calls hold, which plays the fault.
func stage(ctx context.Context, fault Interlude, transact func(hold Interlude) error) (err error) {
	held := false
	txErr := transact(func(context.Context) error {
		held, err = true, fault(ctx)
		return nil
	})
	if !held {
		return fmt.Errorf("workload: the transaction has ended before its fault: %w", txErr)
	}
	return err
}

// Replays is what transaction_replay has done about the lost transactions of a run.
type Replays struct {
	Done    int64
	Refused pool.ReplayRefusals
}

// Add adds the counts of other.
func (r *Replays) Add(other Replays) {
	a, b := r.Refused, other.Refused
	r.Done += other.Done
	r.Refused = pool.ReplayRefusals{
		Differs: a.Differs + b.Differs, Key: a.Key + b.Key, RepeatLimit: a.RepeatLimit + b.RepeatLimit, NoHost: a.NoHost + b.NoHost,
		Lock: a.Lock + b.Lock, Statement: a.Statement + b.Statement, Session: a.Session + b.Session, NotKept: a.NotKept + b.NotKept,
	}
}

// groundless counts the refusals for which no transaction of the load gives a cause.
func (r Replays) groundless() int64 {
	return r.Refused.Lock + r.Refused.Statement + r.Refused.Session + r.Refused.NotKept
}

func (r Replays) refusals() int64 {
	return r.Refused.Differs + r.Refused.Key + r.Refused.RepeatLimit + r.Refused.NoHost + r.groundless()
}

func (r Replays) String() string {
	return fmt.Sprintf("%d done, and %d refused: %d for another result, %d for a key, %d by a limit on repeats, %d for lack of a host",
		r.Done, r.refusals(), r.Refused.Differs, r.Refused.Key, r.Refused.RepeatLimit, r.Refused.NoHost)
}

// checkReplays takes the figures from the pool, and holds them against what the callers were told.
func (c *checker) checkReplays(stats pool.Stats) {
	for _, a := range stats.Aliases {
		c.Replays.Add(Replays{a.Replayed, a.NotReplayed})
	}
	if c.Replays.groundless() > 0 {
		c.book.addTo(&c.Report, Violation{Rule: NotReplayed, Call: noCall}, "the reasons are %+v", c.Replays.Refused)
	}
	if refused := c.Replays.refusals(); int64(c.notReplayed) > refused {
		c.book.addTo(&c.Report, Violation{Rule: NotReplayed, Call: noCall}, "%d callers got ErrRolledBack, and the pool counts %d refusals", c.notReplayed, refused)
	}
}
