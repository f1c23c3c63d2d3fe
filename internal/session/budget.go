package session

import (
	"context"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	// maxRepeats is the budget of a single call.
	maxRepeats = 10
	// maxRuns is that of InTx or Retry, with the first run and with all repeats under its context.
	maxRuns = 20
)

// refusal is why a call is not repeated, although that might cure its failure.
type refusal string

const (
	mayHaveCommitted refusal = "a part of it may have committed"
	tooSlow          refusal = "it has passed a time limit"
	killed           refusal = "it was killed"
	killedTwice      refusal = "it seems to have been killed twice"
	crashedServer    refusal = "it seems to have crashed the server"
	crashedTwice     refusal = "a server has crashed under it twice"
	exhausted        refusal = "it has failed too often"
	contextEnded     refusal = "its context has ended"
)

// explain returns err for the caller. It adds a refusal that the error itself does not make
// plain, and keeps a Retry around the call from starting over.
func (why refusal) explain(what string, err error) error {
	switch why {
	case "", contextEnded:
		return err
	case exhausted, mayHaveCommitted:
	default:
		err = fmt.Errorf("standfast: %s, as %s: %w", what, why, err)
	}
	return &judged{err, failure(nil, engine.Unknown)}
}

// budget bounds the repeats of one caller's call, whatever layers that passes.
//
// A call under the context of an InTx or Retry starts with what that has left, and gives back
// what remains. So layers do not multiply, and calls side by side pay once for a failover.
type budget struct {
	// log holds the tries of an InTx or Retry, which the calls under it change too. Without one, own does.
	log *runLog
	own tries
}

func (b *budget) decide(g guard, out outcome) (next step, why refusal) {
	t := &b.own
	if b.log != nil {
		b.log.mu.Lock()
		defer b.log.mu.Unlock()
		t = &b.log.tries
	}
	next, *t, why = decide(g, out, *t)
	return next, why
}

// obey does what decide says about out, and about each outcome of take, until one goes to the
// caller. The context of take lets it pass the callers who have yet to begin their work.
func (b *budget) obey(ctx context.Context, g guard, out outcome, take func(context.Context, step, outcome) outcome) (outcome, refusal) {
	var pauses backoff.BackOff // they grow from 2ms to 250ms
	for first := true; ; {
		next, why := b.decide(g, out)
		switch {
		case next == giveBack:
			return out, why
		case next == move:
			out = take(waitqueue.Ahead(ctx), next, out)
			continue
		case first && out.Loss.Lost(): // it has waited for a host already
		default:
			if pauses == nil {
				pauses = backoff.NewExponentialBackOff(backoff.WithInitialInterval(2*time.Millisecond),
					backoff.WithMultiplier(2), backoff.WithMaxInterval(250*time.Millisecond), backoff.WithMaxElapsedTime(0))
			}
			_ = task.Sleep(ctx, pauses.NextBackOff()) // ctx is asked below
		}
		if ctx.Err() != nil {
			return out, contextEnded
		}
		first, out = false, take(waitqueue.Ahead(ctx), next, out)
	}
}
