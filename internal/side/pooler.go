package side

import (
	"context"
	"errors"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/task/awake"
)

// askPooler is a probe through a pooler. One that is busy or paused queues statements, and looks
// the same as one whose server is frozen.
//
// So the first question keeps its place in the queue for the pooler's timeout. Meanwhile, new
// logins show whether the pooler itself is alive, and whether it has moved on to another server.
func (p *prober) askPooler(ctx context.Context) outcome {
	first := task.Start(ctx, p.askAndQueue)
	defer first.Stop()
	for !p.endsSoon(first) {
		fresh := task.Start(ctx, func(ctx context.Context) outcome { return p.askNew(ctx, p.Timeout-p.Timeout/3) })
		select {
		case <-first.Done():
			p.discard(fresh.Stop())
		case <-fresh.Done():
			if result := fresh.Wait(); !engine.Queued(result.err) && !engine.Refused(result.err) {
				return p.overtake(first, result)
			}
		}
	}
	return first.Wait()
}

// askAndQueue asks on the open connection, or else on a new one.
func (p *prober) askAndQueue(ctx context.Context) outcome {
	if p.conn != nil {
		open := p.askOpen(ctx, p.conn.Allowance(p.Timeout))
		if open.err == nil || errors.Is(open.err, engine.ErrSilent) || ctx.Err() != nil {
			return open
		}
		p.Close() // its place is needed
	}
	fresh := p.askNewPatiently(ctx)
	if engine.Queued(fresh.err) {
		p.Conns.endpoint.NoteSilence(p.last.BootID, true)
	}
	return fresh
}

// overtake ends the first question, as a later one has had a result. If that is the answer of another
// server, a pause would have let the first through before it. If it has not, the earlier server holds it.
func (p *prober) overtake(first *task.Task[outcome], later outcome) outcome {
	if later.err == nil && !later.answer.SameRun(p.last) && !p.endsSoon(first) {
		p.Conns.endpoint.NoteSilence(p.last.BootID, true)
		later.answer.LeftSilent = true
	}
	earlier := first.Stop()
	if earlier.err == nil && later.err != nil {
		return earlier
	}
	p.discard(earlier)
	return later
}

// endsSoon reports whether a question ends within a third of the timeout.
func (p *prober) endsSoon(question *task.Task[outcome]) bool {
	slow, stop := awake.After(p.Timeout / 3)
	defer stop()
	select {
	case <-question.Done():
		return true
	case <-slow:
		return false
	}
}

// discard closes the new connection of an outcome that is not needed.
func (p *prober) discard(unneeded outcome) {
	if unneeded.conn != nil && unneeded.conn != p.conn {
		unneeded.conn.Close()
	}
}
